"""Whole calls as users type them: against peers, at start-up, and as the data grow.

    python benchmarks/calls.py [--parts peers threads startup growth interrupt]

All parts but `threads` run on one thread. The peers are glmnet (as for speed.py), glum and
scikit-learn.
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
    "dar.fit(d.X, d.y, family='{0}', h='cluster_means', k='cov', groups=d.groups)"
)
# Large enough for H to stay stored by cluster, which takes more code to read.
CLUSTERED_FIT = (
    "import dar; d = dar.simulate.clustered(m=2500, family='binomial'); "
    "dar.fit(d.X, d.y, family='binomial', h='cluster_means', groups=d.groups, lambda1=[0.1, 0.09])"
)


def seconds(call, repeats=3):
    return float(np.median(timeit.repeat(call, number=1, repeat=repeats)))


def row(task, ours, peer, theirs):
    return {"task": task, "dar": f"{ours:.2f} s", "peer": peer, "its time": f"{theirs:.2f} s"}


def medians_with_spread(rounds, low, high):
    """A cell for each column of `rounds`: its median, and two percentiles."""
    columns = np.percentile(rounds, [50, low, high], axis=0).T
    return ["{:.2f} ({:.2f} to {:.2f})".format(*each) for each in columns]


def peers(options):
    rows = [*map(against_glmnet, ("endogenous", "independent")), against_glum(), quantile_path()]
    rows += map(sparse_lasso, ("gaussian", "binomial"))
    design = dar.Design(dar.simulate.causal().X.filter(like="x").to_numpy())
    sparse_pca = seconds(lambda: dar.feature_map("sparse_pca").summarize(design))
    studies.show(f"Against peers (and sparse_pca on 800 × 980: {sparse_pca:.2f} s)", rows)


def against_glmnet(setting):
    data = dar.simulate.clustered(setting)

    def call():
        return dar.fit(data.X, data.y, h="cluster_means", k="cov", groups=data.groups)

    theirs = speed.run("glmnet", "gaussian", {"Z": data.X, "y": data.y, "folds": call().folds}, 3)
    return row(f"the main call, {setting}", seconds(call), "cv.glmnet on X alone", theirs[0])


def sparse_lasso(family):
    workload = workloads.word_counts(family)
    _, Z, y, lambdas, folds = workload
    fit = partial(dar.fit, Z, y, family=family, lambda1=lambdas, cv=folds, standardize=False)
    path = fit().path
    elapsed, _, theirs = speed.run("glmnet", family, workload.arrays, 3)
    ours = np.column_stack([path.intercept, path.coef])
    kkt = [workloads.worst_kkt(workload, each) for each in (ours, theirs)]
    task = "sparse {} CV, {:,} × {:,}, KKT {:.0e}".format(family, *Z.shape, kkt[0])
    return row(task, seconds(fit), f"cv.glmnet, KKT {kkt[1]:.0e}", elapsed)


def against_glum(lambda2=0.01):
    """glum's path ties λ2 to λ1, so it gets one warm-started fit for each λ1."""
    from glum import GeneralizedLinearRegressor

    workload = workloads.load("gaussian")
    _, Z, y, lambdas, _ = workload
    K = np.zeros((Z.shape[1],) * 2)
    K[:1000, :1000] = np.cov(Z[:, :1000].T, ddof=0)

    def ours():
        path = dar.path(Z, y, k=K, lambda1=lambdas, lambda2=lambda2, standardize=False)
        return np.column_stack([path.intercept, path.coef])

    start, model, theirs = (
        time.perf_counter(),
        GeneralizedLinearRegressor(P2=K, warm_start=True),
        [],
    )
    for lambda1 in lambdas:
        model.set_params(alpha=lambda1 + lambda2, l1_ratio=lambda1 / (lambda1 + lambda2)).fit(Z, y)
        theirs.append([model.intercept_, *model.coef_])
    elapsed = time.perf_counter() - start
    kkt = [workloads.worst_kkt(workload, np.array(each), lambda2 * K) for each in (ours(), theirs)]
    task = f"100 λ1 with K at a fixed λ2, KKT {kkt[0]:.0e}"
    return row(task, seconds(ours), f"glum, KKT {kkt[1]:.0e}", elapsed)


def quantile_path():
    from sklearn.linear_model import QuantileRegressor

    data = dar.simulate.clustered(m=250, p=300)
    ours = seconds(lambda: dar.path(data.X, data.y, family="quantile"))
    theirs = seconds(lambda: QuantileRegressor(alpha=0.02).fit(data.X, data.y))
    return row("a quantile path, 1000 × 300", ours, "QuantileRegressor, one λ", theirs)


def threads(options, rounds=15):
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


def startup(options, rounds=7):
    """The fits take turns, so that a slow spell of the machine does not fall on one of them."""
    fits = {family: SMALL_FIT.format(family) for family in dar.simulate.data.FAMILIES}
    fits["binomial, H by cluster"] = CLUSTERED_FIT
    times = {family: [] for family in fits}
    for _, (family, fit) in product(range(rounds), fits.items()):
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


def growth(options):
    """By default a larger sample goes further down the grid, to more nonzero coefficients."""
    rows = []
    for family, is_default in product(("gaussian", "binomial"), (False, True)):
        shapes = [(400, 1000), (4000, 1000), (400, 10_000)]
        fits = [timed_fit(family, m, p, is_default) for m, p in shapes]
        (base, taller, wider), nonzeros = zip(*fits, strict=True)
        rows.append(
            {
                "family": family,
                "λ1": "automatic" if is_default else "100 values, to 0.05·λmax",
                "1600 × 1000": f"{base:.2f} s",
                "10× the rows": f"{taller / base:.1f}×",
                "10× the columns": f"{wider / base:.1f}×",
                "most nonzeros": ", ".join(map(str, nonzeros)),
            }
        )
    studies.show("Growth of the time, with cluster means", rows)


def timed_fit(family, m, p, is_default):
    """The seconds, and the most nonzero coefficients on the path."""
    data = dar.simulate.clustered(m=m, p=p, family=family)
    fit = partial(dar.fit, data.X, data.y, family=family, h="cluster_means", groups=data.groups)
    lambda1 = None if is_default else fit().path.lambda1[0] * np.geomspace(1, 0.05, 100)
    path = fit(lambda1=lambda1).path
    nonzeros = np.count_nonzero(np.hstack([path.coef, path.nuisance_coef]), axis=1).max()
    return seconds(lambda: fit(lambda1=lambda1), 5), nonzeros


def interrupt(options):
    """The longest wait after Ctrl-C, at several moments of a fit on 16,000 × 1,000."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    data, rows = dar.simulate.clustered(m=4000, family="binomial"), []
    for family in ("gaussian", "binomial", "quantile"):
        waits = []
        for delay, n_jobs in zip(np.arange(0.1, 1.3, 0.2), [1, 2] * 3, strict=True):
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
            start = time.perf_counter()
            with suppress(KeyboardInterrupt):
                while True:
                    dar.fit(data.X, data.y, family=family, k="cov", n_jobs=n_jobs)
            waits.append(time.perf_counter() - start - delay)
        rows.append({"family": family, "longest wait": f"{max(waits):.2f} s"})
    studies.show("Ctrl-C", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        parts = (peers, threads, startup, growth, interrupt)
        studies.main(__doc__, {part.__name__: part for part in parts})
