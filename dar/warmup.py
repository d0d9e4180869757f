"""`python -m dar.warmup` compiles every kernel, for container images and shared clusters."""

import time
import warnings

import numpy as np
from scipy import sparse

import dar


def main() -> None:
    started, rng = time.perf_counter(), np.random.default_rng(0)
    X = rng.normal(size=(300, 400))
    predictor = X[:, :150].sum(axis=1) / 8
    y = predictor + rng.normal(size=len(X))
    outcomes = {
        "gaussian": y,
        "binomial": y > 0,
        "cox": np.column_stack([rng.exponential(np.exp(-predictor)), np.ones(len(y))]),
    }
    for family, outcome in outcomes.items():
        for penalty in ("lasso", "mcp"):
            dar.fit(
                X[:, :150], outcome, family=family, penalty=penalty, k="cov", lambda2=0.01, cv=3
            )
    dar.fit(X[:, :20], y, blocks=np.arange(20) // 5, cv=3)
    dar.select(X[:, :20], y)
    clusters = np.arange(len(y)) // 6
    dar.fit(X[:, :5], y > 0, family="binomial", cv=3, absorb=clusters)
    dar.fit(X[:, :5], y > 0, family="binomial", cv=3, random=clusters)
    dar.fit(X[:100], y[:100], k="cov", lambda2=0.01, cv=3)
    counts = sparse.random(9000, 800, 0.02, random_state=rng).tocsc()
    dar.fit(counts, rng.normal(size=9000), lambda1=[0.1, 1e-3], cv=3)
    dar.fit(counts[:, :40], rng.random(9000) < 0.5, family="binomial", cv=3)
    print(f"dar is compiled. That took {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dar.DarWarning)  # They would be about made-up data.
    main()
