"""dar's rivals. Each gets the data, and either estimates β or gives intervals for some terms.

Those that know nothing of clusters get demeaned data, as a careful user would give them. The
three that have no maintained Python package are written here from their papers.
"""

import subprocess
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn.linear_model import Lasso, LassoCV, lasso_path
from sklearn.model_selection import GroupKFold
from threadpoolctl import threadpool_limits

# One R process serves all fits. It reads a file's name, and answers with a line of numbers.
_LMER = """
suppressMessages(library(lme4))
input <- file("stdin", "r")
while (length(name <- readLines(input, 1))) {
  d <- read.csv(name)
  seconds <- system.time(m <- suppressMessages(lmer(y ~ . - g + (1 | g), d)), FALSE)[["elapsed"]]
  cat(t(cbind(coef(summary(m))[-1, 1:2], seconds)), "\\n")
  flush(stdout())
}
"""
# It answers with its time, then each column's probability, mean and set.
_SUSIE = """
suppressMessages(library(susieR))
input <- file("stdin", "r")
while (length(name <- readLines(input, 1))) {
  v <- readBin(name, "double", file.size(name) / 8)
  d <- matrix(v[-1], v[1])
  X <- d[, -1]
  seconds <- system.time(m <- suppressMessages(susie(X, d[, 1], coverage = 0.9)))[["user.self"]]
  set <- numeric(ncol(X))
  for (k in rev(seq_along(m$sets$cs))) set[m$sets$cs[[k]]] <- k
  cat(seconds, m$pip, coef(m)[-1], set, "\\n")
  flush(stdout())
}
"""


def timed(method, *arguments):
    """A method that runs in another process returns its own time too."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        started = time.process_time()
        found = method(*arguments)
    return found if isinstance(found, tuple) else (found, time.process_time() - started)


def demeaned(data):
    table = data.X.assign(y=data.y)
    values = (table - table.groupby(data.groups).transform("mean")).to_numpy()
    return values[:, :-1], values[:, -1]


def refit(X, y, chosen):
    coef = np.zeros(X.shape[1])
    coef[chosen] = np.linalg.lstsq(X[:, chosen], y, rcond=None)[0]
    return coef


def relaxed_lasso(X, y, groups):
    """Least squares on each selected set, tuned by ten folds of clusters and the 1-SE rule."""
    Z = X / np.maximum(X.std(axis=0), 1e-12)
    # The grid ends well below the level at which noise begins to enter.
    noise = np.std(y - Z @ refit(Z, y, plug_in_selection(Z, y, groups)))
    lowest = 0.4 * noise * np.sqrt(2 * np.log(Z.shape[1]) / len(y))
    grid = np.geomspace(max(np.abs(y @ Z).max() / len(y), 2 * lowest), lowest, 30)

    def refits(rows):
        own, outcome = Z[rows], y[rows]
        path = lasso_path(own, outcome, alphas=grid, precompute=False, tol=1e-3)[1].T
        used = np.flatnonzero(path.any(axis=0))
        gram, products = own[:, used].T @ own[:, used], outcome @ own[:, used]
        for coef in path:
            chosen = np.flatnonzero(coef[used])
            block = gram[np.ix_(chosen, chosen)] + 1e-8 * np.eye(len(chosen))
            coef[used[chosen]] = np.linalg.solve(block, products[chosen])
        return path

    folds = GroupKFold(10, shuffle=True, random_state=0).split(X, y, groups)
    errors = np.array([((y[b] - refits(a) @ Z[b].T) ** 2).mean(axis=1) for a, b in folds])
    score, best = errors.mean(axis=0), errors.mean(axis=0).argmin()
    place = np.argmax(score <= score[best] + stats.sem(errors[:, best]))
    return refit(X, y, np.flatnonzero(refits(slice(None))[place]))


def demeaned_lasso(data):
    return relaxed_lasso(*demeaned(data), data.groups)


def trim_lasso(data):
    """Singular values are capped at their median (Ćevid, Bühlmann and Meinshausen, 2020)."""
    X, y = (data.X - data.X.mean()).to_numpy(), np.asarray(data.y - data.y.mean())
    left, values, _ = np.linalg.svd(X / X.std(axis=0), full_matrices=False)
    removed = left * (1 - np.minimum(np.median(values) / np.maximum(values, 1e-12), 1))
    return relaxed_lasso(X - removed @ (left.T @ X), y - removed @ (left.T @ y), data.groups)


def cluster_sums(values, groups):
    codes = pd.factorize(groups)[0]
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values


def plug_in_selection(X, y, groups):
    """The cluster lasso of Belloni, Chernozhukov, Hansen and Kozbur (2016)."""
    (n, p), chosen = X.shape, np.argsort(-np.abs(y @ X) / np.linalg.norm(X, axis=0))[:5]
    penalty = 1.1 * stats.norm.isf(0.1 / np.log(max(n, p)) / (2 * p)) / np.sqrt(n)
    for _ in range(15):
        residual = y - X @ refit(X, y, chosen)
        loadings = np.linalg.norm(cluster_sums(X * residual[:, None], groups), axis=0) / np.sqrt(n)
        lasso = Lasso(penalty, fit_intercept=False).fit(X / np.maximum(loadings, 1e-12), y)
        if set(chosen) == set(chosen := np.flatnonzero(lasso.coef_)):
            break
    return chosen


def plug_in_lasso(data):
    X, y = demeaned(data)
    return refit(X, y, plug_in_selection(X, y, data.groups))


def double_selection(data, terms):
    (X, y), rows, count = demeaned(data), [], len(pd.unique(data.groups))
    for place in data.X.columns.get_indexer(terms):
        term, others = X[:, place], np.delete(X, place, axis=1)
        chosen = np.union1d(*(plug_in_selection(others, each, data.groups) for each in (y, term)))
        own, outcome = (each - others @ refit(others, each, chosen) for each in (term, y))
        slope = own @ outcome / (own @ own)
        scores = cluster_sums(own * (outcome - slope * own), data.groups)
        error = np.sqrt(scores @ scores * count / (count - 1)) / (own @ own)
        rows.append([slope, *stats.t.interval(0.95, count - 1, slope, error)])
    return np.array(rows)


@cache
def _r_process(script):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(["Rscript", "-e", script], text=True, **pipes)


def _ask_r(script, write):
    with tempfile.TemporaryDirectory() as folder:
        write(file := Path(folder) / "data")
        print(file, file=_r_process(script).stdin, flush=True)
        return np.array(_r_process(script).stdout.readline().split(), float)


def susie(data, demeans=False):
    """The 90% sets, the inclusion probabilities, the posterior means, and R's own time."""
    X, y = demeaned(data) if demeans else (data.X, data.y)
    numbers = _ask_r(_SUSIE, np.append(len(y), np.column_stack([y, X]).T).tofile)
    inclusion, coef, sets = numbers[1:].reshape(3, -1)
    members = [np.flatnonzero(sets == k) for k in np.unique(sets[sets > 0])]
    return members, inclusion, coef, numbers[0]


