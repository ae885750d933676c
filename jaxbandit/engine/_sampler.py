"""Arms as the compiled step sees them: a table of their parameters, and how a reward is drawn."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbandit._core import randomness, threefry
from jaxbandit._core.arrays import take
from jaxbandit._core.frame import Frame, blind_center, frame_for
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.randomness import BLOCK
from jaxbandit._core.records import Records
from jaxbandit._core.shuffle import drawn_rounds, shuffled, shuffled_entry
from jaxbandit._core.steps import holds_users_code
from jaxbandit._core.threefry import Key
from jaxbandit.arms import Arms
from jaxbandit.engine.user_code import sample_of
from jaxbandit.protocol import Algorithm, Context, objective_of


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Turns noise into rewards. Arms with equal samplers and table shapes share a program.

    The table is [columns, rows], with a row for each arm. Its columns are:

        gaussian    the mean and σ
        discrete    the cumulative chance of each rating but the last, then each rating's reward
        function    the frame's sign and centre, in a single row
        a replay    the score on each item, then the mean
    """

    kind: str
    bounded: bool
    function: Callable[[Any, Any], Any] | None = None
    items: int = 0  # of a replay, whose `kind` is "resampled", "shared" or "unshared"

    @property
    def runs_out(self) -> bool:
        """Whether a pull's `noise` must be the item that `ItemDealer` gives."""
        return self.kind in ("shared", "unshared")

    def noise(self, block_key: Key, offsets: Any) -> Array:
        """The randomness of the pulls at some `offsets` within a block."""
        if self.kind == "gaussian":
            return threefry.normal(threefry.bits(block_key, offsets, BLOCK))
        if self.kind == "function":
            return threefry.to_jax(threefry.split(block_key, offsets, BLOCK))
        if self.kind == "resampled":
            halves = (threefry.split(block_key, half, 2) for half in (0, 1))
            return threefry.below(self.items, *(threefry.bits(x, offsets, BLOCK) for x in halves))
        return randomness.coins(block_key, offsets)

    def arm_parameters(
        self, table: Array, instance: Array, drawn: Array | None, arm: Array
    ) -> list[Array]:
        """The entries that differ by arm, from the stacked `table` [instances, columns, rows].

        Under a prior, `drawn` [n] takes the place of the first column for this trial.
        """
        count = {"gaussian": 2, "discrete": table.shape[1] // 2}.get(self.kind, 0)
        entries = [_entry(table, instance, column, arm) for column in range(count)]
        return entries if drawn is None else [take(drawn, arm), *entries[1:]]

    def reward(
        self, table: Array, instance: Array, parameters: list[Array], arm: Array, noise: Array
    ) -> Array:
        """A reward in the working frame."""
        common = functools.partial(_entry, table, instance, row=0)  # These stay in the cache.
        if self.function is not None:
            return (common(0) * (self.function(noise, arm) - common(1))).astype(jnp.float32)
        if self.items:  # A TPU would lay so large a table out afresh at each pull, to flatten it.
            return jax.lax.dynamic_slice(table, (instance, noise, arm), (1, 1, 1)).reshape(())
        if self.kind == "gaussian":
            return parameters[0] + parameters[1] * noise
        reward = common(2 * len(parameters))
        for rating in reversed(range(len(parameters))):
            reward = jnp.where(noise < parameters[rating], common(len(parameters) + rating), reward)
        return reward


def _entry(table: Array, instance: Any, column: int, row: Array | int) -> Array:
    instance = instance if len(table) > 1 else np.int32(0)  # which spares the trials a gather
    return take(table.ravel(), (instance * table.shape[1] + column) * table.shape[2] + row)


def first_column(arms: Arms, frame: Frame, means: NDArray[np.floating]) -> NDArray[np.floating]:
    """What Gaussian or Bernoulli `means` are in the table that `prepare` makes."""
    return frame.inward(means) if arms.kind == "gaussian" else means


def prepare(algorithm: Algorithm, arms: Arms) -> tuple[Sampler, NDArray[np.float32], Frame]:
    """The arms' sampler, its table [columns, rows] and the frame that the table is in."""
    frame = frame_for(algorithm, _typical_reward(algorithm, arms), float(arms.sigma.max()))
    if arms.function is not None:
        sampler = Sampler("function", arms.reward_range is not None, arms.function)
        return sampler, np.array([frame], np.float32).T, frame
    assert arms.means is not None
    if arms.scores is not None:
        shared = arms.shared and objective_of(algorithm).may_share_items
        kind = "resampled" if arms.replace else "shared" if shared else "unshared"
        table = frame.inward(np.vstack([arms.scores.T, arms.means])).astype(np.float32)
        return Sampler(kind, True, items=arms.scores.shape[1]), table, frame
    if arms.kind == "gaussian":
        columns = [frame.inward(arms.means), np.broadcast_to(frame.sign * arms.sigma, arms.n)]
        return Sampler("gaussian", False), np.stack(columns).astype(np.float32), frame
    if arms.probabilities is None:
        edges, values = arms.means[:, None], np.array([1.0, 0.0])
    else:
        edges, values = arms.probabilities.cumsum(1)[:, :-1], np.asarray(arms.values)
    rewards = np.broadcast_to(frame.inward(values), (arms.n, len(values)))
    return Sampler("discrete", True), np.vstack([edges.T, rewards.T]).astype(np.float32), frame


def _typical_reward(algorithm: Algorithm, arms: Arms) -> float:
    """The package's own algorithms ignore where 0 is, so they may be centred on the median."""
    samples = None if arms.function is None else [sample_of(arms.function)]
    means = np.asarray(samples if arms.means is None else arms.means)
    if holds_users_code(algorithm):
        return blind_center(algorithm, float(means[0]), float(arms.sigma.max()), arms.reward_range)
    return float(np.median(means))


class ItemDealer(NamedTuple):
    """Deals out a replay's items: a trial's orders of them, and how far each arm has come."""

    dealt: Records  # [n] how many items each arm has had
    order: Records | None  # [items], if all arms share it
    rounds: tuple[Array, Array] | None  # otherwise, what each arm's order is worked out from

    @classmethod
    def of(cls, context: Context, key: Key) -> ItemDealer:
        layout, key = layout_of(context), threefry.fold_in(key, 0)
        dealt = Records.of(layout, context.n, jnp.int32(0))
        if not context.shared_items:
            return cls(dealt, None, drawn_rounds(key, context.items))
        (order,) = shuffled(key, context.items, [context.items])
        return cls(dealt, Records.of(layout, context.items, order), None)

    def next(self, context: Context, arm: Array, wanted: Array) -> tuple[ItemDealer, Array, Array]:
        """The dealer after one pull, the arm's place in its order, and the item at that place.

        Once the arm has had every item, the last two are both `context.items`.
        """
        place = jax.lax.optimization_barrier(self.dealt[arm])
        left, last = place < context.items, jnp.minimum(place, context.items - 1)
        if self.order is not None:
            item = self.order[last]
        else:
            assert self.rounds is not None
            item = shuffled_entry(self.rounds, context.items, arm, last, context.layout != "cpu")
        dealt = self.dealt.set(arm, place + (left & wanted))
        return self._replace(dealt=dealt), place, jnp.where(left, item, place)
