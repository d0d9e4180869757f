"""dar's side of speed.py."""

import os

from exchange import serve

import dar


def solve(family, Z, y, lambdas, folds):
    threads = int(os.environ.get("THREADS", 1))
    fit = dar.fit(Z, y, family=family, lambda1=lambdas, cv=folds, standardize=False, n_jobs=threads)
    return fit.path.intercept, fit.path.coef


serve(solve)
