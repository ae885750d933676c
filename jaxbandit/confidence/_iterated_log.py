"""ln(1 + ln N) from a table. Two logarithms in a row would take a quarter of a UCB pull."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

_LOW_BITS = 18  # of a float32's 23, which leaves 32 rows to each power of two
_ONE = 127 << 23  # the bits of 1.0
_ROWS = 64 << (23 - _LOW_BITS)


def _taylor_series() -> NDArray[np.float32]:
    """[rows, 4] cubics in the low bits of N, each around the least N of its row."""
    least = (_ONE + (np.arange(_ROWS, dtype=np.int32) << _LOW_BITS)).view(np.float32)
    step, a = np.spacing(least) / least.astype(float), 1 / (1 + np.log(least.astype(float)))
    terms = -np.log(a), a, -(a + a**2) / 2, a / 3 + a**2 / 2 + a**3 / 3
    return np.stack([term * step**power for power, term in enumerate(terms)], 1).astype(np.float32)


_SERIES = _taylor_series()


def iterated_log(count: Array) -> Array:
    """ln(1 + ln `count`) to float32 precision, for a whole float32 `count` from 1 to 2⁶⁴."""
    return lax.platform_dependent(count, tpu=lambda x: jnp.log1p(jnp.log(x)), default=_looked_up)


def _looked_up(count: Array) -> Array:
    """A TPU does without this, as its gathers are slow and its logarithms are not."""
    bits = lax.bitcast_convert_type(count, jnp.int32)
    row = (bits - _ONE) >> _LOW_BITS
    unchecked: Any = {"mode": "clip", "wrap_negative_indices": False}
    if count.ndim:  # a TPU would pad a last dimension of 4 to 128
        c = [jnp.asarray(column).at[row].get(**unchecked) for column in _SERIES.T]
    else:
        c = list(jnp.asarray(_SERIES).at[row].get(**unchecked))
    x = (bits & ((1 << _LOW_BITS) - 1)).astype(jnp.float32)
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]))
