"""Rules that accept a bracket's arms by their p-values: Bonferroni and Benjamini-Hochberg.

An arm's *rank* in a bracket of M arms is the least p at which it belongs to s(p), which is
⌈M · p-value / level⌉. A rule keeps a *cutoff*, and arms pass if their rank is within it.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbandit._core.arrays import take
from jaxbandit._core.brackets import BracketPlan
from jaxbandit._core.layouts.base import Layout
from jaxbandit._core.records import Records

_NO_RANK = 2**30


class BracketTest(NamedTuple):
    """The state of the test that follows a pull."""

    scales: Array  # [R] |A_r| over the bracket's level
    bracket: Array  # [] the one being tested
    cutoff: Array  # [] at least the true one, which `refine_cutoff` descends to
    floor: Array  # [] below this, s(p) has gained no arm since the bracket's last test
    ranks: Ranks | None


class Ranks(NamedTuple):
    """How many arms of each bracket have each rank, from which |s(p)| is summed."""

    counts: Records  # of each bracket's ranks, with coarser histograms above them
    total: Array  # [R] arms with a rank of at most the bracket's size
    lowest: Array  # [R] the least rank that an arm has improved to since the bracket's last test


def rank(pvalue: Array, scale: Array) -> Array:
    """The rank, given `scale` = M / level. A lone product rounds alike wherever it is compiled."""
    return jnp.clip(jnp.ceil(pvalue * scale), 1, _NO_RANK).astype(jnp.int32)


def squares(plan: BracketPlan) -> Array:
    """[R] r²."""
    return jnp.asarray((plan.numbers + 1.0) ** 2, jnp.float32)


@dataclasses.dataclass(frozen=True)
class Bonferroni:
    """Accepts p-values of at most δ_r / M, which is rank 1."""

    def level(self, plan: BracketPlan, delta: Array) -> Array:
        """[R] δ_r = δ / r²."""
        return delta / squares(plan)

    def start(self, layout: Layout, plan: BracketPlan, delta: Array) -> BracketTest:
        """The state before any pull."""
        scales = jnp.asarray(plan.sizes, jnp.float32) / self.level(plan, delta)
        return BracketTest(scales, jnp.int32(0), jnp.int32(1), jnp.int32(1), None)

    def update_ranks(
        self, plan: BracketPlan, test: BracketTest, old: Array, new: Array, held: Array
    ) -> BracketTest:
        """Note that an arm's p-value has changed, in the brackets [R] that `held` the arm."""
        return test

    def begin_test(self, plan: BracketPlan, test: BracketTest, bracket: Array) -> BracketTest:
        """Start testing a bracket, from a cutoff that is at least the true one."""
        return test._replace(bracket=bracket)

    def refine_cutoff(self, plan: BracketPlan, test: BracketTest) -> tuple[BracketTest, Array]:
        """The test with a cutoff nearer to the true one, and whether it was already true."""
        return test, jnp.bool_(True)


@dataclasses.dataclass(frozen=True)
class StepUp(Bonferroni):
    """Benjamini-Hochberg: accepts s(p̂), where p̂ is the largest p with |s(p)| ≥ p. It never sorts.

    s(p) is the arms of rank at most p. From any p ≥ p̂, the step p ← |s(p)| descends to p̂ and
    never passes it. For ranks 1, 2, 5, 6 and 9, p goes from 5 to 3 to 2, and stays.

    The ranks are counted in a histogram with several levels, each coarser than the last by the
    width of a row. So a change of rank touches two counters at each level, and |s(p)| is the sum of
    part of one row at each level.
    """

    deflated: bool

    def level(self, plan: BracketPlan, delta: Array) -> Array:
        """[R] δ_r, or δ'_r = δ_r / (6.4 ln(36 / δ_r))."""
        own = super().level(plan, delta)
        return own / (6.4 * jnp.log(36 / own)) if self.deflated else own

    def start(self, layout: Layout, plan: BracketPlan, delta: Array) -> BracketTest:
        counts = Records.of(layout, _histogram(layout, plan).size, jnp.int32(0))
        total, lowest = (jnp.full(plan.count, value, jnp.int32) for value in (0, _NO_RANK))
        return super().start(layout, plan, delta)._replace(ranks=Ranks(counts, total, lowest))

    def update_ranks(
        self, plan: BracketPlan, test: BracketTest, old: Array, new: Array, held: Array
    ) -> BracketTest:
        assert test.ranks is not None
        counts, total, lowest = test.ranks
        shape = _histogram(counts.layout, plan)
        ranks = rank(counts.layout.stack([old, new], 0)[:, None], test.scales)  # [2, R]
        counted = held & (ranks <= plan.sizes)
        change = counted * np.array([[-1], [1]], np.int32)  # [2, R]

        def recount(counts: Records, starts: Array, ranks: Array, change: Array) -> Records:
            shifts = shape.shifts.reshape(-1, *[1] * (ranks.ndim - 1))
            counters = starts + (jnp.where(change == 0, 0, ranks - 1)[:, None] >> shifts)
            return counts.add(counters, jnp.broadcast_to(change[:, None], counters.shape))

        moved = (counted[0] | counted[1]) & (ranks[0] != ranks[1])
        counts = counts.layout.each(moved, recount, counts, shape.starts, ranks, change)
        lowest = jnp.where(held & (ranks[1] < ranks[0]), jnp.minimum(ranks[1], lowest), lowest)
        return test._replace(ranks=Ranks(counts, total + change[0] + change[1], lowest))

    def begin_test(self, plan: BracketPlan, test: BracketTest, bracket: Array) -> BracketTest:
        assert test.ranks is not None
        total, floor = take(test.ranks.total, bracket), take(test.ranks.lowest, bracket)
        ranks = test.ranks._replace(
            lowest=jnp.where(plan.numbers == bracket, _NO_RANK, test.ranks.lowest)
        )
        return BracketTest(test.scales, bracket, jnp.where(total >= floor, total, 0), floor, ranks)

    def refine_cutoff(self, plan: BracketPlan, test: BracketTest) -> tuple[BracketTest, Array]:
        assert test.ranks is not None
        shape = _histogram(test.ranks.counts.layout, plan)
        ends = take(shape.starts.T, test.bracket) + (test.cutoff >> shape.shifts)
        rows = test.ranks.counts.rows(range(1), ends // shape.width, shape.width)[..., 0]
        before = np.arange(shape.width, dtype=np.int32) < (ends % shape.width)[:, None]
        size = jnp.where(before, rows, 0).sum(0, dtype=jnp.int32).sum(dtype=jnp.int32)
        return test._replace(cutoff=jnp.where(size >= test.floor, size, 0)), size >= test.cutoff


class _Histogram(NamedTuple):
    """Where the counters of each level and each bracket lie in one array."""

    width: int  # of a row
    shifts: NDArray[np.int32]  # [levels] a counter of each level covers 2**shift ranks
    starts: NDArray[np.int32]  # [levels, R] the first counter
    size: int


def _histogram(layout: Layout, plan: BracketPlan) -> _Histogram:
    width = layout.counters_a_row
    shifts = np.arange(
        0, int(plan.sizes.max()).bit_length(), width.bit_length() - 1, dtype=np.int32
    )
    sizes = ((plan.sizes >> shifts[:, None]) // width + 1) * width
    starts = sizes.cumsum().reshape(sizes.shape) - sizes
    return _Histogram(width, shifts, starts.astype(np.int32), int(sizes.sum()))
