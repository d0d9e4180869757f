"""An exponential that the compiler can vectorize. The C library's takes one number at a time."""

import math

import numpy as np

from dar.kernels.jit import formula

_LOG_2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
# Beyond these, exp(x) is taken for 0 and for infinity.
_LEAST, _MOST = -708.0, 709.0


@formula
def exp(x: float) -> float:
    """2ᵏ·exp(r) for a small r. It is as exact as a change of x in its last digit allows."""
    inside = (x > _LEAST) & (x < _MOST)
    k = np.rint(x * (1 / _LOG_2)) if inside else 0.0
    r, series = x - k * _LOG_2, 0.0
    for term in _TAYLOR:
        series = series * r + term
    power_of_two = np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)
    return series * power_of_two if inside else 0.0 if x < 0.0 else x * np.inf
