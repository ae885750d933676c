"""A wide tournament tree: the argmax of many slots, kept up to date in O(log n) a change.

Each slot has one score for each of C channels (say, an upper and a lower bound). Each node holds
the best score beneath it and the slot that has it. A change knows its whole path in advance, so it
takes one gather, one reduction and one scatter, however many levels and channels there are.

Ties go to the lowest slot, and a masked slot scores -inf. The slots may be divided into segments
that each have their own winner: a segment's size is a power of two that divides its start.
With a fan-out of at least the number of slots there is one level: the dense argmax.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.rows import take

_NO_SLOT = np.int32(2**30)


class Winner(NamedTuple):
    score: Array  # [..., C] float32
    slot: Array  # [..., C] int32; of no meaning where the score is -inf


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tree:
    nodes: Array  # [rows, 2C, fan-out] float32: C scores, then their C slots as bits
    first_rows: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of each level


def power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()


def best(candidates: Winner, axis: int = 0, where: Array | None = None) -> Winner:
    """The winner along an axis, among the candidates at which `where` holds."""
    score = candidates.score if where is None else jnp.where(where, candidates.score, -jnp.inf)
    top = score.max(axis, keepdims=True)
    return Winner(top.squeeze(axis), jnp.where(score == top, candidates.slot, _NO_SLOT).min(axis))


def better(a: Winner, b: Winner) -> Winner:
    first = (a.score > b.score) | ((a.score == b.score) & (a.slot <= b.slot))
    return Winner(jnp.where(first, a.score, b.score), jnp.where(first, a.slot, b.slot))


def winner(scores: Array, start: int = 0) -> Winner:
    """[C] the winner of the [slots, C] `scores` that begin at slot `start`. It costs O(slots)."""
    return best(Winner(scores, start + jnp.arange(len(scores), dtype=jnp.int32)[:, None]))


def build(scores: Array, fan_out: int, largest_segment: int | None = None) -> Tree:
    """A tree over [slots, C] `scores`. It costs O(slots)."""
    span = power_of_two(largest_segment or len(scores))
    fan_out = max(2, min(fan_out, span))
    slots = jnp.broadcast_to(jnp.arange(len(scores), dtype=jnp.int32)[:, None], scores.shape)
    level = Winner(scores.astype(jnp.float32), slots)
    levels: list[Array] = []
    while not levels or fan_out ** len(levels) < span:
        padding = ((0, -len(level.score) % fan_out), (0, 0))
        rows = Winner(
            *(
                jnp.pad(part, padding, constant_values=fill).reshape(-1, fan_out, scores.shape[1])
                for part, fill in zip(level, (-np.inf, _NO_SLOT), strict=True)
            )
        )
        levels.append(_pack(rows).swapaxes(1, 2))
        level = best(rows, axis=1)
    first_rows = (0, *itertools.accumulate(len(rows) for rows in levels[:-1]))
    return Tree(jnp.concatenate(levels), first_rows)


def leaves(tree: Tree, size: int) -> Array:
    """[size, C] the scores of the first `size` slots."""
    _, width, fan_out = tree.nodes.shape
    rows = tree.nodes[: -(-size // fan_out), : width // 2]
    return rows.swapaxes(1, 2).reshape(-1, width // 2)[:size]


def update(
    tree: Tree, slot: Array, scores: Array, segment_size: Array | None = None
) -> tuple[Tree, Winner, Winner]:
    """Give `slot` [...] its `scores` [..., C]. Several slots must lie in different segments,
    and those among them that are -1 are skipped.

    Returns the tree, the winner [..., C] of the slot's segment (by default, of all slots), and the
    winner of that segment without the slot.
    """
    _, width, fan_out = tree.nodes.shape
    channels, depth, bits = width // 2, len(tree.first_rows), fan_out.bit_length() - 1
    shifts = np.arange(depth, dtype=np.int32) * bits
    node = (jnp.maximum(slot, 0) if slot.ndim else slot)[..., None] >> shifts  # [..., depth]
    row, column = (node >> bits) + np.array(tree.first_rows, np.int32), node & (fan_out - 1)

    distance = column[..., None] ^ np.arange(fan_out, dtype=np.int32)  # [..., depth, fan-out]
    is_rival = distance > 0
    if segment_size is not None:
        is_rival &= distance < (segment_size[..., None] >> shifts)[..., None]
    path = take(tree.nodes, row)
    siblings = Winner(path[..., :channels, :], _as_slots(path[..., channels:, :]))
    rivals = best(siblings, axis=-1, where=is_rival[..., None, :])  # [..., depth, C]
    by_level = [Winner(rivals.score[..., i, :], rivals.slot[..., i, :]) for i in range(depth)]

    own = Winner(scores.astype(jnp.float32), jnp.broadcast_to(slot[..., None], scores.shape))
    rest = list(itertools.accumulate(by_level, better))
    climbing = [own, *(better(own, below) for below in rest)]
    if slot.ndim:
        row = jnp.where(slot[..., None] < 0, len(tree.nodes), row)
    nodes = tree.nodes.at[row, :, column].set(
        _pack(_stack(climbing[:-1])), mode="drop", wrap_negative_indices=False
    )
    return Tree(nodes, tree.first_rows), climbing[-1], rest[-1]


def _stack(winners: Sequence[Winner]) -> Winner:
    return Winner(*(jnp.stack(parts, axis=-2) for parts in zip(*winners, strict=True)))


def _pack(entry: Winner) -> Array:
    return jnp.concatenate([entry.score, lax.bitcast_convert_type(entry.slot, jnp.float32)], -1)


def _as_slots(packed: Array) -> Array:
    return lax.bitcast_convert_type(packed, jnp.int32)
