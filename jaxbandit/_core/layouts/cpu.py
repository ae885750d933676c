"""The layout for one trial inside one CPU kernel, where instructions cost and branches are cheap.

It needs x64, and must not be vmapped.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import as_bits, key_of, lowest_bit, put, score_of, take, window
from jaxbandit._core.layouts.base import Layout, Leader, Ranking, Segment, Tree
from jaxbandit._core.records import STATIC, State
from jaxbandit._jax import materialized

_SLOT_BITS = 29
_LAST_SLOT = 2**_SLOT_BITS - 1
_OFFSET = 2**61  # makes every node the bits of a positive, normal float64
_ZERO = np.int32(0)


@dataclasses.dataclass(frozen=True)
class Cpu(Layout):
    @property
    def stride(self) -> int:
        return 32  # XLA hands longer sums to a library, which a kernel cannot call

    def inverse(self, values: Array, size: int) -> Array:
        found = jnp.full(size, -1, jnp.int32)
        return lax.fori_loop(
            _ZERO, np.int32(len(values)), lambda i, x: put(x, take(values, i), jnp.int32(i)), found
        )

    def read(self, data: Array, fields: int, index: Array) -> Array:
        return materialized(super().read(data, fields, _unsigned(index)))

    def write(self, data: Array, index: Array, words: Array, wanted: Array | None) -> Array:
        rows = words.reshape(-1, words.shape[-1])
        if len(rows) > self.stride:  # So many writes, spelt out, would take long to compile.
            return lax.fori_loop(
                0, len(rows), lambda i, x: put(x, take(index.ravel(), i), take(rows, i)), data
            )
        for at, row in zip(index.ravel(), rows, strict=True):
            data = put(data, _unsigned(at), row)
        return data

    def add(self, data: Array, index: Array, amount: Array, wanted: Array | None) -> Array:
        def one(i: Array, data: Array) -> Array:
            at = take(index.ravel(), i)
            return put(data, at, take(data, at) + take(amount.ravel(), i))

        return lax.fori_loop(0, index.size, one, data)

    def ranking(
        self,
        slots: int,
        bits: int,
        scores: Sequence[Any],
        filled: Callable[[Array], Array],
        segments: Segment | None = None,
    ) -> Ranking:
        tree = Tree(slots, 2, bits // 2 + 1)
        first = tree.first_slots()[:, None]
        return PackedRanking(
            _node(jnp.where(filled(first), jnp.stack(scores), -jnp.inf), first), tree
        )

    def when(self, wanted: Array, work: Callable[[State], State], state: State) -> State:
        return self.repeat(
            lambda x: x[0], lambda x: (jnp.bool_(False), work(x[1])), (wanted, state)
        )[1]

    def each(self, wanted: Array, work: Callable[..., State], state: State, *entries: Any) -> State:
        def one(carried: tuple[Array, State]) -> tuple[Array, State]:
            left, state = carried
            index = lowest_bit(left)
            entry = jax.tree.map(lambda x: take(x.T, index) if jnp.ndim(x) else x, entries)
            return left & (left - 1), work(state, *entry)

        return self.repeat(lambda carried: carried[0] != 0, one, (as_bits(wanted), state))[1]

    def repeat(
        self, needed: Callable[[State], Array], work: Callable[[State], State], state: State
    ) -> State:
        # Without the barrier XLA may hoist the work out of the loop, and so into every step.
        return lax.while_loop(needed, lambda state: work(lax.optimization_barrier(state)), state)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PackedRanking(Ranking):
    """A tournament tree with four nodes to a row, in which one comparison decides a contest.

    A node is 64 bits: the score as an ordered integer, above the complement of the slot. So the
    larger node has the higher score or, in a tie, the lower slot. The bits are compared as float64,
    which lets one vector instruction decide all of a node's scores.
    """

    nodes: Array  # [tree.size, scores] float64
    tree: Tree = dataclasses.field(metadata=STATIC)

    def set(self, slot: Array, scores: Sequence[Array], bits: Any) -> PackedRanking:
        """Write the leaf. Each node above it becomes the better of the leaf and its best rival."""
        path = [self._above(level, slot) for level in range(self.tree.levels)]
        others: list[Array] = []  # the best of the other slots under each node of the path
        for node in path[:-1]:
            others.append(
                materialized(
                    functools.reduce(_higher, [*_siblings(self.nodes, node), *others[-1:]])
                )
            )
        nodes, new = self.nodes, materialized(_node(jnp.stack(scores), slot))
        for node, other in zip(
            path[:0:-1], others[::-1], strict=True
        ):  # the root waits for all reads
            nodes = put(nodes, node, _higher(new, other))
        return PackedRanking(put(nodes, path[0], new), self.tree)

    def _above(self, level: int, slot: Array) -> Array:
        """Clamping the slot, the same way each time, lets the compiler drop all other clamps."""
        bounded = lax.min(_unsigned(slot), np.uint32(self.tree.slots - 1))
        return (bounded >> np.uint32(2 * level)) + np.uint32(self.tree.starts[level])

    def replaced(self, scores: Sequence[Array]) -> PackedRanking:
        starts, slots = self.tree.starts, jnp.arange(self.tree.slots, dtype=jnp.int32)

        def fill(level: Array, nodes: Array) -> Array:
            below, above = take(starts, level), take(starts, level + 1)

            def decide(row: Array, nodes: Array) -> Array:
                return put(
                    nodes, above + row, functools.reduce(_higher, window(nodes, below + 4 * row, 4))
                )

            return lax.fori_loop(_ZERO, (above - below) >> 2, decide, nodes)

        leaves = _node(jnp.stack(scores, axis=1), slots[:, None])
        nodes = lax.dynamic_update_slice_in_dim(self.nodes, leaves, 0, 0)
        return PackedRanking(
            lax.fori_loop(_ZERO, np.int32(self.tree.levels - 1), fill, nodes), self.tree
        )

    def best(self, which: int, within: Segment, without: Array | None = None) -> Leader:
        """The leader of a segment, from the one or two nodes that cover it.

        A row has four nodes, so a segment of 2**bits slots is one node if `bits` is even and two if
        it is odd. Only if that leader is the slot `without` is the runner-up sought, among the
        siblings on its path.
        """
        top = self.tree.node(within.bits >> 1, within.first)
        pair = [
            take(self.nodes, _unsigned(node))[..., which] for node in (top, top + (within.bits & 1))
        ]
        leader = _leader(_higher(*pair))
        if without is None:
            return leader

        def rival() -> Leader:
            def rise(level: Array, best: Array) -> Array:
                here = _unsigned(self.tree.node(level, without))
                return functools.reduce(
                    _higher, (x[which] for x in _siblings(self.nodes, here)), best
                )

            whole = jnp.int32(within.bits >> 1)
            best = lax.fori_loop(_ZERO, whole, rise, _node(jnp.float32(-jnp.inf), without))
            other_half = take(self.nodes, self.tree.node(whole, without) ^ 1)[which]
            return _leader(jnp.where(within.bits & 1, _higher(best, other_half), best))

        return lax.cond(leader.slot == without, rival, lambda: leader)


def _node(score: Array, slot: Array) -> Array:
    """The packed node of a score in a slot."""
    low = (_LAST_SLOT - slot).astype(jnp.int64) + _OFFSET
    return lax.bitcast_convert_type(
        (key_of(score).astype(jnp.int64) << _SLOT_BITS) + low, jnp.float64
    )


def _leader(node: Array) -> Leader:
    """The score and the slot of a packed node."""
    bits = materialized(lax.bitcast_convert_type(node, jnp.int64))
    key = (bits >> _SLOT_BITS).astype(jnp.int32)  # which drops the offset
    return Leader(score_of(key), ~bits.astype(jnp.int32) & _LAST_SLOT)


def _unsigned(index: Array) -> Array:
    """XLA clamps every index, and an unsigned one only from above."""
    return jnp.asarray(index).astype(jnp.uint32)


def _higher(a: Array, b: Array) -> Array:
    return lax.select(a > b, a, b)  # `maximum` would also look for NaN


def _siblings(nodes: Array, node: Array) -> list[Array]:
    """The three other nodes of the row that holds `node`."""
    return [take(nodes, node ^ other) for other in (1, 2, 3)]
