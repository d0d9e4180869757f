"""How far the treated and the controls resemble each other, by the learned propensities."""

import numpy as np

from dar.arrays import Floats
from dar.errors import warn

# Propensities are kept this far from 0 and 1. A row within five times that has few like it.
_CLIP, _EXTREME = 0.01, 5
# For an arm with a smaller share of the rows, both limits shrink in proportion.
_RARE = 0.1


def overlap(
    a: Floats, expected: Floats, weights: Floats, estimand: str, *, are_repeats: bool
) -> tuple[dict[str, float], str]:
    """The diagnostics and a sentence on them, with a warning if overlap is poor."""
    shares = weights / weights.sum()
    unexplained = shares @ (a - expected) ** 2 / (shares @ (a - shares @ a) ** 2)
    found = {"unexplained_share": unexplained}
    text = f"{unexplained:.0%} of the treatment's variance is unexplained"
    is_poor, advice = unexplained < 0.05, ""
    if is_binary(a):
        copies = np.maximum(weights, 1) if are_repeats else np.ones(len(a))
        found |= _binary_diagnostics(a, expected, weights, copies, of_treated=estimand == "att")
        text = (
            f"propensities from {found['least_propensity']:.2g} to "
            f"{found['greatest_propensity']:.2g}; {found['extreme_share']:.0%} of the "
            f"{'treated rows' if estimand == 'att' else 'rows'} have few like them in the other "
            f"arm, and the controls count as {found['effective_controls']:,.0f}"
        )
        # The partially linear coefficient gives such rows little weight by itself.
        is_poor |= found["extreme_share"] > (0.5 if estimand == "coefficient" else 0.1)
        if estimand == "att":
            counts = copies * (weights > 0)
            is_poor |= found["effective_controls"] < 0.1 * min(counts @ a, counts @ (1 - a))
        else:
            advice = ' estimand="att" needs like controls for the treated alone.'
    if is_poor:
        warn(f"Overlap is poor: {text}. The estimate leans on extrapolation.{advice}")
    return found, text


def clipped(propensity: Floats, a: Floats, weights: Floats) -> Floats:
    low, high = _margins(a, weights)
    return propensity.clip(low, 1 - high)


def _margins(a: Floats, weights: Floats) -> Floats:
    share = np.average(a, weights=weights)
    return _CLIP * np.minimum(np.array([share, 1 - share]) / _RARE, 1)


def is_binary(values: Floats) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def _binary_diagnostics(
    a: Floats, propensity: Floats, weights: Floats, copies: Floats, *, of_treated: bool
) -> dict[str, float]:
    chance, seen = clipped(propensity, a, weights), propensity[weights > 0].clip(0, 1)
    balancing = weights * (1 - a) / (1 - chance)
    low, high = _EXTREME * _margins(a, weights)
    is_extreme = (propensity > 1 - high) | (propensity < low)
    if of_treated:  # Only a treated row with no like control does harm.
        is_extreme, weights, balancing = propensity > 1 - high, weights * a, balancing * chance
    return {
        "least_propensity": seen.min(),
        "greatest_propensity": seen.max(),
        "extreme_share": np.average(is_extreme, weights=weights),
        "effective_controls": balancing.sum() ** 2 / (balancing**2 @ (1 / copies)),  # Kish's.
    }
