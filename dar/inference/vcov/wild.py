"""The wild cluster bootstrap with the null imposed (Cameron, Gelbach and Miller, 2008).

Outside least squares it resamples the linearized problem. Each draw's t statistic is a ratio of
polynomials in the hypothesized value, so the interval needs no new draws (Roodman et al., 2019).
"""

from collections.abc import Iterable

import numpy as np

from dar.arrays import Floats
from dar.inference.vcov.base import InvertedTest
from dar.inference.vcov.leverage import Clustered

_DRAWS = 9999
_WEBB = np.append(np.sqrt([0.5, 1.0, 1.5]), -np.sqrt([0.5, 1.0, 1.5]))
_STRIP_ENTRIES = 2**21


def wild_test(view: Clustered, contrast: Floats, level: float, seed: int) -> InvertedTest:
    direction, basis, summing = view.direction(contrast), view.basis, view.units.summing
    used, slope = view.units.copies > 0, direction / (direction @ direction)
    # The restricted residuals are the fitted ones plus (estimate − hypothesis) × slope.
    scores = np.array([view.scores(contrast), summing @ (direction * slope)])[:, used]
    fitted = [(summing @ (each[:, None] * basis))[used] for each in (view.residuals, slope)]
    pooled, parts = (summing @ (direction[:, None] * basis))[used], []
    for signs in _signs(int(used.sum()), seed):
        first, second = (
            signs * own - signs @ change @ pooled.T
            for own, change in zip(scores, fitted, strict=True)
        )
        pairs = (first, first), (first, second), (second, second)
        parts.append([*(scores @ signs.T), *((u * v).sum(axis=1) for u, v in pairs)])
    # At a distance d from the estimate, a draw's t² is (constant + d·linear)² / (a + 2db + d²c).
    constant, linear, a, b, c = np.hstack(parts)
    error = float(np.linalg.norm(scores[0]))

    def p_value(distance: float) -> float:
        variances = a + 2 * distance * b + distance**2 * c
        squares = (constant + distance * linear) ** 2 / (variances + 1e-300)
        return float(np.mean(squares > (distance / error) ** 2 * (1 + 1e-9)))

    def end(sign: float) -> float:
        inside, outside = 0.0, sign * error
        while p_value(outside) > 1 - level:
            inside, outside = outside, 1.5 * outside
            if abs(outside) > 1e4 * error:
                return sign * np.inf
        for _ in range(30):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if p_value(middle) > 1 - level else (inside, middle)
        return inside

    estimate, least = float(contrast @ view.equations.coef), 1 / (len(a) + 1)
    return InvertedTest(estimate - end(1.0), estimate - end(-1.0), max(p_value(estimate), least))


def _signs(count: int, seed: int) -> Iterable[Floats]:
    """Webb's six values below 10 units, every pattern of signs up to 13, and then random signs."""
    if count >= 10 and 2**count <= _DRAWS:
        return [2.0 * (np.arange(2**count)[:, None] >> np.arange(count) & 1) - 1]
    rng = np.random.default_rng(seed)
    values = _WEBB if count < 10 else np.array([-1.0, 1.0])
    draws = _DRAWS if count <= 2000 else _DRAWS // 10
    strips = np.array_split(np.arange(draws), min(draws * count // _STRIP_ENTRIES + 1, draws))
    return (rng.choice(values, (len(strip), count)) for strip in strips)
