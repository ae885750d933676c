"""All arms in random order, with the one of the highest score at the front."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit._core import shuffle, tournament
from jaxbandit._core.rows import take
from jaxbandit.protocol import NO_ARM, Context, Pull


class Queue(NamedTuple):
    arms: Array  # [n] int32, the arm in each slot
    tree: tournament.Tree  # an arm that has left scores -inf

    @property
    def slot(self) -> Array:
        """The front."""
        return tournament.winner(self.tree).slot[0]

    @property
    def score(self) -> Array:
        """The front's."""
        return tournament.winner(self.tree).score[0]

    @property
    def empty(self) -> Array:
        return self.score == -jnp.inf

    def rescore(self, slot: Array, score: Array) -> Queue:
        return Queue(self.arms, tournament.update(self.tree, slot, score[None]))

    def by_arm(self, by_slot: Array) -> Array:
        return jnp.zeros_like(by_slot).at[self.arms].set(by_slot, unique_indices=True)


def build(context: Context, arms: Array, scores: Array) -> Queue:
    return Queue(arms, tournament.build(scores[:, None], context.fan_out))


def start(context: Context, key: Array, score: float) -> Queue:
    scores = jnp.full(context.n, score, jnp.float32)
    return build(context, shuffle.permutation(key, context.n), scores)


def select(context: Context, state: Any) -> Pull:
    """`Algorithm.select` for a state with a `queue`. The tag is the slot."""
    queue = state.queue
    return Pull(jnp.where(queue.empty, NO_ARM, take(queue.arms, queue.slot)), queue.slot)


def withhold(context: Context, state: Any, pull: Pull) -> Any:
    """`Algorithm.withhold` for a state with a `queue`."""
    return state._replace(queue=state.queue.rescore(pull.tag, jnp.float32(-jnp.inf)))
