"""Checks of the arguments that are single values."""

import math
from numbers import Integral, Real

import numpy as np

from dar.errors import InputError, suggestion
from dar.inputs.types import Seed


def read_seed(random_state: Seed) -> int:
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if not isinstance(random_state, Integral) or not 0 <= int(random_state) < 2**32:
        raise InputError(f"random_state must be a whole number below 2**32, not {random_state!r}.")
    return int(random_state)


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not np.isscalar(value) or value not in choices:
        raise InputError(f"{name}={value!r} is unknown. {suggestion(value, choices)}")


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_number(name: str, value: object) -> float:
    """The option as a float, or a `dar.InputError` unless it is finite and not negative.

    Examples
    --------
    >>> dar.toolkit.check_number("width", 2)
    2.0
    """
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of 0 or more, not {value!r}.")
    return float(value)


def check_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_count(name: str, value: object, least: int = 1) -> int:
    """The option as an int, or a `dar.InputError` unless it is whole and at least `least`.

    Examples
    --------
    >>> dar.toolkit.check_count("knots", 3, least=2)
    3
    """
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)
