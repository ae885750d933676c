"""Unchecked reads and writes of array rows. Index clamping costs kernels in the hot loop."""

from jax import Array

_IN_BOUNDS = "promise_in_bounds"


def take(array: Array, index: Array) -> Array:
    """`array[index]`, for indices known to be in range and not negative."""
    return array.at[index].get(mode=_IN_BOUNDS, wrap_negative_indices=False)


def put(array: Array, index: Array, rows: Array) -> Array:
    """`array` with `rows` at `index`, for indices known to be in range and not negative."""
    return array.at[index].set(rows, mode=_IN_BOUNDS, wrap_negative_indices=False)
