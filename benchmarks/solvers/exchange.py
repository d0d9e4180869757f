"""How a Python solver gets its workload from speed.py, and hands back its results."""

import sys
import time
from pathlib import Path

import numpy as np


def serve(solve):
    """Time `solve(family, Z, y, lambdas, folds)`, which returns intercepts and coefficients."""
    folder, family, repeats = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    lambdas, folds = np.fromfile(folder / "lambdas"), np.fromfile(folder / "folds").astype(int)
    Z = np.fromfile(folder / "Z").reshape(-1, len(folds)).T
    y = np.fromfile(folder / "y").reshape(-1, len(folds)).T.squeeze()
    solve(family, np.asfortranarray(Z[:400, :20]), y[:400], lambdas[:3], np.arange(400) % 10)
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        intercepts, coef = solve(family, Z, y, lambdas, folds)
        times.append(time.perf_counter() - start)
    np.column_stack([intercepts, coef]).tofile(folder / "path")
    np.array([np.median(times), peak_megabytes()]).tofile(folder / "figures")


def block_size():
    file = Path(sys.argv[1]) / "block_size"
    return int(np.fromfile(file)[0]) if file.exists() else 1


def peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
