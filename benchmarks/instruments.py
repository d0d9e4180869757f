"""Coverage of `regress(instruments=...)`, with many candidates and with few.

python benchmarks/instruments.py [--parts many few] [--replications N]

The effect is 1. The errors of the treatment and of y are correlated at 0.6, and they and every
column have a part that a cluster shares.
"""

import json
import warnings
from functools import partial

import numpy as np
import pandas as pd
import studies

import dar


def drawn(seed, *, strength, m=100, size=5, controls=200, instruments=100):
    """Three instruments have this strength. Five controls confound, and move those instruments."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(m), size)

    def columns(count):
        return 0.8 * rng.normal(size=(m * size, count)) + 0.6 * rng.normal(size=(m, count))[cluster]

    X, Z, (u, v) = columns(controls), columns(instruments), columns(2).T
    X[:, 1:] = 0.5 * X[:, :-1] + 0.87 * X[:, 1:]
    Z[:, :3] += 0.5 * X[:, : min(instruments, 3)]
    confounding = X[:, :5] @ [0.5, 0.4, 0.3, 0.2, 0.1]
    d = strength * Z[:, :3].sum(axis=1) + confounding + v
    table = pd.DataFrame(X).add_prefix("x").join(pd.DataFrame(Z).add_prefix("z"))
    return table.assign(d=d, y=d + confounding + 0.6 * v + 0.8 * u, cluster=cluster)


def regression(table, **options):
    """The call that is measured, ready to run."""
    names = [name for name in table if name.startswith("z")]
    options = {"select": ".", "instruments": {"d": names}} | (options or {"groups": "cluster"})
    return partial(dar.regress, "y ~ d", table, **options)


def for_growth(data):
    """That call at the size of a `dar.simulate.clustered` data set, for growth.py."""
    m, (n, p) = len(np.unique(data.groups)), data.X.shape
    return regression(drawn(0, strength=0.5, m=m, size=n // m, controls=p, instruments=p // 2))


def figures(seed, design, options):
    with warnings.catch_warnings(action="ignore", category=dar.DarWarning):
        report = regression(drawn(seed, **design), **options)()
    row = report.table.iloc[0]
    return {
        "error": row["estimate"] - 1,
        "missed": bool(not row["lower"] <= 1 <= row["upper"]),
        "width": row["upper"] - row["lower"],
        "j": report.diagnostics.get("overidentification_p", np.nan),
    }


def measure(part, cells, options):
    folder, rows = studies.RESULTS / "instruments" / part, []
    folder.mkdir(parents=True, exist_ok=True)
    for name, (design, own) in cells.items():
        file = folder / f"{name}.json"
        runs = json.loads(file.read_text()) if file.exists() else []
        runs += [figures(seed, design, own) for seed in range(len(runs), options.replications)]
        file.write_text(json.dumps(runs))
        table = pd.DataFrame(runs[: options.replications])
        tested = table["j"].dropna()
        rows.append(
            {
                "design": name,
                "coverage, %": studies.with_error(100 * ~table["missed"], 1),
                "median bias": f"{table['error'].median():.3f}",
                "median width": f"{table['width'].median():.2f}",
                "no estimate": f"{table['error'].isna().mean():.0%}",
                "J rejects": f"{(tested < 0.05).mean():.0%}" if len(tested) else "",
            }
        )
    studies.show(f"95% intervals with {part} instruments", rows)


def many(options):
    """200 controls and 100 instruments, on 100 clusters of 5 rows."""
    cells = {
        "Three matter": ({"strength": 0.5}, {}),
        "Three matter, pooled": ({"strength": 0.5}, {"cluster": "cluster"}),
        "Three matter little": ({"strength": 0.2}, {}),
        "None matters": ({"strength": 0.0}, {}),
    }
    measure("many", cells, options)


def few(options):
    """Ten controls and three instruments, which are all used."""
    small = {"controls": 10, "instruments": 3}
    cells = {
        f"{name}, {m} clusters{', ' + errors if errors != 'auto' else ''}": (
            small | {"strength": strength, "m": m, "size": 500 // m},
            {"cluster": "cluster", "errors": errors},
        )
        for name, strength, m, errors in [
            ("Irrelevant", 0.0, 100, "auto"),
            ("F about 10", 0.17, 100, "auto"),
            *(("Strong", 0.5, 20, errors) for errors in ("auto", "jackknife", "wild")),
        ]
    }
    measure("few", cells, options)


if __name__ == "__main__":
    studies.main(__doc__, {"many": many, "few": few}, replications=400)
