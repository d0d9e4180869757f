"""The search for the packed roots that minimize a deviance."""

from collections.abc import Callable, Sequence

import numpy as np

from dar.arrays import Floats
from dar.latent.terms import EliminatedTerm, FactorTerm

_STEP = 1e-4  # Of central differences.
_MOST_STEPS = 100


def minimize_by_scoring(
    deviance: Callable[[Floats], float],
    scores: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    bound: float,
    noise: Floats,
    tolerance: float,
) -> Floats:
    """By Newton's method in variances γ ≥ 0, where `scores` has the gradient and the information.

    A step is taken in 1/(γ + `noise`), which makes it exact for one balanced factor.
    """
    from scipy.optimize import nnls

    packed, value = start, deviance(start)
    for _ in range(_MOST_STEPS):
        ratios = np.sinh(packed) ** 2
        gradient, information = scores(packed)
        unit = ratios + noise
        gradient, least = gradient * unit, -ratios / noise
        values, axes = np.linalg.eigh(information * np.outer(unit, unit))
        roots = np.sqrt(np.maximum(values, 1e-6))
        root = (axes * roots).T
        step = least + nnls(root, -(axes.T @ gradient) / roots - root @ least)[0]
        if (gain := -gradient @ step - np.sum((root @ step) ** 2) / 2) < tolerance / 20:
            break
        length = 0.9 / max(step.max(), 0.9)
        for _ in range(12):
            moved = np.where(length * step > least, unit / (1 - length * step) - noise, 0)
            trial = np.minimum(np.arcsinh(np.sqrt(np.maximum(moved, 0))), bound)
            if (reached := deviance(trial)) < value:
                break
            length /= 3
        else:
            break
        packed, value = trial, reached
        if gain < tolerance:
            break
    return packed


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
            own = len(term.levels if isinstance(term, FactorTerm) else term.columns)
            levels += [own] * (width * (width + 1) // 2)
    return 2 * np.sqrt(levels + [max(levels)] * (count - len(levels)))
