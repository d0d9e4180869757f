"""The default learner of double machine learning: a lasso, with any curves that the data show."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from dar.arrays import Floats, Ints, Matrix
from dar.design.build import build_model
from dar.design.options import read_model, read_path_options
from dar.design.units import Units
from dar.estimators.penalized.folds import make_folds
from dar.estimators.penalized.tune import chosen, tune
from dar.inference.forward import forward_selection, orthonormal, residuals
from dar.inputs.dataset import RawData
from dar.moments import dense, mean_and_spread
from dar.results.fit import Fit, make_fit

_FOLDS = 5
# Curves are sought among so many columns, in rounds that each try a few curves and products.
_COLUMNS, _ROUNDS, _CURVES, _PRODUCTS = 200, 10, 4, 20
_QUANTILES = np.linspace(0.02, 0.98, 25)
# A curve has passed a test, so it gets little penalty: just enough to keep a logit finite.
_CURVE_PENALTY = 0.2
Within = Callable[[Matrix], Matrix]


def curved_lasso(
    X: Matrix, target: Floats, weights: Floats, units: Units, within: Within, seed: int
) -> Floats:
    """Two predictions of every row, without curves and with, learned from the rows with weight.

    `within` takes any fixed effects out of columns, and the target has none. Where no curve or
    product stands out from noise in its residuals, both are the cross-validated lasso's.
    """
    train, columns, clusters = np.flatnonzero(weights), within(X), units.codes
    is_binary = bool(np.isin(target, (0, 1)).all())
    carriers = [target[train] == value for value in (0, 1)] if is_binary else [slice(None)]
    if (count := min(len(np.unique(clusters[train][each])) for each in carriers)) < 3:
        return np.full((2, len(target)), np.average(target, weights=weights))

    def lasso(columns: Matrix, factors: Floats | None = None) -> Fit:
        family = "binomial" if is_binary else "gaussian"
        options = read_model(
            family=family, penalty_factor=factors, weight_type="sampling", random_state=seed
        )
        path = read_path_options(options, None, None, None, n_jobs=None, progress=False)
        cv = min(count, _FOLDS)
        tuning = path._replace(tune="cv", cv=cv)
        groups = clusters[train] if units.are_clusters else None
        raw = RawData(columns[train], target[train], groups, weights[train])
        model = build_model(raw, options, paths=1 + cv)[0]
        return make_fit(chosen(tune(model, tuning, partial(make_folds, cv, model, None)), "min"))

    first = lasso(columns)
    mean = np.asarray(first.predict(columns))
    variance = np.maximum(mean * (1 - mean), 0.01) if is_binary else 1.0
    given = np.vstack([np.ones(len(mean)), dense(columns[:, np.flatnonzero(first.coef)]).T])
    working = weights * variance / np.sum(weights * variance)
    curves = _curves(X, (target - mean) / variance, given, working, units, within)
    if not len(curves):
        return np.array([mean, mean])
    factors = np.append(np.ones(X.shape[1]), np.full(len(curves), _CURVE_PENALTY))
    columns = beside(columns, curves.T)
    return np.array([mean, lasso(columns, factors).predict(columns)])


def beside(X: Matrix, more: Matrix) -> Matrix:
    return sparse.hstack([X, more], "csr") if sparse.issparse(X) else np.hstack([X, dense(more)])


def _curves(
    X: Matrix, rest: Floats, given: Floats, weights: Floats, units: Units, within: Within
) -> Floats:
    """The spline terms, steps and products that predict `rest` beside `given`, as rows."""
    Z, found = _promising(X, weights * rest, weights), np.empty((0, len(rest)))
    knots = [np.unique(np.quantile(z[weights > 0], _QUANTILES, method="lower")) for z in Z]
    bins = [np.searchsorted(own, z) for own, z in zip(knots, Z, strict=True)]
    curvable = [j for j, z in enumerate(Z) if ((z > z.min()) & (z < z.max())).any()]
    sizes = np.sqrt(Z**2 * weights @ (Z**2).T + 1e-9)
    # Bonferroni's 5% over all the terms that could be tried.
    threshold = ndtri(0.025 / (len(Z) ** 2 / 2 + 2 * len(_QUANTILES) * len(curvable) + 100)) ** 2
    select = partial(
        forward_selection, weights=weights, units=units, rows=float(np.sum(weights > 0))
    )
    for _ in range(_ROUNDS if len(Z) else 0):
        rest = residuals(rest, orthonormal(np.vstack([given, found]), weights), weights)
        bent = sorted(curvable, key=lambda j: -_binned_gain(bins[j], rest, weights))[:_CURVES]
        strengths = np.triu(np.abs(Z * (weights * rest) @ Z.T) / sizes)
        first, second = np.divmod(np.argsort(-strengths, axis=None)[:_PRODUCTS], len(Z))
        shapes = [(j, term) for j in bent for term in _shapes(Z[j], knots[j])]
        owners = np.array([j for j, _ in shapes] + first.tolist())
        terms = within(np.vstack([*(term for _, term in shapes), Z[first] * Z[second]]).T).T
        known = np.vstack([given, found, within(Z[np.union1d(owners, second)].T).T])
        if not (new := select(terms, rest, known, threshold=threshold)):
            break
        # Once a column is known to bend, its other terms need only be significant by themselves.
        more = terms[: len(shapes)][np.isin(owners[: len(shapes)], owners[new])]
        more = more[select(more, rest, np.vstack([known, terms[new]]), threshold=4)]
        found = np.vstack([found, terms[new], more, within(Z[np.unique(owners[new])].T).T])
    return found


def _promising(X: Matrix, scores: Floats, weights: Floats) -> Floats:
    """Standardized columns, as rows. Of many, those whose values or squares follow the scores."""
    mean, spread = mean_and_spread(X, weights)
    kept, scores = np.flatnonzero(spread > 0), scores - weights * scores.sum()
    slopes = scores @ X
    bends = np.abs(scores @ (X * X) - 2 * mean * slopes)[kept] / spread[kept] ** 2
    kept = kept[np.argsort(-bends - np.abs(slopes[kept]) / spread[kept])[:_COLUMNS]]
    Z = (dense(X[:, kept]) - mean[kept]) / spread[kept]
    # A curve says nothing far beyond the rows that it was learned from, so there it is held level.
    low, high = Z[weights > 0].min(axis=0), Z[weights > 0].max(axis=0)
    return Z.clip(low - (high - low) / 4, high + (high - low) / 4).T


def _binned_gain(bins: Ints, rest: Floats, weights: Floats) -> float:
    """The sum of squares that the bins' means explain, less what chance would give."""
    totals = np.bincount(bins, weights) + 1e-300
    chance = np.bincount(bins, (weights * rest) ** 2)
    return float(((np.bincount(bins, weights * rest) ** 2 - chance) / totals).sum())


def _shapes(z: Floats, knots: Floats) -> Iterator[Floats]:
    yield z**2
    for knot in knots:
        yield 1.0 * (z > knot)
    for knot in knots[::3]:
        yield np.maximum(z - knot, 0)
    for knot in knots[3:-3:3]:  # In the tails these would extrapolate wildly.
        yield np.maximum(z - knot, 0) ** 2
        yield np.maximum(knot - z, 0) ** 2
