"""Counts and sums of rewards, packed into one int32 row an arm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit._core.rows import put, take


class Tally(NamedTuple):
    count: Array  # type: ignore[assignment]  # [...] int32
    mean: Array  # [...] float32; 0 before the first pull


def empty(size: int) -> Array:
    """[size, 3] rows of the count, the sum and the rounding error of that sum."""
    return jnp.zeros((size, 3), jnp.int32)


def unpack(rows: Array) -> Tally:
    count = rows[..., 0]
    total = lax.bitcast_convert_type(rows[..., 1], jnp.float32)
    return Tally(count, total / jnp.maximum(count, 1).astype(jnp.float32))


def read(table: Array, index: Array) -> Tally:
    return unpack(take(table, index))


def add(table: Array, index: Array, reward: Array, counted: Array | bool = True) -> Array:
    """Add a reward by compensated summation. `read` the *returned* table, or XLA copies it."""
    row = take(table, index)
    total, error = lax.bitcast_convert_type(row[1:], jnp.float32)
    term = reward - error
    grown = total + term
    floats = lax.bitcast_convert_type(jnp.stack([grown, (grown - total) - term]), jnp.int32)
    return put(table, index, jnp.where(counted, jnp.concatenate([row[:1] + 1, floats]), row))
