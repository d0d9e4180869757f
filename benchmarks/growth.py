"""How the processor time of a call grows with ten times the rows, columns or clusters.

    python benchmarks/growth.py [--only NAME ...]

The base is the paper's Independent design with 100 clusters of 4 rows and 100 covariates. Ten times
the rows makes the clusters larger, and ten times the clusters adds rows at the same size of
cluster. Every call runs on one thread.
"""

import argparse
import time
import warnings
from functools import partial

import instruments
import numpy as np
import studies
from threadpoolctl import threadpool_limits

import dar

BASE = {"m": 100, "size": 4, "p": 100}
LARGER = {"rows": {"size": 40}, "columns": {"p": 1000}, "clusters": {"m": 1000}}


def fitting(data, **options):
    return partial(dar.fit, data.X, data.y, family=data.family, groups=data.groups, **options)


def with_periods(data, option):
    """Clusters crossed with four periods."""
    return fitting(data, **{option: [True, np.arange(len(data.y)) % 4]})


def in_blocks_of_five(data):
    return fitting(data, blocks=np.arange(data.X.shape[1]) // 5)


def building(data, make):
    return lambda: make(dar.Design(data.X.to_numpy()))


def predicting_new_clusters(data):
    return partial(fitting(data, h="cluster_means")().predict, data.X, groups=-1 - data.groups)


def after_fitting(data, function):
    return partial(function, fitting(data, h="cluster_means")())


def regressing(data):
    table = data.X.assign(y=data.y, unit=data.groups)
    return partial(dar.regress, "y ~ x0", table, select=".", absorb="unit")


def with_slope(data):
    return fitting(data, random=dar.Effect(True, slopes=["x0"]))


def selecting(data):
    return partial(dar.select, data.X, data.y, family=data.family, groups=data.groups)


def validating(data):
    def procedure(X, y, groups):
        return dar.fit(X, y, h="cluster_means", groups=groups)

    return partial(dar.validate, procedure, data.X, data.y, groups=data.groups)


# Each takes the data, and returns the call to time.
CALLS = {
    "cluster_means": partial(fitting, h="cluster_means"),
    "absorb": partial(fitting, absorb=True),
    "absorb, two factors": partial(with_periods, option="absorb"),
    "random": partial(fitting, random=True),
    "random, two factors": partial(with_periods, option="random"),
    "random, logistic": partial(fitting, random=True),
    "random, two factors, logistic": partial(with_periods, option="random"),
    "random slope, logistic": with_slope,
    "spectral": partial(fitting, h="spectral"),
    "kinship": partial(fitting, h="kinship"),
    "blocks": in_blocks_of_five,
    "plugin": partial(fitting, absorb=True, tune="plugin"),
    "building weak_directions": partial(building, make=dar.k_matrix("weak_directions")),
    "building sparse_pca": partial(building, make=dar.feature_map("sparse_pca").summarize),
    "predict, new clusters": predicting_new_clusters,
    "distortion": partial(after_fitting, function=dar.distortion),
    "infer, one term": partial(after_fitting, function=partial(dar.infer, terms="x0")),
    "discover": partial(after_fitting, function=dar.discover),
    "regress": regressing,
    "instruments": instruments.for_growth,
    "select": selecting,
    "select, logistic": selecting,
    "validate": validating,
}


def seconds(call):
    """The least processor time of up to five runs, which stop once they have taken a second."""
    times = []
    while len(times) < 5 and sum(times) < 1:
        started = time.process_time()
        call()
        times.append(time.process_time() - started)
    return min(times)


def growth(name):
    family = "binomial" if "logistic" in name else "gaussian"

    def call(**shape):
        return CALLS[name](dar.simulate.clustered("independent", family=family, **BASE | shape))

    call()()  # Compiles and imports what it needs.
    base = seconds(call())
    return {"call": name, "400 × 100": f"{1000 * base:.1f} ms"} | {
        f"10× the {what}": f"{seconds(call(**shape)) / base:.1f}×" for what, shape in LARGER.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CALLS, default=list(CALLS), metavar="NAME")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=dar.DarWarning):
        studies.show("Growth of the time", [growth(name) for name in parser.parse_args().only])
