"""From the arguments `family` and `penalty` to checked objects."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dar import families, penalties
from dar.errors import InputError, PluginError
from dar.inputs.types import FamilyLike, PenaltyLike
from dar.registry import built_in
from dar.registry.lookup import find

Made = TypeVar("Made")


def read_family(family: FamilyLike) -> families.BaseFamily:
    given = family
    if isinstance(family, str):
        given = _named("family", family, built_in.dar_families().get(family))
    elif isinstance(family, type):
        raise InputError(f"family is the class {family.__name__}. Pass {family.__name__}().")
    if isinstance(given, families.BaseFamily):
        return given
    raise InputError(f"family must be a name, or derive from dar.families.Family, not {given!r}.")


def read_penalty(argument: str, penalty: PenaltyLike) -> penalties.Penalty:
    if isinstance(penalty, type):
        raise InputError(f"{argument} is the class {penalty.__name__}. Pass {penalty.__name__}().")
    if isinstance(penalty, str):
        if penalty == "ridge":
            raise InputError(
                'penalty="ridge" is for nuisance_penalty. For a ridge on β, use k="identity".'
            )
        penalty = _named("penalty", penalty, built_in.dar_penalties().get(penalty))
    if not isinstance(penalty, penalties.Penalty):
        raise InputError(
            f"{argument} must be a name, or derive from dar.penalties.Penalty, not {penalty!r}."
        )
    if type(penalty).__module__ != penalties.__name__ and (fault := penalty_fault(penalty)):
        raise InputError(f"{argument}: {fault}")
    return penalty


def penalty_fault(penalty: penalties.Penalty) -> str | None:
    """The first way in which a penalty breaks its contract, on a grid of sizes and strengths."""
    sizes = np.append(0.0, np.geomspace(1e-3, 30, 60))
    for strength in np.outer([0.03, 1.0], np.ones(len(sizes))):
        value, slope = penalty.value(sizes, strength), penalty.derivative(sizes, strength)
        if not all(np.shape(v) == sizes.shape and np.isfinite(v).all() for v in (value, slope)):
            return "value and derivative must each return one finite number per size."
        if abs(value[0]) > 1e-12:
            return "value(0, strength) must be 0."
        if slope[0] < strength[0] * (1 - 1e-9):
            return "derivative(0, strength) must be strength. Divide the penalty by its slope at 0."
        if slope.min() < 0 or np.diff(slope).max() > 1e-12:
            return (
                "derivative must never rise or be negative. For a convex part, such as a ridge, "
                "use k."
            )
        ends = (penalty.value(sizes * (1 + step), strength) for step in (1e-6, -1e-6))
        differences = np.subtract(*ends)[1:] / (2e-6 * sizes[1:])
        if np.abs(differences - slope[1:]).max() > 1e-4 * slope[0]:
            return "derivative(size, strength) is not the derivative of value(size, strength)."
    return None


def _named(kind: str, name: str, own: Callable[[], Made] | None) -> Made:
    """A built-in name keeps its meaning, and costs no search for plugins."""
    offered = own or find(kind, name).value
    try:
        return offered() if callable(offered) else offered
    except TypeError as error:
        raise PluginError(f"{kind}={name!r} cannot be made by name: {error}") from error
