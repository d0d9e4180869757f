"""Time and peak memory of `h="cluster_means", k="cov"` on large data, each in its own process.

    python benchmarks/large.py [--parts mice sparse clusters dask]

It runs on Linux. The Dask part writes 8 GB of Parquet to a temporary folder.
"""

import multiprocessing
import os
import signal
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import studies
import workloads
from scipy import sparse
from solvers.exchange import peak_megabytes

import dar

MAIN = {"h": "cluster_means", "k": "cov"}
PARTITIONS, ROWS, CLUSTERS = 200, 50_000, 20_000


def sparse_data():
    rng, (n, p) = np.random.default_rng(0), (100_000, 50_000)
    X = sparse.random_array((n, p), density=0.001, format="csc", random_state=rng)
    return X, X[:, :20] @ np.full(20, 3.0) + rng.normal(size=n), np.arange(n) // 4


def many_clusters():
    data = dar.simulate.clustered(m=200_000, size=3, p=50)
    return data.X, data.y, data.groups


def measure(load):
    X, y, groups = load()
    start = time.perf_counter()
    fit = dar.fit(X, y, groups=groups, n_jobs=1, **MAIN)
    return {
        "X": "{:,} × {:,}".format(*X.shape),
        "means": f"{len(fit.nuisance_coef):,}",
        "selected": len(fit.selected),
        "time": f"{time.perf_counter() - start:.1f} s",
        "peak memory": f"{peak_megabytes():,.0f} MB",
    }


def in_memory(load, options):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        studies.show(load.__name__, [pool.apply(measure, (load,))])


def write_partition(folder, seed):
    """Every cluster has rows in nearly every partition."""
    rng, level = np.random.default_rng(seed), np.random.default_rng(0).normal(size=CLUSTERS)
    X, site = rng.normal(size=(ROWS, 100)), rng.integers(CLUSTERS, size=ROWS)
    X[:, 50:] += level[site, None]
    y = X[:, :3].sum(axis=1) + level[site] + rng.normal(size=ROWS)
    table = pd.DataFrame(X).add_prefix("x").assign(y=y, site=site)
    table.to_parquet(Path(folder) / f"{seed:03}.parquet", compression=None, use_dictionary=False)


def on_dask(options):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **local) as cluster,
        Client(cluster) as client,
    ):
        client.gather([client.submit(write_partition, folder, 1 + k) for k in range(PARTITIONS)])
        table, rows, fits = dd.read_parquet(folder), [], []
        for name in ("undisturbed", "a worker is killed midway"):
            workers, start = set(client.run(os.getpid).values()), time.perf_counter()
            if fits:
                delay = 0.6 * rows[0]["seconds"]
                threading.Timer(delay, os.kill, (min(workers), signal.SIGKILL)).start()
            fits.append(dar.fit(table.drop(columns="y"), table["y"], groups="site", **MAIN))
            peaks = client.run(peak_megabytes).values()
            rows.append(
                {
                    "run": name,
                    "seconds": round(time.perf_counter() - start),
                    "workers lost": len(workers - set(client.run(os.getpid).values())),
                    "peak MB of a worker": round(max(peaks)),
                    "selected": len(fits[-1].selected),
                    "change in β": f"{np.abs(fits[-1].coef - fits[0].coef).max():.0e}",
                }
            )
    studies.show("10,000,000 × 100 from Parquet, on two workers of 2 GB", rows)


if __name__ == "__main__":
    loaders = {"mice": workloads.read_mice, "sparse": sparse_data, "clusters": many_clusters}
    parts = {name: partial(in_memory, load) for name, load in loaders.items()}
    studies.main(__doc__, parts | {"dask": on_dask})
