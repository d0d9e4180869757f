"""Whole calls as users type them: against peers, on two threads, and at start-up.

    python benchmarks/calls.py [--parts peers penalties main threads startup interrupt]
                               [--replications N]

All parts but `threads` run on one thread. The peers are glmnet and adelie, as for speed.py.
"""

import hashlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np
import speed
import studies
import workloads
from threadpoolctl import threadpool_limits

import dar

SMALL_FIT = (
    "import dar; d = dar.simulate.clustered(m=50, p=20, family='{0}'); "
    "dar.fit(d.X, d.y, family='{0}', {1})"
)


def seconds(call, repeats=3):
    return float(np.median(timeit.repeat(call, number=1, repeat=repeats)))


def in_turns(calls, rounds=3):
    """The median of what each call returns. They take turns, as the machine's speed drifts."""
    return np.median([[call() for call in calls] for _ in range(rounds)], axis=0)


def medians_with_spread(rounds, low, high):
    """A cell for each column of `rounds`: its median, and two percentiles."""
    columns = np.percentile(rounds, [50, low, high], axis=0).T
    return ["{:.2f} ({:.2f} to {:.2f})".format(*each) for each in columns]


def peers(options):
    own_grids, one_grid = (partial(f, rounds=options.replications) for f in (race, race_on_grid))
    rows = [
        own_grids(f"{family}, 200,000 × 50", family, *workloads.plain(family, 200_000, 50))
        for family in ("binomial", "poisson")
    ]
    for family in ("gaussian", "binomial", "poisson", "cox"):
        rows.append(own_grids(f"{family}, 100 × 10", family, *workloads.plain(family, 100, 10), 21))
    rows.append(
        own_grids("Poisson, sparse dummies, 5,000 × 424", "poisson", *workloads.one_hot(), 3)
    )
    for family in ("gaussian", "binomial"):
        workload = workloads.word_counts(family)
        task = "{}, sparse word counts, {:,} × {:,}".format(family, *workload.Z.shape)
        rows.append(one_grid(task, workload, "glmnet"))
    data = dar.simulate.clustered()
    workload = workloads.build("gaussian", data.X.to_numpy(), data.y, data.groups, 0.01)
    rows.append(one_grid("Group lasso, 1,600 × 1,000", workload, "adelie", block_size=5))
    studies.show("Ten-fold cross-validation", rows)


def race(task, family, X, y, repeats=1, *, rounds):
    """Both have their default grids, and the same folds."""
    call = partial(dar.fit, X, y, family=family)
    return timed_row(
        task, call, "glmnet", family, {"Z": X, "y": y, "folds": call().folds}, repeats, rounds
    )


def race_on_grid(task, workload, peer, block_size=1, *, rounds):
    family, Z, y, lambdas, folds = workload
    blocks = np.arange(Z.shape[1]) // block_size if block_size > 1 else None
    options = {"lambda1": lambdas, "cv": folds, "standardize": False, "blocks": blocks}
    call = partial(dar.fit, Z, y, family=family, **options)
    call(lambda1=lambdas[::20])  # Compiles what it needs.
    return timed_row(
        task, call, peer, family, workload.arrays | {"block_size": block_size}, 1, rounds
    )


def timed_row(task, call, peer, family, arrays, repeats, rounds):
    ours, theirs = in_turns(
        [partial(seconds, call, repeats), lambda: speed.run(peer, family, arrays, repeats)[0]],
        rounds,
    )
    times = {"dar": f"{ours:.3g} s", "peer": f"{peer}, {theirs:.3g} s"}
    return {"task": task} | times | {"times as fast": f"{theirs / ours:.1f}"}


def penalties(options):
    names, rows = ("lasso", "scad", "mcp"), []
    for family in ("gaussian", "binomial", "poisson", "cox"):
        call = partial(dar.fit, *workloads.plain(family, 100, 10), family=family)
        times = in_turns([partial(seconds, partial(call, penalty=name)) for name in names])
        rows.append(
            {"family": family} | {k: f"{v:.3f} s" for k, v in zip(names, times, strict=True)}
        )
    studies.show("Penalties, on 100 × 10", rows)


