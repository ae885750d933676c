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

from jaxbandit._core.brackets import Layout, for_each
from jaxbandit._core.rows import increment, take, window

_MAX_ROW_BITS = 5  # XLA sums rows of up to 32 in one kernel
_NO_RANK = 2**30


class Ranks(NamedTuple):
    counts: Array  # [rows · width] int32, the levels of each bracket's histogram
    total: Array  # [R] arms with a rank of at most the bracket's size
    lowest: Array  # [R] the least rank that an arm has improved to since the bracket's last test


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
    counts = jnp.zeros(shape.rows << shape.bits, jnp.int32)
    return Ranks(
        counts, jnp.zeros(plan.count, jnp.int32), jnp.full(plan.count, _NO_RANK, jnp.int32)
    )


def rank(pvalue: Array, scale: Array) -> Array:
    """The rank, given `scale` = M / level. A lone product rounds alike wherever it is compiled."""
    return jnp.clip(jnp.ceil(pvalue * scale), 1, _NO_RANK).astype(jnp.int32)


def move(plan: Layout, ranks: Ranks, old_and_new: Array, held: Array) -> Ranks:
    """Change an arm's rank from row 0 to row 1 of [2, R], in the brackets [R] that `held` it."""
    shape = _shape(plan)
    counted = held & (old_and_new <= plan.sizes)
    old, new = old_and_new

    def recount(counts: Array, bracket: Array, wanted: Array) -> Array:
        first_rows = take(shape.first_rows, bracket)
        for rank, within, sign in zip(old_and_new, counted, (-1, 1), strict=True):
            change = sign * (wanted & take(within, bracket)).astype(jnp.int32)
            node = jnp.where(change == 0, 0, take(rank, bracket) - 1)
            for level, shift in enumerate(shape.shifts.tolist()):
                counts = increment(
                    counts, (first_rows[level] << shape.bits) + (node >> shift), change
                )
        return counts

    counts = for_each((counted[0] | counted[1]) & (old != new), recount, ranks.counts)
    lowest = jnp.where(held & (new < old), jnp.minimum(new, ranks.lowest), ranks.lowest)
    return Ranks(counts, ranks.total - counted[0] + counted[1], lowest)


def test(plan: Layout, ranks: Ranks, bracket: Array, least: Array) -> tuple[Ranks, Array]:
    """A bracket's p̂, the largest p with |s(p)| ≥ p; or 0 if it would select no new arm.

    `least` is the least rank of an arm that is not yet selected. From any p ≥ p̂, the step
    p ← |s(p)| descends to p̂ and never passes it. Below `lowest`, s(p) has gained no arm since the
    last test, so the descent ends there.
    """
    shape = _shape(plan)
    first_rows = take(shape.first_rows, bracket)
    columns = np.arange(1 << shape.bits, dtype=np.int32)
    floor = jnp.maximum(least, take(ranks.lowest, bracket))

    def step(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        p, terms = pair[1], jnp.zeros(len(columns), jnp.int32)
        for level, shift in enumerate(shape.shifts.tolist()):
            start = (first_rows[level] + (p >> (shift + shape.bits))) << shape.bits
            row = window(ranks.counts, start, len(columns))
            terms += jnp.where(columns < ((p >> shift) & (len(columns) - 1)), row, 0)
        return p, terms.sum(dtype=jnp.int32)

    start = take(ranks.total, bracket)
    _, p = lax.while_loop(
        lambda pair: (floor <= pair[1]) & (pair[1] < pair[0]), step, (start + 1, start)
    )
    lowest = jnp.where(plan.ranks == bracket, _NO_RANK, ranks.lowest)
    return ranks._replace(lowest=lowest), jnp.where(p >= floor, p, 0)
