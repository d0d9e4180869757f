"""What the simulation scripts share: their options, resumable runs, and Markdown tables."""

import argparse
import os
from pathlib import Path

import pandas as pd

import dar

RESULTS = Path(os.environ.get("DAR_RESULTS", Path(__file__).parent / "results"))


def main(description, parts, replications=100):
    """Run the parts that the command line names. Each is a function of the options."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


def resumed(name, settings, methods, options, **more):
    """`dar.simulate.study`, with a file for each finished replication that later runs reuse."""
    folder = RESULTS / name
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"{seed}.csv" for seed in range(options.replications)]
    for seed, file in enumerate(files):
        if not file.exists():
            table = dar.simulate.study(
                settings, methods, replications=[seed], n_jobs=options.jobs, **more
            )
            unfinished = file.with_suffix(f".{os.getpid()}")
            table.to_csv(unfinished, index=False)
            unfinished.replace(file)
    return pd.concat(map(pd.read_csv, files), ignore_index=True)


def with_error(values, digits=2):
    """A mean and its Monte Carlo error."""
    values = values.astype(float)
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def show(title, rows):
    """Print dicts with the same keys as a Markdown table."""
    print(f"\n### {title}\n\n| {' | '.join(rows[0])} |\n{'|---' * len(rows[0])}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row.values()))} |", flush=True)


def summary(table, by, **digits):
    """A row for each group, with the means of the named columns."""
    return [
        dict(zip(by, key, strict=True))
        | {name.replace("_", " "): with_error(part[name], each) for name, each in digits.items()}
        for key, part in table.groupby(by, sort=False)
    ]
