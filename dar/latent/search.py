"""The search for the packed roots that minimize a deviance."""

from collections.abc import Callable, Sequence

import numpy as np

from dar.arrays import Floats
from dar.latent.terms import EliminatedTerm

_STEP = 1e-4  # Of central differences.


def minimize_deviance(
    deviance: Callable[[Floats], float],
    start: Floats,
    bound: float,
    terms: Sequence[EliminatedTerm],
    with_gradient: Callable[[Floats], tuple[float, Floats]] | None = None,
) -> Floats:
    """By Brent's method for one parameter, and else by L-BFGS-B.

    `with_gradient` returns the deviance and its gradient. Without it, differences are taken.
    """
    from scipy.optimize import minimize, minimize_scalar

    if not len(start):
        return start
    if len(start) == 1:
        best = minimize_scalar(
            lambda x: deviance(np.array([x])), bounds=(0, bound), options={"xatol": 2e-6}
        )
        return np.array([best.x if best.x > 1e-3 else 0.0])

    def by_differences(packed: Floats) -> tuple[float, Floats]:
        steps = _STEP * np.eye(len(packed))
        changes = [deviance(packed + step) - deviance(packed - step) for step in steps]
        return deviance(packed), np.array(changes) / (2 * _STEP)

    # A root of zero is a stationary point by symmetry, so the search starts away from it.
    start = np.where(np.abs(start) < 0.1, 0.1, start)
    origin, scale = deviance(start), _precisions(terms, len(start))

    def objective(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = (with_gradient or by_differences)(scaled / scale)
        return value - origin, gradient / scale

    found = minimize(
        objective,
        start * scale,
        method="L-BFGS-B",
        jac=True,
        bounds=np.outer(scale, [-bound, bound]),
        options={"ftol": 1e-12, "gtol": 1e-5, "maxcor": 30, "maxfun": 100 * len(start)},
    )
    return found.x / scale


def _precisions(terms: Sequence[EliminatedTerm], count: int) -> Floats:
    """Roughly the root of the deviance's curvature in each parameter, which grows with the levels.

    On this scale the first steps have about the right length. A family's θ comes last.
    """
    levels: list[int] = []
    for term in terms:
        if term.is_estimated:
            width = len(term.root)
            own = len(term.columns) if term.levels is None else len(term.levels)
            levels += [own] * (width * (width + 1) // 2)
    return 2 * np.sqrt(levels + [max(levels)] * (count - len(levels)))
