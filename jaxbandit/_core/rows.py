"""Unchecked reads and writes of array rows, for indices that are in range and not negative.

Under vmap they become gathers and scatters. In a batch of one trial they stay plain slices, which
are quicker, and which `engine.kernel` needs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: ArrayLike, index: Array) -> Array:
    """`array[index]`."""
    if jnp.ndim(index):
        return jnp.asarray(array).at[index].get(**_UNCHECKED)
    return window(array, index, 1)[0]


def window(array: ArrayLike, start: Array, size: int) -> Array:
    """`array[start : start + size]`."""
    return _window(size)(jnp.asarray(array), jnp.asarray(start, jnp.int32))


def put(array: Array, index: Array, row: ArrayLike) -> Array:
    """`array` with `row` at one `index`."""
    return _put(array, jnp.asarray(index, jnp.int32), jnp.asarray(row, array.dtype))


def increment(array: Array, index: Array, by: Array | int = 1) -> Array:
    """`array` with more at one `index`."""
    return put(array, index, take(array, index) + by)


def _batchable(sliced: Callable[..., Array], indexed: Callable[..., Array]) -> Any:
    """`sliced(axis, array, index, ...)`, whose vmap over several trials is that of `indexed`."""
    function = jax.custom_batching.custom_vmap(functools.partial(sliced, 0))

    @function.def_vmap
    def in_batch(trials: int, batched: Sequence[bool], *operands: Array) -> tuple[Array, bool]:
        if trials > 1:
            return jax.vmap(indexed, [0 if axis else None for axis in batched])(*operands), True
        array, index, *rest = (x if b else x[None] for x, b in zip(operands, batched, strict=True))
        return sliced(1, array, index[0], *rest), True

    return jax.jit(function, inline=True)  # so that each shape is traced once


@functools.cache
def _window(size: int) -> Any:
    def sliced(axis: int, array: Array, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)

    return _batchable(sliced, functools.partial(sliced, 0))


_put = _batchable(
    lambda axis, array, index, row: lax.dynamic_update_index_in_dim(
        array, row, index, axis, allow_negative_indices=False
    ),
    lambda array, index, row: array.at[index].set(row, **_UNCHECKED),
)
