"""The layout for a TPU, where padding and changes of an array's layout cost most."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import take, window
from jaxbandit._core.layouts.in_step import InStep

LANES = 128


@dataclasses.dataclass(frozen=True)
class Tpu(InStep):
    """A TPU pads arrays to tiles of 8 × 128. So fields follow each other, as [rows, 128], and only
    whole rows move."""

    counters_a_row = LANES
    remembers_leaders = True

    def row_bits(self, bits: int) -> int:
        return LANES.bit_length() - 1

    def store(self, columns: list[Array]) -> Array:
        padding = 0, -len(columns[0]) % (8 * LANES)
        return jnp.concatenate([jnp.pad(column, padding).reshape(-1, LANES) for column in columns])

    def columns(self, data: Array, fields: int, size: int) -> list[Array]:
        return [field.ravel()[:size] for field in jnp.split(data, fields)]

    def argmin(self, data: Array, fields: int, size: int, of: Callable[..., Array]) -> Array:
        index = jnp.arange(data.size // fields, dtype=jnp.int32).reshape(-1, LANES)
        values = jnp.where(index < size, of(index, jnp.split(data, fields)), jnp.inf)
        row = lax.argmin(values.min(1), 0, jnp.int32)
        lanes = jnp.where(index >> 7 == row, values, jnp.inf).min(0)
        return row * LANES + lax.argmin(lanes, 0, jnp.int32)

    def window(self, data: Array, fields: int, start: Array, size: int) -> list[Array]:
        rows = min(-(-size // LANES) + 1, len(data) // fields)
        first = jnp.minimum(start // LANES, len(data) // fields - rows)
        parts = (window(data, field * len(data) // fields + first, rows) for field in range(fields))
        return [window(part.ravel(), start - first * LANES, size) for part in parts]

    def read(self, data: Array, fields: int, index: Array) -> Array:
        rows = _whole_rows(data, _in_fields(data, fields, range(fields), index >> 7))
        return jnp.where(_lane(index), rows, 0).sum(-1, dtype=jnp.int32)

    def rows(self, data: Array, fields: int, chosen: range, row: Array, width: int) -> Array:
        return jnp.moveaxis(_whole_rows(data, _in_fields(data, fields, chosen, row)), 0, -1)

    def write(self, data: Array, index: Array, words: Array, wanted: Array | None) -> Array:
        fields = words.shape[-1]
        old = _whole_rows(data, _in_fields(data, fields, range(fields), index >> 7))
        return _add_at(data, index, jnp.moveaxis(words, -1, 0)[..., None] - old, wanted)

    def add(self, data: Array, index: Array, amount: Array, wanted: Array | None) -> Array:
        return _add_at(data, index, amount[None, ..., None], wanted)


def _lane(index: Array) -> Array:
    """[..., 128] true in the lane of a row that holds `index`."""
    return np.arange(LANES, dtype=np.int32) == (index & (LANES - 1))[..., None]


def _in_fields(data: Array, fields: int, chosen: range, row: Array) -> Array:
    """[chosen, ...] the row of `data` that is row number `row` of each chosen field."""
    starts = np.array(chosen, np.int32) * np.int32(len(data) // fields)
    return jnp.asarray(starts.reshape(-1, *[1] * jnp.ndim(row)) + row)


def _add_at(data: Array, index: Array, change: Array, wanted: Array | None) -> Array:
    """Write by adding the `change`, so that two writes may share a row."""
    hit = _lane(index) if wanted is None else _lane(index) & wanted[..., None]
    rows = _in_fields(data, len(change), range(len(change)), index >> 7)
    return _add_rows(data, rows, jnp.where(hit, change, 0))


def _batched_as_rows(function: Callable[..., Array]) -> Any:
    """`function(data, rows, ...)`, for which a batch is one array of [trials · rows, 128].

    Given three dimensions, XLA may turn the whole array round to suit one gather.
    """
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def in_batch(trials: int, batched: Sequence[bool], *operands: Array) -> tuple[Array, bool]:
        pairs = zip(operands, batched, strict=True)
        data, rows, *changes = (
            x if own else jnp.broadcast_to(x, (trials, *x.shape)) for x, own in pairs
        )
        rows = jnp.moveaxis(rows, 0, -1) + jnp.arange(trials, dtype=jnp.int32) * data.shape[1]
        result = function(data.reshape(-1, LANES), rows, *(jnp.moveaxis(x, 0, -2) for x in changes))
        return result.reshape(data.shape) if changes else jnp.moveaxis(result, -2, 0), True

    return batchable


_whole_rows = _batched_as_rows(take)
_add_rows = _batched_as_rows(
    lambda data, rows, change: data.at[rows].add(
        change, mode="promise_in_bounds", wrap_negative_indices=False
    )
)