def main(options):
    rows, paper = [], {"random": False, "relax": False, "rule": "1se"}
    for family, setting in product(("gaussian", "binomial"), ("endogenous", "independent")):
        data = dar.simulate.clustered(setting, family=family)
        call = partial(
            dar.fit, data.X, data.y, family=family, h="cluster_means", k="cov", groups=data.groups
        )
        arrays = {"Z": data.X, "y": data.y, "folds": call().folds}
        call(**paper)
        calls = [partial(seconds, call, 1), partial(seconds, partial(call, **paper), 1)]
        ours, papers = in_turns(calls, 5)
        rows.append(
            {
                "design": f"{family}, {setting}",
                "default": f"{ours:.2f} s",
                "the paper's estimator": f"{papers:.2f} s",
                "ratio": f"{ours / papers:.1f}",
                "glmnet on X alone": f"{speed.run('glmnet', family, arrays, 1)[0]:.2f} s",
            }
        )
    studies.show('h="cluster_means", k="cov"', rows)


def threads(options, rounds=7):
    """Hashing shares nothing between threads, so it shows what the machine allows just then."""
    blocks, rows = [bytes(2**20)] * 1000, []

    def hashing(n_jobs):
        with ThreadPoolExecutor(n_jobs) as pool:
            list(pool.map(hashlib.sha256, blocks))

    def gain(work):
        one, two = (seconds(partial(work, n_jobs=count), 1) for count in (1, 2))
        return one / two

    for name in ("binomial", "poisson", "cox", "wide"):
        family, Z, y, lambdas, folds = workloads.load(name)
        fit = partial(dar.fit, Z, y, family=family, lambda1=lambdas, cv=folds, standardize=False)
        fit()
        gains = np.array([[gain(fit), gain(hashing)] for _ in range(rounds)])
        ours, control = medians_with_spread(gains, 25, 75)
        rows.append({"workload": name, "dar": ours, "hashing": control})
    studies.show("Times faster on two threads: the median and the quartiles", rows)


def startup(options):
    """The fits take turns, so that a slow spell of the machine does not fall on one of them."""
    main_call = "h='cluster_means', k='cov', groups=d.groups"
    fits = {name: SMALL_FIT.format(name, main_call) for name in ("gaussian", "binomial", "cox")}
    fits["binomial, plain lasso"] = SMALL_FIT.format("binomial", "")
    times = {family: [] for family in fits}
    for _, (family, fit) in product(range(options.replications), fits.items()):
        with tempfile.TemporaryDirectory() as cache:
            times[family].append([in_new_process(code, cache) for code in ("import dar", fit, fit)])
    rows, stages = [], ("import", "first fit ever", "later import and fit")
    for family, own in times.items():
        cells = medians_with_spread(own, 0, 100)
        rows.append({"family": family} | dict(zip(stages, cells, strict=True)))
    studies.show("Seconds in a new process: the median and the range", rows)


def in_new_process(code, cache):
    """The code's time with this folder as Numba's cache, without Python's own start and exit."""
    timed = f"from time import perf_counter as now; start = now(); {code}; print(now() - start)"
    # An installed package has its bytecode, so a checkout may write its own.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-c", timed]
    return float(subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL))


def interrupt(options):
    """The longest wait after Ctrl-C, at several moments of a fit on 16,000 × 1,000."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    data, rows = dar.simulate.clustered(m=4000, family="binomial"), []
    fit = partial(dar.fit, data.X, data.y, k="cov")
    calls = {name: partial(fit, family=name) for name in ("gaussian", "binomial", "quantile")}
    calls["kinship"] = partial(dar.fit, data.X[:2000], data.y[:2000], h="kinship")
    calls["select"] = partial(dar.select, data.X, data.y, groups=data.groups)
    for name, call in calls.items():
        waits = []
        for delay, n_jobs in zip(np.arange(0.1, 1.3, 0.2), [1, 2] * 3, strict=True):
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
            start = time.perf_counter()
            with suppress(KeyboardInterrupt):
                while True:
                    call(n_jobs=n_jobs)
            waits.append(time.perf_counter() - start - delay)
        rows.append({"call": name, "longest wait": f"{max(waits):.2f} s"})
    studies.show("Ctrl-C", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        parts = (peers, penalties, main, threads, startup, interrupt)
        studies.main(__doc__, {part.__name__: part for part in parts}, replications=3)
