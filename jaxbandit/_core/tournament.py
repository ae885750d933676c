"""A wide tournament tree: the argmax of many slots, kept up to date in O(log n) a change.

Each slot has one score for each of C channels (say, an upper and a lower bound), and each node
holds the best score beneath it. A change writes one entry a level on the way up, and finds the
winner by reading one row a level on the way down.

Ties go to the lowest slot, and a masked slot scores -inf. The slots may be divided into segments
that each have their own winner: a segment's size is a power of two that divides its start.
With a fan-out of at least the number of slots there is one level: the dense argmax.

XLA's CPU backend vectorises reductions over a row of int32, but not over floats or rows of several
channels. So scores are stored as integers of the same order, in one array a level and channel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.rows import take

_SIGN = np.int32(-(2**31))
_MASKED = np.int32(-0x7F800000)  # the key of -inf
_NO_SLOT = np.int32(2**30)

Levels = tuple[Array, ...]  # from the leaves up, each [rows, fan-out] int32 keys


class Winner(NamedTuple):
    score: Array  # [..., C] float32
    slot: Array  # [..., C] int32; of no meaning where the score is -inf


class Tree(NamedTuple):
    channels: tuple[Levels, ...]


def power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()


def best(candidates: Winner, axis: int = 0, where: Array | None = None) -> Winner:
    """The winner along an axis, among the candidates at which `where` holds."""
    keys = _key(candidates.score)
    keys = keys if where is None else jnp.where(where, keys, _MASKED)
    top = keys.max(axis, keepdims=True)
    slot = jnp.where(keys == top, candidates.slot, _NO_SLOT).min(axis)
    return Winner(_score(top.squeeze(axis)), slot)


def winner(scores: Array, start: int = 0) -> Winner:
    """[C] the winner of the [slots, C] `scores` that begin at slot `start`. It costs O(slots)."""
    return best(Winner(scores, start + jnp.arange(len(scores), dtype=jnp.int32)[:, None]))


def build(scores: Array, fan_out: int, largest_segment: int | None = None) -> Tree:
    """A tree over [slots, C] `scores`, with rows of at most `fan_out`. It costs O(slots)."""
    bits = max(1, ((largest_segment or len(scores)) - 1).bit_length())
    depth = -(-bits // max(1, fan_out.bit_length() - 1))
    widths = [1 << len(share) for share in np.array_split(np.arange(bits), depth)]

    def levels(keys: Array) -> Levels:
        built = []
        for width in widths:
            padded = jnp.pad(keys, (0, -len(keys) % width), constant_values=_MASKED)
            built.append(padded.reshape(-1, width))
            keys = built[-1].max(axis=1)
        return tuple(built)

    return Tree(tuple(levels(_key(column)) for column in scores.T))


def leaves(tree: Tree, size: int) -> Array:
    """[size, C] the scores of the first `size` slots."""
    return jnp.stack([_score(levels[0].ravel()[:size]) for levels in tree.channels], axis=1)


def update(
    tree: Tree,
    slot: Array,
    scores: Array,
    segment_size: Array | None = None,
    rest_of: slice = slice(None),
) -> tuple[Tree, Winner, Winner]:
    """Give `slot` [...] its `scores` [..., C].

    Several slots must lie in different segments, and those among them that are -1 are skipped.
    Returns the tree, the winner [..., C] of the slot's segment (by default, of all slots), and,
    for the channels `rest_of`, the winner of that segment without the slot.
    """
    path = _Path(tree.channels[0], slot, segment_size)
    climbed = [path.climb(levels, _key(scores[..., c])) for c, levels in enumerate(tree.channels)]
    channels = tuple(levels for levels, _ in climbed)
    winners = [path.descend(levels, top) for levels, top in climbed]
    return Tree(channels), _stack(winners), _stack([path.rest(c) for c in channels[rest_of]])


class _Path:
    """The nodes above a slot, and which of their siblings lie in its segment."""

    def __init__(self, levels: Levels, slot: Array, segment_size: Array | None) -> None:
        self.skipped = slot < 0 if slot.ndim else None
        self.slot = jnp.maximum(slot, 0) if slot.ndim else slot
        self.segment_size = segment_size
        self.widths = [level.shape[1] for level in levels]
        self.shifts = [0, *np.cumsum([width.bit_length() - 1 for width in self.widths]).tolist()]

    def node(self, depth: int) -> Array:
        return self.slot >> self.shifts[depth]

    def siblings(self, level: Array, depth: int, row: Array) -> tuple[Array, Array]:
        """A row's keys, lowest of all outside the segment, and how far each is from the path."""
        width, keys = self.widths[depth], take(level, row)
        offset = ((row * width) ^ self.node(depth))[..., None]
        distance = offset ^ lax.broadcasted_iota(jnp.int32, keys.shape, keys.ndim - 1)
        if self.segment_size is not None:
            reach = jnp.maximum(self.segment_size >> self.shifts[depth], 1)
            keys = jnp.where(distance < reach[..., None], keys, _SIGN)
        return keys, distance

    def climb(self, levels: Levels, key: Array) -> tuple[Levels, Array]:
        """Write a leaf and the nodes above it; also return the segment's best key."""
        written = []
        for depth, level in enumerate(levels):
            row, column = self.node(depth + 1), self.node(depth) & (self.widths[depth] - 1)
            target = row
            if self.segment_size is not None:  # a node above the segment belongs to no one
                outside = (self.segment_size >> self.shifts[depth]) == 0
                outside = outside if self.skipped is None else outside | self.skipped
                target = jnp.where(outside, len(level), row)
            level = level.at[target, column].set(key, mode="drop", wrap_negative_indices=False)
            top = self.siblings(level, depth, row)[0].max(axis=-1)
            key = top if self.segment_size is None else jnp.where(outside, key, top)
            written.append(level)
        return tuple(written), key

    def descend(self, levels: Levels, key: Array, on_path: Sequence[Array] = ()) -> Winner:
        """The lowest slot of the segment with `key`, reading the path's keys from `on_path`."""
        row = self.node(len(levels))
        for depth in reversed(range(len(levels))):
            width = self.widths[depth]
            keys, distance = self.siblings(levels[depth], depth, row)
            if on_path:
                keys = jnp.where(distance == 0, on_path[depth][..., None], keys)
            columns = lax.broadcasted_iota(jnp.int32, keys.shape, keys.ndim - 1)
            row = row * width + jnp.where(keys == key[..., None], columns, width - 1).min(axis=-1)
            if self.segment_size is not None:
                row = jnp.where(self.segment_size >> self.shifts[depth] > 1, row, self.node(depth))
        return Winner(_score(key), row)

    def rest(self, levels: Levels) -> Winner:
        without = [jnp.full(self.slot.shape, _MASKED)]
        for depth, level in enumerate(levels):
            keys, distance = self.siblings(level, depth, self.node(depth + 1))
            without.append(jnp.where(distance == 0, without[-1][..., None], keys).max(axis=-1))
        return self.descend(levels, without[-1], without)


def _stack(winners: Sequence[Winner]) -> Winner:
    return Winner(*(jnp.stack(parts, axis=-1) for parts in zip(*winners, strict=True)))


def _key(score: Array) -> Array:
    """An int32 that orders as the float32 `score` does."""
    bits = lax.bitcast_convert_type(score.astype(jnp.float32), jnp.int32)
    return jnp.where(bits < 0, _SIGN - bits, bits)


def _score(key: Array) -> Array:
    return lax.bitcast_convert_type(jnp.where(key < 0, _SIGN - key, key), jnp.float32)
