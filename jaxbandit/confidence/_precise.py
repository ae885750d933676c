"""`log1p` and `expm1` whose precision near 0 does not depend on the device.

A divergence between close means is a small difference of such terms, and is then multiplied by the
count. A TPU's own functions are quick approximations. An error of one part in 4,000 in them would
move the evidence by about half a nat after 10⁵ pulls, so there a series is summed instead. Beyond
the series' reach the terms no longer cancel, and the device's own function is good enough.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

_REACH = 0.4  # up to which the series are right to float32 precision


def log1p(x: Array) -> Array:
    return lax.platform_dependent(x, tpu=_log1p_by_series, default=jnp.log1p)


def expm1(x: Array) -> Array:
    return lax.platform_dependent(x, tpu=_expm1_by_series, default=jnp.expm1)


def _log1p_by_series(x: Array) -> Array:
    """ln(1 + x) = 2 (s + s³/3 + s⁵/5 + ...), where s = x / (2 + x)."""
    s = x / (2 + x)
    series = s * _polynomial([2 / power for power in (1, 3, 5, 7, 9)], s * s)
    return jnp.where(jnp.abs(x) < _REACH, series, jnp.log1p(x))


def _expm1_by_series(x: Array) -> Array:
    series = x * _polynomial([1 / math.factorial(power) for power in range(1, 8)], x)
    return jnp.where(jnp.abs(x) < _REACH, series, jnp.expm1(x))


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """By Horner's rule. The constant comes first."""
    total = coefficients[-1] * x
    for coefficient in reversed(coefficients[1:-1]):
        total = (total + coefficient) * x
    return total + coefficients[0]