def susie_leads(data, demeans=False):
    """Least squares on the most probable member of each set."""
    sets, inclusion, _, seconds = susie(data, demeans)
    X, y = demeaned(data) if demeans else ((data.X - data.X.mean()).to_numpy(), data.y)
    return refit(X, y, [each[inclusion[each].argmax()] for each in sets]), seconds


def lmer(data, columns):
    """Estimates, standard errors and R's own time, with a random intercept."""
    table = data.X[columns].assign(y=data.y, g=data.groups)
    numbers = _ask_r(_LMER, partial(table.to_csv, index=False))
    return pd.DataFrame(numbers.reshape(-1, 3), columns, ["coef", "error", "time"])


def oracle_coefficients(data):
    found = lmer(data, data.support)
    return found["coef"].reindex(data.X.columns, fill_value=0).to_numpy(), found["time"].iloc[0]


def oracle_intervals(data, terms):
    found = lmer(data, list(dict.fromkeys([*terms, *data.support]))).loc[terms]
    ends = stats.norm.interval(0.95, found["coef"], found["error"])
    return np.column_stack([found["coef"], *ends]), found["time"].iloc[0]


def fixed_effects(data, terms):
    """pyfixest with every covariate, and errors clustered by the absorbed factor."""
    import pyfixest

    table, formula = data.X.assign(y=data.y, g=data.groups), f"y ~ {' + '.join(data.X)} | g"
    with warnings.catch_warnings(action="ignore"):
        found = pyfixest.feols(formula, table, vcov={"CRV1": "g"}).tidy()
    return found.loc[terms, ["Estimate", "2.5%", "97.5%"]].to_numpy()


def double_ml(data, terms):
    """DoubleML's partially linear model, with cross-validated lassos in folds of clusters."""
    import doubleml

    X, y = demeaned(data)
    scale = pd.Series(X.std(axis=0), data.X.columns)
    table = pd.DataFrame(X / scale.to_numpy(), columns=data.X.columns).assign(y=y, g=data.groups)
    lasso = LassoCV(alphas=15, eps=0.02, cv=3, precompute=False)
    np.random.seed(0)  # noqa: NPY002 - DoubleML draws its folds from the global generator.
    given = doubleml.DoubleMLData(table, "y", terms, cluster_cols="g")
    found = doubleml.DoubleMLPLR(given, lasso, lasso).fit()
    return np.column_stack([found.coef, found.confint()]) / scale[terms].to_numpy()[:, None]


def desparsified_lasso(data, terms):
    """hidimstat estimates all terms at once. Demeaning would leave its rows dependent, so each
    cluster's rows are replaced by their Helmert contrasts."""
    from hidimstat import DesparsifiedLasso
    from scipy.linalg import helmert

    table = data.X.assign(y=data.y).groupby(data.groups)
    values = np.vstack([helmert(len(own)) @ own.to_numpy() for _, own in table if len(own) > 1])
    scale, places = values[:, :-1].std(axis=0), data.X.columns.get_indexer(terms)
    model = DesparsifiedLasso(random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model.fit_importance(values[:, :-1] / scale, values[:, -1])
    found = model.importances_, model.confidence_bound_min_, model.confidence_bound_max_
    return (np.column_stack(found) / scale[:, None])[places]
