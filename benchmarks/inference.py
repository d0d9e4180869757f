"""The coverage of dar.infer, the test of dar.distortion, and the discoveries of dar.discover.

python benchmarks/inference.py [--parts hard coverage random discoveries linked noise speed]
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
from dar.simulate.data import Data, as_frame

NULLS_OF_A_KIND = 6


def rare_covariates(rng):
    """Skewed abundances in three to eight of 50 unequal clusters, and one y for each cluster."""
    groups = np.repeat(np.arange(50), rng.integers(2, 25, 50))
    carriers = rng.permuted(np.arange(50)[:, None] < np.array([3, 4, 6, 8]), axis=0)
    sizes = np.exp(2 * rng.normal(size=(50, 4))[groups] + rng.normal(size=(len(groups), 4)))
    X = sizes * carriers[groups] * (rng.random(sizes.shape) < 0.6)
    return X, rng.permutation(np.arange(50) < 20)[groups], groups, "binomial"


def few_cox_clusters(rng, count):
    """Two terms vary between unequal clusters alone, which have a frailty."""
    groups = np.repeat(np.arange(count), np.geomspace(10, 80, count).astype(int))
    X = rng.normal(size=(count, 4))[groups] + rng.normal(size=(len(groups), 4)) * [0, 0, 1, 1]
    times = rng.exponential(np.exp(0.5 * rng.normal(size=count)[groups]))
    ends = rng.exponential(3, len(groups))
    return X, np.column_stack([np.minimum(times, ends), times <= ends]), groups, "cox"


def separated_counts(rng, groups):
    """Dummies of 3 to 15 rows, which often have no count above zero."""
    X = 1.0 * rng.permuted(np.arange(300)[:, None] < np.array([3, 5, 8, 15]), axis=0)
    return X, rng.poisson(0.3 * rng.gamma(2, 0.5, 300)), groups, "poisson"


def skewed_counts(rng):
    """A taxon's counts, most of which a few of 50 clusters hold, against traits of the clusters."""
    groups = np.repeat(np.arange(50), rng.integers(2, 25, 50))
    X = np.hstack([rng.random((50, 2)) < 0.4, rng.normal(size=(50, 2))])[groups]
    rates = np.exp(2.5 * rng.normal(size=50)[groups] + rng.normal(size=len(groups)) - 2)
    return X, rng.poisson(rates), groups, "poisson"


def hard(options):
    """Every term is null."""

    def drawn(design, random_state):
        X, y, groups, family = design(np.random.default_rng(random_state))
        return Data(X := as_frame(X), y, 0 * X.iloc[0], np.zeros(len(X)), family, groups)

    def rejections(data):
        with warnings.catch_warnings(action="ignore", category=dar.DarWarning):
            fit = dar.fit(data.X, data.y, family=data.family, groups=data.groups, lambda1=0.01)
            p_values = dar.infer(fit, list(data.X))["p_value"]
        shares = {"at_5": p_values < 0.05, "at_1": p_values < 0.01, "no_test": p_values.isna()}
        return {name: 100 * each.mean() for name, each in shares.items()}

    designs = {
        "Rare covariates, binary y by cluster": rare_covariates,
        "Cox, 6 clusters": partial(few_cox_clusters, count=6),
        "Cox, 12 clusters": partial(few_cox_clusters, count=12),
        "Skewed counts, 50 clusters": skewed_counts,
        "Separated counts": partial(separated_counts, groups=None),
        "Separated counts, 30 clusters": partial(separated_counts, groups=np.arange(300) // 10),
    }
    settings = {name: partial(drawn, design) for name, design in designs.items()}
    table = studies.resumed("hard", settings, {"infer": rejections}, options)
    rows = studies.summary(table, ["setting"], at_5=1, at_1=1, no_test=0)
    studies.show(
        "Rejections of true nulls at 5% and at 1%, and terms with no test, in percent", rows
    )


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
    X = np.random.default_rng(0).normal(size=(2000, 201))
    fit = dar.fit(X[:, 1:], X[:, 0], lambda1=0)
    for errors in ("cr1", "auto"):
        started = time.process_time()
        dar.infer(fit, errors=errors)
        print(f"200 unclustered terms took {time.process_time() - started:.2f} CPU s by {errors}.")


if __name__ == "__main__":
    parts = [hard, coverage, random, discoveries, linked, noise, speed]
    studies.main(__doc__, {part.__name__: part for part in parts})
