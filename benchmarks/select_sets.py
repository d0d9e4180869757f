"""The credible sets of `dar.select`, beside susieR's.

python benchmarks/select_sets.py [--parts sets susie mice times] [--replications N]

It needs Rscript with susieR, and the folder DAR_DATA. Run `times` on an idle machine.
"""

import os
import resource
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rival_methods as rivals
import studies
from scipy.linalg import toeplitz

import dar
from dar.simulate.data import Data, as_frame

CASES = {  # The family, and the size of the four effects.
    "Gaussian": ("gaussian", 0.3),
    "No latent effect": ("gaussian", 0.3),
    "Varying slopes": ("gaussian", 0.3),
    "Unequal spread": ("gaussian", 0.3),
    "No signal": ("gaussian", 0.0),
    "Binary": ("binomial", 0.7),
    "Counts": ("poisson", 0.15),
    "Overdispersed counts": ("poisson", 0.3),
}


def correlated(case, random_state, clusters=150, p=200):
    """Neighbours are correlated at 0.95, and three covariates in ten follow the latent effect."""
    (family, effect), rng = CASES[case], np.random.default_rng(random_state)
    groups = np.arange(5 * clusters) // 5
    n, source = len(groups), rng.normal(size=clusters)
    X = rng.normal(size=(n, p)) + 0.7 * rng.normal(size=(clusters, p))[groups]
    X = X @ np.linalg.cholesky(toeplitz(0.95 ** np.arange(p))).T
    X += source[groups, None] * (rng.random(p) < 0.3)
    latent = 0.8 * (source + rng.normal(size=clusters))[groups] * (case != "No latent effect")
    coef, values = np.zeros(p), effect * rng.choice([-1, 1], 4)
    coef[rng.choice(p, 4, replace=False)] = values
    signal, noise = X @ coef, rng.normal(size=n)
    if case == "Varying slopes":
        varying = X[:, rng.choice(p, 10, replace=False)]
        noise += 0.3 * np.einsum("ij,ij->i", varying, rng.normal(size=(clusters, 10))[groups])
    elif case == "Unequal spread":
        noise *= np.exp(X[:, rng.integers(p)] / 2 - 0.4)
    y = signal + latent + noise
    if family == "binomial":
        y = signal + latent + rng.logistic(size=n) > 0
    elif family == "poisson":
        rates = np.exp(signal + latent / 2)
        y = rng.poisson(rates * rng.gamma(2, 0.5, n) if "Overdispersed" in case else rates)
    X = as_frame(X)
    return Data(
        X, y.astype(float), pd.Series(coef, X.columns), latent, family=family, groups=groups
    )


def selected(data):
    found = dar.select(data.X, data.y, groups=data.groups, family=data.family)
    return [data.X.columns.get_indexer(each) for each in found.sets["members"]], found.inclusion


def scored(method, data):
    (sets, inclusion, *_), is_true = method(data), data.coef.to_numpy() != 0
    hits, is_sure = [is_true[each].any() for each in sets], np.asarray(inclusion) > 0.9
    return {
        "true": sum(hits),
        "false": len(hits) - sum(hits),
        "members": sum(map(len, sets)),
        "sure": is_sure.sum(),
        "sure_and_true": (is_sure & is_true).sum(),
    }


def study(name, method, options):
    rows = []
    for case in CASES:
        setting, methods = {case: partial(correlated, case)}, {name: partial(scored, method)}
        table = studies.resumed(f"sets/{name}/{case}", setting, methods, options)
        total, count = table.sum(numeric_only=True), table["true"] + table["false"]
        rows.append(
            {
                "case": case,
                "true sets": studies.with_error(table["true"]),
                "false sets": studies.with_error(table["false"]),
                "true of all": f"{total['true']:.0f} of {count.sum()}",
                "members of a set": f"{total['members'] / max(count.sum(), 1):.1f}",
                "data with a set": f"{(count > 0).mean():.0%}",
                "true above 0.9": f"{total['sure_and_true']:.0f} of {total['sure']:.0f}",
            }
        )
    studies.show(f"{name}: 90% sets in each data set", rows)


def sets(options):
    study("dar.select", selected, options)


def susie(options):
    study("susieR", rivals.susie, options)
    study("susieR, demeaned", partial(rivals.susie, demeans=True), options)


def read_mice():
    folder = Path(os.environ["DAR_DATA"])
    table = pd.read_csv(folder / "mice_full.csv.gz")
    X = pd.concat([table[["cage", "GENDER"]], table.iloc[:, 8:].astype(np.int8)], axis=1)
    places = pd.read_csv(folder / "mice_map.csv", dtype={"chromosome": str})
    return X, pd.read_csv(folder / "mice_traits.csv"), places.set_axis(X.columns[2:])


def mice(options):
    """Tyr is at 49.4 cM of chromosome 7, and Apoa2 at 92.6 cM of chromosome 1."""
    (X, traits, places), rows = read_mice(), []
    for trait, family in [("HDL", "gaussian"), ("albino", "binomial"), ("albino", "gaussian")]:
        started = time.process_time()
        found = dar.select(
            X, traits[trait], family=family, groups="cage", unpenalized="GENDER", missing="drop"
        )
        seconds, leads = time.process_time() - started, places.loc[found.selected]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        where = "; ".join(f"{each.chromosome}: {each.cM:.1f}" for each in leads.itertuples())
        rows.append(
            {"trait": trait, "family": family, "leads (chromosome: cM)": where}
            | {"seconds": f"{seconds:.1f}", "peak GB so far": f"{peak:.2f}"}
        )
        del found
    studies.show("The mice", rows)


def times(options):
    def seconds(data, **call):
        call = {"groups": data.groups, "family": data.family, "n_jobs": 1} | call
        return min(rivals.timed(lambda: dar.select(data.X, data.y, **call))[1] for _ in range(3))

    designs = {
        "1,600 × 1,000": dar.simulate.clustered(),
        "1,600 × 1,000, binary": dar.simulate.clustered(family="binomial"),
        "750 × 200": correlated("Gaussian", 0),
    }
    rows = [
        {
            "design": name,
            "dar.select": f"{seconds(data):.2f}",
            "h=None": f"{seconds(data, h=None):.2f}",
            "susieR": f"{min(rivals.susie(data)[3] for _ in range(3)):.2f}",
        }
        for name, data in designs.items()
    ]
    studies.show("Seconds on one thread", rows)


if __name__ == "__main__":
    parts = [sets, susie, mice, times]
    studies.main(__doc__, {part.__name__: part for part in parts}, replications=40)
