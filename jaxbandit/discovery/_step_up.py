"""The Benjamini-Hochberg step-up rule of every bracket, kept up to date without sorting.

An arm's *rank* in a bracket of M arms is the least p at which it belongs to s(p), which is
⌈M · p-value / level⌉. The ranks are counted in a histogram with coarser copies above it, so that a
change of rank touches two counters a level, and |s(p)| is the sum of part of one row a level.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxbandit._core.brackets import Layout
from jaxbandit._core.rows import take

_MAX_ROW_BITS = 7


class Ranks(NamedTuple):
    counts: Array  # [rows, width] int32, the levels of each bracket's histogram
    total: Array  # [R] arms with a rank of at most the bracket's size


class _Shape(NamedTuple):
    bits: int  # of the width of a row
    shifts: NDArray[np.int32]  # [levels] a counter of each level covers 2**shift ranks
    first_rows: NDArray[np.int32]  # [R, levels]
    rows: int


def _shape(plan: Layout) -> _Shape:
    needed = int(plan.sizes.max()).bit_length()
    levels = -(-needed // _MAX_ROW_BITS)
    bits = -(-needed // levels)
    shifts = np.arange(levels, dtype=np.int32) * bits
    rows = (plan.sizes[:, None] >> (shifts + bits)) + 1
    first_rows = rows.cumsum().reshape(rows.shape) - rows
    return _Shape(bits, shifts, first_rows.astype(np.int32), int(rows.sum()))


def empty(plan: Layout) -> Ranks:
    shape = _shape(plan)
    return Ranks(
        jnp.zeros((shape.rows, 1 << shape.bits), jnp.int32), jnp.zeros(plan.count, jnp.int32)
    )


def rank(pvalue: Array, scale: Array) -> Array:
    """The rank, given `scale` = M / level. A lone product rounds alike wherever it is compiled."""
    return jnp.clip(jnp.ceil(pvalue * scale), 1, 2**30).astype(jnp.int32)


def move(plan: Layout, ranks: Ranks, old_and_new: Array, held: Array) -> Ranks:
    """Change an arm's rank from row 0 to row 1 of [2, R], in the brackets [R] where it is `held`."""
    shape = _shape(plan)
    counted = held & (old_and_new <= plan.sizes)
    change = jnp.where(counted, np.array([[-1], [1]], np.int32), 0)
    node = jnp.where(counted, old_and_new - 1, 0)[..., None] >> shape.shifts  # [2, R, levels]
    cell = (node + (shape.first_rows << shape.bits)).ravel()
    counts = ranks.counts.ravel().at[cell]
    counts = counts.add(
        jnp.broadcast_to(change[..., None], node.shape).ravel(),
        mode=lax.GatherScatterMode.PROMISE_IN_BOUNDS,
        wrap_negative_indices=False,
    )
    return Ranks(counts.reshape(ranks.counts.shape), ranks.total + change[0] + change[1])


def cutoff(plan: Layout, ranks: Ranks, bracket: Array, floor: Array) -> Array:
    """A bracket's p̂, the largest p with |s(p)| ≥ p; or, if that is below `floor`, a number that is.

    From any p ≥ p̂, the step p ← |s(p)| descends to p̂ and never passes it.
    """
    shape = _shape(plan)
    first_rows = take(jnp.asarray(shape.first_rows), bracket)
    columns = np.arange(1 << shape.bits, dtype=np.int32)

    def step(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        p, size = pair[1], jnp.int32(0)
        for level, shift in enumerate(shape.shifts.tolist()):
            row = take(ranks.counts, first_rows[level] + (p >> (shift + shape.bits)))
            before = columns < (p >> shift) % len(columns)
            size += jnp.where(before, row, 0).sum(dtype=jnp.int32)
        return p, size

    start = take(ranks.total, bracket)
    return lax.while_loop(
        lambda pair: (floor <= pair[1]) & (pair[1] < pair[0]), step, (start + 1, start)
    )[1]
