"""How well the default `dar.fit` does: on real panels, and on the paper's clustered design.

python benchmarks/selection.py [--parts panels clustered families] [--replications N] [--jobs N]
"""

from functools import partial

import numpy as np
import pandas as pd
import panels as real
import studies

import dar

CELLS = {
    f"{setting}, p0 = {p0}": partial(dar.simulate.clustered, setting, p0=p0)
    for setting in ("independent", "endogenous")
    for p0 in (0, 200, 500)
}
FIGURES = {"true_positives": 2, "false_positives": 2, "l1_error": 3}
# The paper's protocol. The rows are in no random order, so the folds are.
ROW_FOLDS = np.random.default_rng(0).permutation(1600) % 10


MAIN = {"h": "cluster_means", "k": "cov"}
CALLS = {
    "main call": MAIN,
    "the paper's estimator": MAIN | {"random": False, "relax": False, "rule": "1se"},
    "plain lasso": {},
}


def distances(name, seed, noise):
    """Of each call from the within estimate b, as ‖X̃(β − b)‖ / ‖X̃b‖ for the demeaned X̃."""
    X, y, groups = real.load(name)
    columns, rng = X.shape[1], np.random.default_rng(seed)
    X = X.join(pd.DataFrame(rng.normal(size=(len(X), noise)), X.index).add_prefix("noise"))
    within = (X - X.groupby(groups).transform("mean")).to_numpy()
    target = within[:, :columns] @ np.linalg.lstsq(within[:, :columns], y, rcond=None)[0]
    found = {}
    for label, call in CALLS.items():
        fit = dar.fit(X, y, groups=groups, random_state=seed, **call)
        found[label] = np.linalg.norm(within @ fit.coef - target) / np.linalg.norm(target)
    return found


def panels(options, seeds=5):
    """Averaged over draws of the folds and of the noise."""
    for noise in (0, 40):
        table = pd.DataFrame(
            {
                name: pd.DataFrame([distances(name, seed, noise) for seed in range(seeds)]).mean()
                for name in real.PANELS
            }
        ).T
        table.loc["mean"] = table.mean()
        rows = table.map("{:.2f}".format).rename_axis("panel").reset_index().to_dict("records")
        studies.show(f"Distance from the within estimate, beside {noise} columns of noise", rows)


def clustered(options):
    cells = {name: cell for name, cell in CELLS.items() if name.endswith("500")}
    table = studies.resumed("main", cells, CALLS, options)
    studies.show("Gaussian", studies.summary(table, ["setting", "method"], **FIGURES))


def families(options):
    settings = {
        family: partial(dar.simulate.clustered, family=family)
        for family in ("binomial", "poisson", "cox")
    }
    table = studies.resumed("families", settings, CALLS, options)
    studies.show("Endogenous, p0 = 500", studies.summary(table, ["setting", "method"], **FIGURES))


if __name__ == "__main__":
    studies.main(__doc__, {part.__name__: part for part in (panels, clustered, families)})
