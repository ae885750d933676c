"""A tournament tree: the argmax of many slots, kept up to date in O(log n) a change.

Each slot has one score for each of C channels (say, an upper and a lower bound), and each node
holds the best score beneath it with its slot. A change reads one row and writes one node a level.

Ties go to the lowest slot, and a masked slot scores -inf. Every *segment* has its own winner: a
run of slots whose size is a power of two that divides its start. With a fan-out of at least the
number of slots there is one level: the dense argmax.

Scores are stored as int32 *keys* of the same order, which are quicker to compare than floats.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.rows import put, take, window

_SIGN = np.int32(-(2**31))
_MASKED = np.int32(-0x7F800000)  # the key of -inf
_NO_SLOT = np.int32(2**30)


class Winner(NamedTuple):
    score: Array  # [..., C] float32
    slot: Array  # [..., C] int32; of no meaning where the score is -inf


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tree:
    levels: tuple[Array, ...]  # int32: [slots, C] keys, then [nodes, 2, C] keys and their slots
    shifts: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # log₂ slots to a node

    @property
    def channels(self) -> tuple[int, ...]:
        return self.levels[0].shape[1:]

    def width(self, depth: int) -> int:
        """How many nodes of a level share a parent."""
        return 1 << (self.shifts[depth + 1] - self.shifts[depth])


def power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()


def build(scores: Array, fan_out: int, largest_segment: int | None = None) -> Tree:
    """A tree over [slots, C] `scores`, with rows of at most `fan_out`. It costs O(slots)."""
    bits = max(1, ((largest_segment or len(scores)) - 1).bit_length())
    depth = -(-bits // max(1, fan_out.bit_length() - 1))
    steps = [len(share) for share in np.array_split(np.arange(bits), depth)]
    levels, level = [], _key(scores)
    for step in steps:
        padding = [(0, -len(level) % (1 << step))] + [(0, 0)] * (level.ndim - 1)
        levels.append(jnp.pad(level, padding, constant_values=_MASKED))
        nodes = _nodes(levels[-1], 0)
        level = _contest(nodes.reshape(-1, 1 << step, *nodes.shape[1:]))
    return Tree((*levels, level), (0, *np.cumsum(steps).tolist()))


def update(tree: Tree, slot: Array, scores: Array) -> Tree:
    """Give one `slot` its `scores` [C]."""
    slot = _bounded(tree, slot)
    levels = [put(tree.levels[0], slot, _key(scores))]
    for depth, above in enumerate(tree.levels[1:]):
        parent, width = slot >> tree.shifts[depth + 1], tree.width(depth)
        row = _nodes(window(levels[-1], parent * width, width), parent * width)
        levels.append(put(above, parent, _contest(row)))
    return Tree(tuple(levels), tree.shifts)


def score_of(tree: Tree, slot: Array) -> Array:
    """[C] the scores of one slot."""
    return _score(take(tree.levels[0], slot))


def winner(tree: Tree, start: int = 0, size: int | None = None) -> Winner:
    """[C] the winner of a segment that is known while tracing: by default, of all slots."""
    size = size or 1 << tree.shifts[-1]
    depth = max(depth for depth, shift in enumerate(tree.shifts) if 1 << shift <= size)
    first, count = start >> tree.shifts[depth], size >> tree.shifts[depth]
    key, slot = _contest(_nodes(tree.levels[depth][first : first + count], first))
    return Winner(_score(key), slot)


def rival(tree: Tree, slot: Array, size: Array | None = None) -> Winner:
    """[C] the winner among the other slots of the segment of `size` around `slot`.

    By default the segment is all slots.
    """
    slot = _bounded(tree, slot)
    key, found = jnp.full(tree.channels, _MASKED), slot
    for depth, level in enumerate(tree.levels[:-1]):
        node, width = slot >> tree.shifts[depth], tree.width(depth)
        reach = width if size is None else size >> tree.shifts[depth]
        if width == 2:
            other_key, other = _nodes(window(level, node ^ 1, 1), node ^ 1)[0]
            wins = (other_key + (node & 1) > key) & (reach > 1)  # a sibling on the left wins ties
        else:
            row = _nodes(window(level, node & -width, width), node & -width)
            distance = (jnp.arange(width) ^ (node & (width - 1)))[:, None]
            keys = jnp.where((distance > 0) & (distance < reach), row[:, 0], _SIGN)
            other_key, other = _contest(jnp.stack([keys, row[:, 1]], axis=1))
            wins = other_key + (other < slot) > key
        key, found = jnp.where(wins, other_key, key), jnp.where(wins, other, found)
    return Winner(_score(key), found)


def winner_around(tree: Tree, slot: Array, size: Array) -> Winner:
    """[C] the winner of the segment of `size` around `slot`."""
    own, other = score_of(tree, slot), rival(tree, slot, size)
    wins = _key(other.score) + (other.slot < slot) > _key(own)
    return Winner(jnp.where(wins, other.score, own), jnp.where(wins, other.slot, slot))


def best(candidates: Winner, where: Array) -> Winner:
    """[C] the winner among the [size, C] candidates at which `where` [size] holds."""
    keys = jnp.where(where[:, None], _key(candidates.score), _MASKED)
    key, slot = _contest(jnp.stack([keys, candidates.slot], axis=1))
    return Winner(_score(key), slot)


def _bounded(tree: Tree, slot: Array) -> Array:
    """Clamping the slot once lets the compiler drop its clamp of each level's index."""
    return jnp.clip(slot, 0, len(tree.levels[0]) - 1)


def _nodes(part: Array, first: Array | int) -> Array:
    """[size, 2, C] part of a level, given where it begins. Leaves do not store their slots."""
    if part.ndim == 3:
        return part
    return jnp.stack([part, first + lax.broadcasted_iota(jnp.int32, part.shape, 0)], axis=1)


def _contest(row: Array) -> Array:
    """[..., 2, C] the best of [..., size, 2, C] nodes that are in the order of their slots."""
    keys, slots = row[..., 0, :], row[..., 1, :]
    if row.shape[-3] == 1:
        return row[..., 0, :, :]
    if row.shape[-3] == 2:
        left, right = keys[..., :1, :], keys[..., 1:, :]
        slot = jnp.where(right > left, slots[..., 1:, :], slots[..., :1, :])
        return jnp.concatenate([jnp.maximum(left, right), slot], axis=-2)
    top = keys.max(axis=-2, keepdims=True)
    slot = jnp.where(keys == top, slots, _NO_SLOT).min(axis=-2, keepdims=True)
    return jnp.concatenate([top, slot], axis=-2)


def _key(score: Array) -> Array:
    """An int32 that orders as the float32 `score` does."""
    bits = lax.bitcast_convert_type(score.astype(jnp.float32), jnp.int32)
    return jnp.where(bits < 0, _SIGN - bits, bits)


def _score(key: Array) -> Array:
    return lax.bitcast_convert_type(jnp.where(key < 0, _SIGN - key, key), jnp.float32)
