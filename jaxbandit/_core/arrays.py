"""Small array helpers: unchecked indexing, floats as ordered integers, and sets held as bits."""

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
_SIGN = np.int32(-(2**31))


def take(array: ArrayLike, index: Array | int) -> Array:
    """`array[index]`, for an index that is in range and not negative."""
    if np.shape(array)[:1] == (1,) and not jnp.ndim(index):  # no gather, even under vmap
        return jnp.asarray(array)[0]
    if jnp.ndim(index):
        return (
            jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def pick(few: Array | Sequence[Array], index: Array | int) -> Array:
    """`few[index]`, with no gather, which costs an accelerator more than a few selects."""
    if isinstance(index, int):
        return few[index]
    return functools.reduce(
        lambda found, i: jnp.where(index == i, few[i], found), range(1, len(few)), few[0]
    )


def window(array: Array, start: Array | int, size: int) -> Array:
    """`array[start : start + size]`."""
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def put(array: Array, index: Array | int, row: Array) -> Array:
    """`array` with `array[index]` replaced by `row`."""
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def either(first: Array, a: Tree, b: Tree) -> Tree:
    """The pytree `a` if `first` holds, and otherwise `b`."""
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), a, b)


def power_of_two(at_least: int) -> int:
    """The least power of two that is `at_least` this."""
    return 1 << (at_least - 1).bit_length()


def key_of(score: ArrayLike) -> Array:
    """An int32 that orders as the float32 `score` does."""
    bits = lax.bitcast_convert_type(jnp.asarray(score, jnp.float32), jnp.int32)
    return lax.select(bits < 0, _SIGN - bits, bits)


def score_of(key: Array) -> Array:
    """The float32 score that `key_of` turned into `key`."""
    return lax.bitcast_convert_type(lax.select(key < 0, _SIGN - key, key), jnp.float32)


def as_bits(chosen: Array) -> Array:
    """Up to 31 flags as one int32, with the first in its lowest bit."""
    return jnp.where(chosen, 1 << np.arange(len(chosen), dtype=np.int32), 0).sum(dtype=jnp.int32)


def bits_below(count: Array | int) -> Array:
    """The set 0, 1, ..., `count` - 1."""
    return (jnp.int32(1) << count) - 1


def lowest_bit(bits: Array) -> Array:
    """The least member of a set, or -1 if it is empty."""
    return 31 - lax.clz(bits & -bits)
