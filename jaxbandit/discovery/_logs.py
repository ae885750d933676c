"""Sums of numbers that are held as logarithms, written so that a CPU kernel takes them quickly."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_EXP2_SERIES: Any = [math.log(2) ** k / math.factorial(k) for k in range(6, -1, -1)]


def log_sum(terms: Array) -> Array:
    """ln Σ exp(terms), along the first axis, whose length is a power of two."""
    top = pairwise(higher, terms)
    return top + jnp.log(pairwise(jnp.add, exp(terms - top)))


def exp(x: Array) -> Array:
    """e^x for x ≤ 80, to float32 precision. Unlike `jnp.exp`, a CPU kernel takes it 8 at a time."""
    twos = jnp.maximum(x, -80) * math.log2(math.e)
    whole = jnp.floor(twos + 0.5)
    rest = twos - whole
    odd, even = (
        functools.reduce(lambda total, term: total * rest**2 + term, terms)
        for terms in (_EXP2_SERIES[1::2], _EXP2_SERIES[::2])
    )
    series = even + rest * odd  # two short chains, which overlap
    return series * lax.bitcast_convert_type((whole.astype(jnp.int32) + 127) << 23, jnp.float32)


def pairwise(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """Reduce by halves, whose steps overlap, where XLA would take one term after another."""
    while len(terms) > 1:
        terms = combine(*jnp.split(terms, 2))
    return terms[0]


def higher(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)  # `maximum` would also look for NaN
