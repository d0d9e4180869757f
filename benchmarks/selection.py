"""How well the recommended fit selects, on the paper's clustered design and its GLM versions.

python benchmarks/selection.py [--parts relaxed families] [--replications N] [--jobs N]
"""

from functools import partial

import numpy as np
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


def relaxed(options):
    methods = {"relaxed": {"h": "cluster_means", "relax": True}}
    table = studies.resumed("relaxed", CELLS, methods, options)
    title = 'h="cluster_means", groups=g, relax=True'
    studies.show(title, studies.summary(table, ["setting"], **FIGURES))


def families(options):
    settings = {
        family: partial(dar.simulate.clustered, family=family)
        for family in ("binomial", "poisson", "cox")
    }
    methods = {"plain lasso": {}, "cluster means": {"h": "cluster_means"}}
    table = studies.resumed("families", settings, methods, options)
    studies.show("Endogenous, p0 = 500", studies.summary(table, ["setting", "method"], **FIGURES))


if __name__ == "__main__":
    studies.main(__doc__, {"relaxed": relaxed, "families": families})
