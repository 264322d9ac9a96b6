"""exp and log in plain arithmetic, so that a loop over areas takes several at a time.

Numba calls the C library for each number, which was most of a Logistic-Normal model's time. These
agree with it to about two units in the last place.
"""

from functools import partial
from math import factorial

import numpy as np

from hbsae.samplers.compiling import small

# Unlike the other kernels, these rely on the order of their sums.
_in_order = partial(small, fastmath={"contract"})

LARGEST_EXPONENT = 600.0
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding it leaves a rounded integer in the lowest bits
_LOG_2 = float(np.log(2))
_LOG_2_HIGH = float(np.float32(_LOG_2))  # short enough for its multiples to be exact
_LOG_2_LOW = (_LOG_2 - _LOG_2_HIGH) + 2.3190468138462996e-17  # with what a double cannot hold
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
# Both series, from the highest power down.
_EXP_SERIES = np.array([1 / factorial(power) for power in range(13, -1, -1)])
_ARTANH_SERIES = 1 / np.arange(21.0, 0, -2)


@_in_order
def exp(x: float) -> float:
    """Return exp(x) as 2ⁿ exp(r) with |r| ≤ ½ log 2. x is held within ± `LARGEST_EXPONENT`."""
    x = LARGEST_EXPONENT if x > LARGEST_EXPONENT else x
    x = -LARGEST_EXPONENT if x < -LARGEST_EXPONENT else x
    shifted = x * (1 / _LOG_2) + _ROUNDER
    n = shifted - _ROUNDER
    r = (x - n * _LOG_2_HIGH) - n * _LOG_2_LOW
    series = 0.0
    for power in range(len(_EXP_SERIES)):
        series = series * r + _EXP_SERIES[power]
    bits = (np.float64(shifted).view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS
    return series * np.int64(bits).view(np.float64)


@_in_order
def log(x: float) -> float:
    """Return log x = n log 2 + 2 artanh((m − 1) / (m + 1)), for x = 2ⁿ m > 1e-300, m near 1."""
    bits = np.float64(x).view(np.int64)
    n = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    m = np.int64(bits - (n << _MANTISSA_BITS)).view(np.float64)
    s = (m - 1) / (m + 1)
    series = 0.0
    for power in range(len(_ARTANH_SERIES)):
        series = series * (s * s) + _ARTANH_SERIES[power]
    return np.int32(n) * _LOG_2 + 2 * s * series if x < np.inf else x
