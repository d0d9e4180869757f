"""The coverage of dar.infer, the test of dar.distortion, and the discoveries of dar.discover.

python benchmarks/inference.py [--parts coverage random discoveries linked noise speed]
    [--replications N] [--jobs N]
"""

import time
import warnings
from argparse import Namespace
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import studies
from workloads import read_mice

import dar
from dar.simulate.data import Data

NULLS_OF_A_KIND = 6


def intervals_and_test(data, **options):
    """The terms are chosen without looking at y: the signals, and nulls of two kinds."""
    fit = dar.fit(
        data.X, data.y, family=data.family, h="cluster_means", groups=data.groups, **options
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
    figures["signal size"] = (table["estimate"] / truth)[data.support].mean()
    if not options:
        figures["test rejects"] = 100 * (dar.distortion(fit).p_value <= 0.05)
    return figures


def show_coverage(name, pairs, options, more, **call):
    settings = {
        f"{family}, {setting}": partial(dar.simulate.clustered, setting, family=family)
        for family, setting in pairs
    }
    table = studies.resumed(name, settings, {"infer": partial(intervals_and_test, **call)}, options)
    digits = dict.fromkeys(["signals", "heterogeneous nulls", "homogeneous nulls", *more], 1)
    rows = studies.summary(table, ["setting"], **digits, **{"signal size": 3})
    studies.show("Coverage of 95% intervals and rejections at 5%, in percent, at p0 = 500", rows)


def coverage(options):
    pairs = product(["gaussian", "binomial", "poisson", "cox"], ["independent", "endogenous"])
    show_coverage("coverage", pairs, options, ["test rejects"])


def random(options):
    pairs = product(["binomial", "cox"], ["independent"])
    show_coverage("coverage with random", pairs, options, [], random=True, tune="plugin")


def twenty_signals(random_state):
    made = dar.simulate.clustered(m=250, p=300, random_state=random_state)
    is_signal = np.random.default_rng(random_state).permutation(np.arange(300) < 20)
    coef = pd.Series(0.15 * is_signal, made.coef.index)
    return replace(made, y=made.y + made.X @ (coef - made.coef), coef=coef)


def discoveries(options):
    def rates(data):
        fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
        found, is_signal = dar.discover(fit)["discovered"], data.coef != 0
        false = (found & ~is_signal).sum() / max(found.sum(), 1)
        return {"false discoveries": 100 * false, "power": 100 * found[is_signal].mean()}

    table = studies.resumed("discoveries", {"20 signals": twenty_signals}, {"dar": rates}, options)
    rows = studies.summary(table, ["setting"], **{"false discoveries": 1, "power": 1})
    studies.show("dar.discover at 10%, in percent", rows)


def linked(options):
    """Ten effects planted in 1,500 neighbouring SNPs. A group is true if it holds one of them."""
    snps, _, cages = read_mice()
    X, codes = pd.DataFrame(snps[:, :1500]).add_prefix("snp"), pd.factorize(cages)[0]

    def planted(random_state):
        rng = np.random.default_rng(random_state)
        coef = 0.2 * rng.permutation(np.arange(X.shape[1]) < 10) / X.std()
        latent = 0.5 * rng.normal(size=codes.max() + 1)[codes]
        return Data(X, X @ coef + latent + rng.normal(size=len(X)), coef, latent, "gaussian", codes)

    def rates(data):
        with warnings.catch_warnings(action="ignore", category=dar.DarWarning):
            table = dar.discover(dar.fit(X, data.y, groups=data.groups, tune="plugin"))
        found, true = set(table["group"][table["discovered"]]), set(table["group"][data.support])
        return {
            "false discoveries": 100 * len(found - true) / max(len(found), 1),
            "power": 100 * table["discovered"][data.support].mean(),
        }

    table = studies.resumed("linked", {"mice": planted}, {"dar": rates}, options)
    rows = studies.summary(table, ["setting"], **{"false discoveries": 1, "power": 1})
    studies.show("dar.discover at 10%, in percent", rows)


def noise(options):
    snps, _, cages = read_mice()

    def made(random_state):
        y = np.random.default_rng(random_state).normal(size=len(snps))
        return replace(dar.simulate.clustered(m=10, p=20), y=y)

    def count(data):
        fit = dar.fit(snps, data.y, groups=cages, tune="plugin")
        with warnings.catch_warnings(action="ignore", category=dar.DarWarning):
            return {"discovered": dar.discover(fit)["discovered"].sum()}

    options = Namespace(**vars(options) | {"replications": 10})
    table = studies.resumed("noise", {"mice": made}, {"discover": count}, options)
    print(f"SNPs discovered for a noise outcome: {table['discovered'].tolist()}")
    print(f"All {snps.shape[1]:,} SNPs took a median of {table['seconds'].median():.0f} s.")


def speed(options):
    data = dar.simulate.clustered()
    fit, seconds = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups), []
    for _ in range(3):
        started = time.process_time()
        dar.discover(fit)
        seconds.append(time.process_time() - started)
    print(f"All 1,000 terms of the paper's design took a median of {np.median(seconds):.1f} CPU s.")


if __name__ == "__main__":
    parts = [coverage, random, discoveries, linked, noise, speed]
    studies.main(__doc__, {part.__name__: part for part in parts})
