"""The coverage of dar.infer, and the size and power of dar.distortion's test.

python benchmarks/inference.py [--parts gaussian families] [--replications N] [--jobs N]
"""

from functools import partial

import numpy as np
import studies

import dar

NULLS_OF_A_KIND = 6


def intervals_and_test(data):
    """The terms are chosen without looking at y: the signals, and nulls of two kinds."""
    fit = dar.fit(
        data.X, data.y, family=data.family, h="cluster_means", groups=data.groups, progress=False
    )
    nulls = data.X.columns[data.coef == 0]
    # The nulls whose cluster means vary most are those that a latent effect biases most.
    variation = data.X[nulls].groupby(data.groups).mean().var().sort_values()
    others = variation.index[: len(nulls) * 2 // 5].to_series()
    kinds = {
        "signals": data.support,
        "heterogeneous nulls": list(variation.index[-NULLS_OF_A_KIND:]),
        "homogeneous nulls": list(others.sample(NULLS_OF_A_KIND, random_state=0)),
    }
    table = dar.infer(fit, np.concatenate(list(kinds.values())))
    truth = data.coef[table.index]
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    figures = {kind: 100 * covered[names].mean() for kind, names in kinds.items()}
    return figures | {
        "signal size": (table["estimate"] / truth)[data.support].mean(),
        "test rejects": 100 * (dar.distortion(fit).p_value <= 0.05),
    }


def run(name, families, options):
    settings = {
        f"{family}, {setting}": partial(dar.simulate.clustered, setting, family=family)
        for family in families
        for setting in ("independent", "endogenous")
    }
    table = studies.resumed(name, settings, {"infer": intervals_and_test}, options)
    digits = dict.fromkeys(["signals", "heterogeneous nulls", "homogeneous nulls"], 1)
    rows = studies.summary(table, ["setting"], **digits, **{"signal size": 3, "test rejects": 1})
    studies.show("Coverage of 95% intervals and rejections at 5%, in percent, at p0 = 500", rows)


if __name__ == "__main__":
    studies.main(
        __doc__,
        {
            "gaussian": partial(run, "coverage", ["gaussian"]),
            "families": partial(run, "coverage of families", ["binomial", "poisson", "cox"]),
        },
    )
