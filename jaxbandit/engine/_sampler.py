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
from jaxbandit._core.layouts import Cpu, layout_of
from jaxbandit._core.randomness import BLOCK
from jaxbandit._core.records import Records
from jaxbandit._core.shuffle import drawn_rounds, shuffled, shuffled_entry
from jaxbandit._core.steps import holds_users_code
from jaxbandit._core.threefry import Key
from jaxbandit.arms import Arms
from jaxbandit.engine.user_code import sample_of
from jaxbandit.protocol import Algorithm, Context, objective_of

PAIRINGS = "pull", "arm"


class RewardState(NamedTuple):
    """What a trial keeps in order to draw its rewards. Parts that it does not need are None."""

    drawn: Records | None  # [n] how many rewards each arm has had
    order: Records | None  # [items] of a replay's items, if all arms share it
    rounds: tuple[Array, Array] | None  # otherwise, what each arm's order is worked out from
    parameters: Records | None  # a copy of `Sampler.arm_parameters`, by arm or by tag

    def earlier(self, arm: Array) -> Array | None:
        """How many rewards an arm has had, if that is counted. It stops at a replay's last item."""
        return None if self.drawn is None else self.drawn.before_writing(arm)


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
    pairing: str = "pull"  # what a reward's random number follows: one of `PAIRINGS`

    @property
    def runs_out(self) -> bool:
        """Whether a pull's `noise` is the next item in its arm's order."""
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

    def start(self, context: Context, key: Key, parameters: list[Array]) -> RewardState:
        """Before the first pull. `parameters` is the trial's own copy of them, or is empty."""
        layout, drawn, order, rounds = layout_of(context), None, None, None
        if self.runs_out or self.pairing == "arm":
            drawn = Records.of(layout, context.n, jnp.int32(0))
        if self.kind == "unshared":
            rounds = drawn_rounds(threefry.fold_in(key, 0), self.items)
        elif self.kind == "shared":
            (items,) = shuffled(threefry.fold_in(key, 0), self.items, [self.items])
            order = Records.of(layout, self.items, items)
        own = Records.of(layout, len(parameters[0]), parameters) if parameters else None
        return RewardState(drawn, order, rounds, own)

    def noise_by_arm(self, state: RewardState, key: Key, arm: Array, earlier: Array) -> Array:
        """In place of `noise`: that of an arm's next reward, after it has had `earlier` ones."""
        if self.runs_out:
            return self._next_item(state, arm, earlier)
        words = threefry.fold_in_pair(key, arm, earlier)
        if self.kind == "function":
            return threefry.to_jax(words)
        if self.kind == "resampled":
            return threefry.below(self.items, *words)
        return (threefry.normal if self.kind == "gaussian" else threefry.uniform)(words[0])

    def counted(
        self, state: RewardState, arm: Array, earlier: Array | None, is_real: Array
    ) -> RewardState:
        """The state once an arm has been asked for a reward."""
        if state.drawn is None or earlier is None:
            return state
        if self.runs_out:
            is_real &= earlier < self.items
        return state._replace(drawn=state.drawn.set(arm, earlier + is_real))

    def _next_item(self, state: RewardState, arm: Array, place: Array) -> Array:
        """The item at a `place` in the arm's order; past the last, the column of the arm's mean."""
        last = jnp.minimum(place, self.items - 1)
        if state.order is not None:
            item = state.order[last]
        else:
            assert state.rounds is not None and state.drawn is not None
            unroll = not isinstance(state.drawn.layout, Cpu)
            item = shuffled_entry(state.rounds, self.items, arm, last, unroll)
        return jnp.where(place < self.items, item, place)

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
