"""The paper's Tables 1 and 2 by its own protocol, beside the published figures.

python benchmarks/replication.py [--parts table1 table2 proxies] [--replications N]

A run can be stopped and started again: finished replications are kept in benchmarks/results.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import selection
import studies

import dar

HERE = Path(__file__).parent
KEYS = ["setting", "method", "rule"]
RULES = ("min", "1se")
PAPER = {"random": False, "relax": False, "rule": "1se"}
UPDATES = {"one-step": None, "iterated at min": "min", "iterated at 1se": "1se"}
CAUSAL = {
    setting: partial(dar.simulate.causal, setting)
    for setting in ("weak", "strong", "misspecified", "treatment", "outcome")
}


def table1(options):
    methods = {"lasso": {"cv": selection.ROW_FOLDS}} | {
        name: {"h": "cluster_means", "iterate": rule, "cv": selection.ROW_FOLDS} | PAPER
        for name, rule in UPDATES.items()
    }
    ours = studies.resumed("table1", selection.CELLS, methods, options, rules=RULES).groupby(KEYS)
    digits = {"true_positives": 1, "false_positives": 2, "rmse": 3, "l1_error": 3}
    rows = [
        dict(zip(KEYS, key, strict=True))
        | {
            name.replace("_", " "): beside(ours.get_group(key)[name], published[name], each)
            for name, each in digits.items()
        }
        for key, published in read_published(1).iterrows()
    ]
    studies.show("Table 1: ours ± its Monte Carlo error (published)", rows)


def table2(options):
    table = studies.resumed("table2", CAUSAL, {"all": causal_estimates}, options)
    ours, rows = table.groupby(KEYS)["error"], []
    for key, published in read_published(2).iterrows():
        errors = ours.get_group(key)
        rmse = np.sqrt(np.mean(errors**2))
        rows.append(
            dict(zip(KEYS, key, strict=True))
            | {
                "bias": beside(errors, published["bias"], 3),
                "rmse": f"{rmse:.3f} ± {(errors**2).sem() / (2 * rmse):.3f} ({published.rmse:.3f})",
            }
        )
    studies.show("Table 2: ours ± its Monte Carlo error (published)", rows)


def causal_estimates(data):
    """Every row of Table 2. The rows share one first stage, which takes most of the time."""
    fit = partial(dar.fit, y=data.y, unpenalized=data.treatment, progress=False, **PAPER)
    raw = data.X[data.z + data.w]
    X = data.X.drop(columns=raw.columns)
    scores = features(data, "sparse_pca", columns=X.columns.drop(data.treatment))
    control = features(data, "proximal_control", treatment=data.treatment, z=data.z, w=data.w)
    fits = {"lasso on X": fit(X), "lasso on X, Z, W": fit(data.X)}
    fits |= {name: fit(X, h=[raw, scores], iterate=rule) for name, rule in UPDATES.items()}
    fits["proximal control"] = fit(X, h=[control, scores])
    fits = {(name, rule): each.at(rule) for name, each in fits.items() for rule in RULES}
    bridge = X.join(control)
    fits["proximal g", "min"] = lasso = fit(bridge, rule="min")
    fits["proximal g, refitted", "min"] = fit(bridge[lasso.selected], lambda1=0)
    return [
        {"method": name, "rule": rule, "error": (each.coef - data.coef)[data.treatment]}
        for (name, rule), each in fits.items()
    ]


def proxies(options):
    """How much of the one-step estimator's bias is due to the penalty on the proxies."""
    table = studies.resumed("proxies", CAUSAL, {"free": with_free_proxies}, options)
    studies.show(
        "One-step at min, proxies unpenalized", studies.summary(table, ["setting"], bias=3)
    )


def with_free_proxies(data):
    free = [data.treatment, *data.z, *data.w]
    scores = features(data, "sparse_pca", columns=data.X.columns.drop(free))
    X, h = data.X.drop(columns=free[1:]), [data.X[free[1:]], scores]
    fit = dar.fit(X, data.y, h=h, unpenalized=free, rule="min", relax=False, progress=False)
    return {"bias": (fit.coef - data.coef)[data.treatment]}


def features(data, name, **options):
    feature_map = dar.feature_map(name, **options)
    design = dar.Design(data.X.to_numpy(), columns=tuple(data.X.columns))
    return feature_map.transform(design, feature_map.summarize(design))


def read_published(number):
    """The figures of Ye, Wang, Zhang and Liang, "Design-Assisted Regression"."""
    return pd.read_csv(HERE / f"published_table{number}.csv", index_col=KEYS)


def beside(values, published, digits):
    return f"{studies.with_error(values, digits)} ({published:.{digits}f})"


if __name__ == "__main__":
    studies.main(__doc__, {part.__name__: part for part in (table1, table2, proxies)})
