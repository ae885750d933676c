"""The 16 bets over which every e-value is a mixture."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The bets λσ, each best for an effect of that many σ. They run from 4 to 0.0005, closest together
# among strong effects. Their weights are a half-normal density of scale 2 times their spacing.
_STEPS = np.arange(16)
EFFECTS = (4 * np.exp(-0.3 * _STEPS - 0.02 * _STEPS**2)).astype(np.float32)
_WEIGHTS = np.exp(-(EFFECTS**2) / 8) * EFFECTS * (0.3 + 0.04 * _STEPS)
LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()).astype(np.float32)
NORMAL_COSTS = EFFECTS**2 / 2
_EXP2_SERIES: Any = [math.log(2) ** k / math.factorial(k) for k in range(6, -1, -1)]


def log_mixture(excess: Array, count: Array, costs: Any = NORMAL_COSTS) -> Array:
    """The log e-value of `count` rewards whose sum passes the threshold's by `excess` σ."""
    return log_sum(EFFECTS * excess + (LOG_WEIGHTS - count * costs))


def log_sum(terms: Array) -> Array:
    top = _pairwise(lambda a, b: jnp.where(a > b, a, b), terms)
    return top + jnp.log(_pairwise(jnp.add, exp(terms - top)))


def exp(x: Array) -> Array:
    """e^x for x ≤ 0, to float32 precision. Unlike `jnp.exp`, a CPU kernel takes it 8 at a time."""
    twos = jnp.maximum(x, -80) * math.log2(math.e)
    whole = jnp.floor(twos + 0.5)
    rest = twos - whole
    odd, even = (
        functools.reduce(lambda total, term: total * rest**2 + term, terms)
        for terms in (_EXP2_SERIES[1::2], _EXP2_SERIES[::2])
    )
    series = even + rest * odd  # two short chains, which overlap
    return series * lax.bitcast_convert_type((whole.astype(jnp.int32) + 127) << 23, jnp.float32)


def _pairwise(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """Reduce by halves, whose steps overlap, where XLA would take one term after another."""
    while len(terms) > 1:
        terms = combine(*jnp.split(terms, 2))
    return terms[0]
