"""Scores of the hidden confounder: the factors that the proxies share beyond the covariates.

What the covariates contribute to a proxy is noise here. So lassos of the proxies on the covariates
take turns with a factor analysis of what they leave, and each sharpens the other.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from dar.arrays import Floats
from dar.causal.regressions import Regressions
from dar.contract import Design
from dar.design import confounder_scores
from dar.design.confounder_scores import Scores
from dar.design.standardize import measured, standardized_columns
from dar.inputs.types import Names
from dar.toolkit.components import Projection, Standardized

_ROUNDS = 6
_MOST_FACTORS = 3


def summarize(design: Design, *, proxies: Names, baseline: Names) -> Scores:
    places, usable = design.positions(proxies), design.positions(baseline)
    rows, shares = design.weights.sum(), design.weights / design.weights.sum()
    part = measured(design.X, None, design.weights, centre=True)
    columns = standardized_columns([part], len(shares), merge=not sparse.issparse(design.X))
    regressions = Regressions(columns, shares, _ROUNDS * len(places))
    observed = columns.take(places)
    shared = np.zeros_like(observed)
    for _ in range(_ROUNDS if len(places) > 1 else 1):
        fits = [regressions.best_predictor(y, usable, rows) for y in observed - shared]
        left = observed - [columns.combine(*coef) for coef in fits]
        # Dividing by the room that a lasso leaves gives about its leave-one-out residuals.
        room = np.array([[1 - len(coef.support) / rows] for coef in fits])
        factors, shared = _factors(shared + (left - shared) / room, design)
    loadings = np.zeros((columns.width, len(places)))
    loadings[places, np.arange(len(places))] = 1
    loadings -= np.transpose([coef.dense(columns.width) for coef in fits])
    projection = Projection(
        np.array(design.mean), loadings[:-1] / part.scaling.scale[:, None] @ factors
    )
    # The proxies may bend with the confounder, and products of the factors can bend it back.
    return Scores(projection, list(combinations_with_replacement(range(factors.shape[1]), 2)))


def _factors(residuals: Floats, design: Design) -> tuple[Floats, Floats]:
    """The weights of the leading factors, and the part of each residual that they explain."""
    own = Design(residuals.T, weights=design.weights, random_state=design.random_state)
    standardized = Standardized(own)
    values, vectors = (each[..., :_MOST_FACTORS] for each in standardized.leading(None))
    if not len(values):
        return np.zeros((len(residuals), 1)), np.zeros_like(residuals)
    noise = (len(residuals) - values.sum()) / max(len(residuals) - len(values), 1)
    projection = standardized.projection(vectors)
    signal = projection.scores(own.X) * np.maximum(1 - noise / values, 0)
    return projection.loadings / np.sqrt(values), vectors @ signal.T * own.spread[:, None]


MAP = replace(confounder_scores.MAP, summarize=summarize)
