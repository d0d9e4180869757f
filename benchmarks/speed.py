"""Ten-fold CV and the full fit over 100 λ: dar beside glmnet and adelie, on one thread each.

    python benchmarks/speed.py [--workloads NAME ...] [--solvers NAME ...]
                               [--rounds N] [--seconds S] [--repeats N]

Each workload gets at least N rounds, and further ones until it has had S seconds.

It runs on Linux. glmnet needs Rscript (conda-forge: r-glmnet). adelie needs NumPy below 2, so it
is installed into an environment of its own, unless ADELIE_PYTHON names one. The mice are read
from the folder DAR_DATA.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import workloads
from scipy import sparse

HERE = Path(__file__).parent
SOLVERS = ("glmnet", "adelie", "dar", "dar-2")  # The last has two threads.


def adelie_python():
    if "ADELIE_PYTHON" in os.environ:
        return os.environ["ADELIE_PYTHON"]
    python = HERE / "results" / "adelie" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "numpy<2", "adelie"], check=True)
    return python


def run(solver, family, arrays, repeats):
    """The median seconds, the peak megabytes and the path, from a process of its own."""
    if solver == "glmnet":
        command = ["Rscript", HERE / "solvers" / "run_glmnet.R"]
    elif solver == "adelie":
        command = [adelie_python(), HERE / "solvers" / "run_adelie.py"]
    else:
        command = [sys.executable, HERE / "solvers" / "run_dar.py"]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    threads["THREADS"] = "2" if solver == "dar-2" else "1"
    Z = arrays["Z"]
    if sparse.issparse(Z):  # Only glmnet's side reads this.
        arrays = arrays | {"Z": Z.data, "rows": Z.indices, "starts": Z.indptr}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, array in arrays.items():
            np.asarray(array, dtype=float).T.ravel().tofile(folder / key)
        subprocess.run(
            [*command, folder, family, str(repeats)], env=os.environ | threads, check=True
        )
        path = np.fromfile(folder / "path").reshape(-1, Z.shape[1] + 1)
        return *np.fromfile(folder / "figures"), path


def compare(workload, options):
    """A cell for each solver, then the ratio. They take turns, as the machine's speed drifts."""
    family, arrays = workload.family, workload.arrays
    rounds, end = [], time.monotonic() + options.seconds
    while len(rounds) < options.rounds or time.monotonic() < end:
        rounds.append([run(solver, family, arrays, options.repeats) for solver in options.solvers])
    cells, seconds = [], {}
    for solver, runs in zip(options.solvers, zip(*rounds, strict=True), strict=True):
        seconds[solver], peaks, (path, *_) = zip(*runs, strict=True)
        short = "" if len(path) == len(workload.lambdas) else f" (only {len(path)} λ)"
        kkt = workloads.worst_kkt(workload, path)
        cells.append(f"{np.median(seconds[solver]):.2f} s, {max(peaks):.0f} MB, {kkt:.0e}{short}")
    peers = [seconds[each] for each in SOLVERS[:2] if each in seconds]
    if not peers or "dar" not in seconds:
        return [*cells, ""]
    ratios = np.min(peers, axis=0) / seconds["dar"]
    spread = f"{ratios.min():.1f} to {ratios.max():.1f}, {len(ratios)} rounds"
    return [*cells, f"{np.median(ratios):.1f} ({spread})"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS[:3])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=0)
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    print("Each cell is seconds, peak MB and the worst relative KKT violation.")
    print("The last column is the median of the rounds, and their range.\n")
    print(f"| Workload | Size | {' | '.join(options.solvers)} | Times faster |")
    print("|---" * (len(options.solvers) + 3) + "|")
    for name in options.workloads:
        workload = workloads.load(name)
        if workload is None:
            print(f"| {name} | skipped: set DAR_DATA |")
            continue
        cells = compare(workload, options)
        size = "{:,} × {:,}".format(*workload.Z.shape)
        print(f"| {name} | {size} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
