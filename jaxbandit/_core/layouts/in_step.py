"""The layout for many trials in step, in which masks stand in for branches.

It runs anywhere and needs no x64. Those for a GPU and a TPU refine it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import either, key_of, pick, score_of
from jaxbandit._core.layouts.base import Data, Layout, Leader, Ranking, Segment, Tree
from jaxbandit._core.records import STATIC, Records, State, guarded, masked
from jaxbandit._jax import least_in_batch
from jaxbandit.protocol import repeat_while

Node = tuple[Array, ...]  # a score's key and its slot, in the layout's words
_MINUS_INFINITY = np.int32(-0x7F800000)  # as a key
_LOSER: Any = np.int32(-(2**31)), np.int32(2**30)  # a key and a slot that lose to any other


@dataclasses.dataclass(frozen=True)
class InStep(Layout):
    """Trials advance together under `vmap`. A node of a tree is two int32: its key and its slot."""

    remembers_leaders: ClassVar[bool] = False  # of several segments: more work, in fewer launches

    @property
    def stride(self) -> int:
        return 64 if self.fan_out <= 16 else 1024  # wide rows are for an accelerator

    def write(self, data: Data, index: Array, words: Any, wanted: Array | None) -> Data:
        return _at(data, index, wanted).set(words, mode="drop", wrap_negative_indices=False)

    def add(self, data: Data, index: Array, amount: Array, wanted: Array | None) -> Data:
        return _at(data, index, wanted).add(
            amount[..., None], mode="drop", wrap_negative_indices=False
        )

    def ranking(
        self,
        slots: int,
        bits: int,
        scores: Sequence[Any],
        filled: Callable[[Array], Array],
        segments: Segment | None = None,
    ) -> Ranking:
        tree = Tree(slots, self.row_bits(bits), max(1, -(-bits // self.row_bits(bits))))
        first = tree.first_slots()
        nodes = [self.node(key_of(jnp.where(filled(first), x, -jnp.inf)), first) for x in scores]
        known = None
        if segments and (self.remembers_leaders or len(segments.first) == 1):
            known = tuple(tuple(part.tolist()) for part in segments)
        return WideRanking(
            Records.of(self, tree.size, list(zip(*nodes, strict=True))),
            None,
            known,
            tree,
            len(scores),
        )._with_leaders()

    def least_of_all(self, value: Array) -> Array:
        return least_in_batch(value)

    def row_bits(self, bits: int) -> int:
        return max(1, min(self.fan_out.bit_length() - 1, bits))

    def node(self, key: Array, slot: Array) -> Node:
        """A node from a score's `key_of` and its slot."""
        return tuple(jnp.broadcast_arrays(key, slot))

    def key_and_slot(self, node: Node) -> Node:
        return node

    def higher(self, a: Node, b: Node) -> Node:
        """The node with the higher key or, in a tie, the lower slot."""
        return either((a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

    def highest(self, nodes: Node, valid: Array | bool, axes: Sequence[int]) -> Node:
        """The best of the `valid` nodes along some axes. They must have been read from memory."""
        # Not one reduction of both, on which XLA's compilers can crash.
        keys = jnp.where(valid, nodes[0], _LOSER[0])
        top = keys.max(axes, keepdims=True)
        return top.squeeze(tuple(axes)), jnp.where(keys == top, nodes[1], _LOSER[1]).min(axes)

    def winners(self, rows: Node) -> Node:
        """[rows] the best of [rows, width] nodes that were just worked out, in order of slot."""
        # XLA may work a key out anew for each use, and round it otherwise: none need equal the top.
        keys, slots = rows
        wins = lax.argmax(keys, 1, jnp.int32)[:, None] == np.arange(keys.shape[1], dtype=np.int32)
        return keys.max(1), jnp.where(wins, slots, _LOSER[1]).min(1)

    def when(self, wanted: Array, work: Callable[[State], State], state: State) -> State:
        return masked(wanted, work, state)

    def each(self, wanted: Array, work: Callable[..., State], state: State, *entries: Any) -> State:
        return guarded(wanted, lambda state: work(state, *entries), state)

    def repeat(
        self, needed: Callable[[State], Array], work: Callable[[State], State], state: State
    ) -> State:
        return repeat_while(needed, lambda state: masked(needed(state), work, state), state)


def _at(data: Array, index: Array, wanted: Array | None) -> Any:
    """`data.at[index]`, with unwanted writes sent out of range, where they are dropped."""
    return data.at[index if wanted is None else jnp.where(wanted, index, len(data))]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WideRanking(Ranking):
    """A shallow tournament tree with wide rows, for trials in step.

    The nodes above a slot follow from the slot alone. So an update reads all the rows on its path
    with one gather, and writes the new nodes with one scatter.
    """

    nodes: Records  # [tree.size] for each word of a node, that word of each score
    leading: Leader | None  # [R, scores] of the segments
    segments: Any = dataclasses.field(metadata=STATIC)  # as tuples, or None
    tree: Tree = dataclasses.field(metadata=STATIC)
    scores: int = dataclasses.field(metadata=STATIC)

    def set(self, slot: Array, scores: Sequence[Array], bits: Any) -> WideRanking:
        layout, (levels, path) = self._layout, self._path(slot)
        keys = layout.stack([jnp.broadcast_to(key_of(score), slot.shape) for score in scores], -1)
        rising = [layout.node(keys, slot[..., None])]  # [..., scores]
        others = self._highest(range(self.scores), path, self._other_columns(path))
        for level in range(self.tree.levels):
            rising.append(layout.higher(rising[-1], tuple(word[level] for word in others)))
        words = [layout.stack(word, 0) for word in zip(*rising[:-1], strict=True)]
        nodes = self.nodes
        if slot.ndim:  # slots of several segments must not write the nodes above, which they share
            nodes = guarded(
                levels <= self._level(bits),
                lambda x: x.set_words(path, jnp.concatenate(words, -1)),
                nodes,
            )
        else:
            nodes = nodes.set_words(path, jnp.concatenate(words, -1))
        return dataclasses.replace(self, nodes=nodes)._with_leaders(rising[-1])

    def _with_leaders(self, root: Node | None = None) -> WideRanking:
        """This ranking with `leading` up to date. `root` is the best of all slots, if known."""
        if self.segments is None:
            return self
        segments = Segment(*np.array(self.segments, np.int32))
        if root and len(segments.first) == 1:
            return dataclasses.replace(
                self, leading=self._leader(tuple(word[None] for word in root))
            )
        return dataclasses.replace(self, leading=self._leaders(range(self.scores), segments))

    def leaders(self, which: int, segments: Segment) -> Leader:
        if self.leading is None:
            return self.best(which, segments)
        return Leader(*(part[:, which] for part in self.leading))

    def leader(self, which: int, number: Array | int, segment: Segment) -> Leader:
        if self.leading is None:
            return self.best(which, segment)
        return Leader(*(pick(part, number) for part in self.leaders(which, segment)))

    def replaced(self, scores: Sequence[Array]) -> WideRanking:
        layout, width = self._layout, self.tree.width

        def column(score: Array) -> Node:
            level, levels = layout.node(key_of(score), jnp.arange(len(score), dtype=jnp.int32)), []
            for size in np.diff(self.tree.starts):
                pairs = zip(level, layout.node(*map(jnp.asarray, _LOSER)), strict=True)
                levels.append([jnp.pad(x, (0, size - len(x)), constant_values=y) for x, y in pairs])
                level = layout.winners(tuple(x.reshape(-1, width) for x in levels[-1]))
            return tuple(map(jnp.concatenate, zip(*levels, strict=True)))

        return dataclasses.replace(
            self, nodes=self.nodes.replaced(list(zip(*map(column, scores), strict=True)))
        )._with_leaders()

    def best(self, which: int, within: Segment, without: Array | None = None) -> Leader:
        if without is None:
            return Leader(
                *(part[..., 0] for part in self._leaders(range(which, which + 1), within))
            )
        inside = (without ^ within.first) >> within.bits == 0
        levels, path = self._path(jnp.where(inside, without, within.first))
        # The rows on a slot's path cover all the other slots.
        valid = self._in_segment(path, levels, within.bits) & (self._other_columns(path) | ~inside)
        valid &= (levels <= self._level(within.bits))[:, None]
        return self._leader(
            self._layout.highest(self._highest(range(which, which + 1), path, valid), True, [0, 1])
        )

    def _leaders(self, scores: range, within: Segment) -> Leader:
        """[..., scores] the leaders of segments, each from the one row that holds all of it."""
        level = self._level(within.bits)
        node = self.tree.node(level, within.first)
        return self._leader(self._highest(scores, node, self._in_segment(node, level, within.bits)))

    @property
    def _layout(self) -> Any:
        return self.nodes.layout

    def _path(self, slot: Array) -> tuple[np.ndarray, Array]:
        """[levels, ...] the levels, and the node above `slot` in each."""
        levels = np.arange(self.tree.levels, dtype=np.int32).reshape(-1, *[1] * slot.ndim)
        return levels, self.tree.node(levels, slot)

    def _level(self, bits: Any) -> Any:
        """The level at which a segment of 2**bits slots fits within one row."""
        return (bits - (bits > 0)) // self.tree.row_bits

    def _distances(self, node: Any) -> Array:
        """[..., width] each column of a node's row XOR the node's own, so 0 for the node."""
        return (
            np.arange(self.tree.width, dtype=np.int32) ^ (node & (self.tree.width - 1))[..., None]
        )

    def _other_columns(self, node: Any) -> Array:
        return self._distances(node) != 0

    def _in_segment(self, node: Any, level: Any, bits: Any) -> Array:
        """[..., width] which nodes of a node's row lie in the same segment of 2**bits slots."""
        spare = bits - level * self.tree.row_bits
        return self._distances(node) >> (spare * (spare > 0))[..., None] == 0

    def _highest(self, scores: range, node: Array, valid: Array) -> Node:
        """[..., scores] the best of the `valid` [..., width] in the rows of nodes."""
        row, offsets = node >> self.tree.row_bits, range(0, len(self.nodes.dtypes), self.scores)
        fields = (range(scores.start + offset, scores.stop + offset) for offset in offsets)
        rows = tuple(self.nodes.rows(chosen, row, self.tree.width) for chosen in fields)
        return self._layout.highest(rows, valid[..., None], [jnp.ndim(node)])

    def _leader(self, node: Node) -> Leader:
        key, slot = self._layout.key_and_slot(node)
        return Leader(
            score_of(jnp.maximum(key, _MINUS_INFINITY)), jnp.minimum(slot, self.tree.slots - 1)
        )
