"""The compiled core: select, draw a reward, observe and record, for a batch of trials at once."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit._core.rows import put, take, window
from jaxbandit.engine import world
from jaxbandit.engine.kernel import as_one_kernel
from jaxbandit.protocol import NO_ARM, TRIAL_AXIS, Algorithm, Context, Pull


class Lane(NamedTuple):
    """What tells one trial of a batch from another. Batched, each field gains a leading [B]."""

    seed: Array  # [] uint32
    trial: Array  # [] int32
    instance: Array  # [] int32, which of the stacked reward tables
    known: dict[str, Any]  # from `world.known_to`


class Trial(NamedTuple):
    """All that a trial carries from pull to pull. Batched, each field gains a leading [B]."""

    state: Any
    stopped_at: Array  # [] int32, the pull after which it stopped, or 0
    bad_arm: Array  # [] int32, an arm whose function gave NaN or left its range, or NO_ARM
    last_recommended: Array | None  # [n] int32, the last pull after which each arm was, or 0
    recommended: Array | None  # [times] int32, the recommendation at each recorded time


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The static part of a run. Its methods are pure, take batches, and are meant to be jitted."""

    algorithm: Algorithm
    sampler: world.Sampler
    n: int
    horizon: int
    fan_out: int
    one_kernel: bool  # in which trials take turns, each as a batch of one; or else all go together

    def start(self, lanes: Lane, times: Array) -> Trial:
        """Trials before their first pull. `times` [T] is sorted and ends at the horizon."""

        def one(lane: Lane) -> Trial:
            key = world.streams(lane.seed, lane.trial).init
            state = self.algorithm.init(self._context(lane, jnp.int32(0)), key)
            records: tuple[Any, Any] = (None, None)
            if self.algorithm.goal == "good_arm":
                records = jnp.zeros(self.n, jnp.int32), jnp.full(len(times), NO_ARM, jnp.int32)
            return Trial(state, jnp.int32(0), jnp.int32(NO_ARM), *records)

        return jax.vmap(one, axis_name=TRIAL_AXIS)(lanes)

    def advance(
        self, trials: Trial, lanes: Lane, table: Array, times: Array, begin: Array, end: Array
    ) -> Trial:
        """Take trials that have made `begin` pulls to `end`. Donate `trials`."""
        if self.one_kernel:
            return as_one_kernel(self._in_turn, trials, lanes, table, times, begin, end)
        return self._together(trials, lanes, table, times, begin, end)

    def _in_turn(self, trials: Trial, lanes: Lane, *shared: Array) -> Trial:
        def one(i: Array, trials: Trial) -> Trial:
            alone = jax.tree.map(lambda batch: window(batch, i, 1), (trials, lanes))
            done = self._together(*alone, *shared)
            return jax.tree.map(lambda batch, part: put(batch, i, part[0]), trials, done)

        if len(lanes.trial) == 1:
            return self._together(trials, lanes, *shared)
        return lax.fori_loop(0, len(lanes.trial), one, trials)

    def _together(
        self, trials: Trial, lanes: Lane, table: Array, times: Array, begin: Array, end: Array
    ) -> Trial:
        keys = jax.vmap(world.streams)(lanes.seed, lanes.trial)
        step = jax.vmap(self.step, (0, 0, None, None, None, 0, 0), axis_name=TRIAL_AXIS)

        def run_block(block: Array, trials: Trial) -> Trial:
            first = block * world.BLOCK
            noise = jax.vmap(self.sampler.noise, (0, None), 1)(keys.rewards, block)
            coins = jax.vmap(world.coins, (0, None), 1)(keys.coins, block)

            def pull(i: Array, carried: tuple[Trial, Array]) -> tuple[Trial, Array]:
                trials, column = carried
                drawn = take(noise, i), take(coins, i)
                trials, _ = step(trials, lanes, table, first + i, column, *drawn)
                return trials, column + (take(times, column) == first + i + 1)

            start, stop = jnp.maximum(begin - first, 0), jnp.minimum(end - first, world.BLOCK)
            column = (times <= first + start).sum(dtype=jnp.int32)
            with jax.named_scope("each_pull"):
                return lax.fori_loop(start, stop, pull, (trials, column))[0]

        return lax.fori_loop(begin // world.BLOCK, (end - 1) // world.BLOCK + 1, run_block, trials)

    def report(self, trials: Trial, lanes: Lane, pulls: Array) -> Any:
        """The algorithm's reports after `pulls` pulls, in the working frame."""
        return jax.vmap(
            lambda trial, lane: self.algorithm.report(self._context(lane, pulls), trial.state),
            axis_name=TRIAL_AXIS,
        )(trials, lanes)

    def step(
        self,
        trial: Trial,
        lane: Lane,
        table: Array,
        pulls: Array,
        column: Array,
        noise: Array,
        coin: Array,
    ) -> tuple[Trial, tuple[Pull, Array]]:
        """One pull of one trial, with what was pulled and its reward."""
        context = self._context(lane, pulls, coin)
        pull = self.algorithm.select(context, trial.state)
        arm = jnp.clip(pull.arm, 0, self.n - 1).astype(jnp.int32)
        reward = self.sampler.reward(table, lane.instance, arm, noise)
        state = self.algorithm.observe(context, trial.state, pull, reward)
        report = self.algorithm.report(dataclasses.replace(context, pulls=pulls + 1), state)

        _, stopped_at, bad_arm, last_recommended, recommended = trial
        if self.sampler.function is not None:
            valid = jnp.isfinite(reward) & (reward >= context.low) & (reward <= context.high)
            bad_arm = jnp.where(valid | (bad_arm != NO_ARM) | (pull.arm == NO_ARM), bad_arm, arm)
        stopped_at = jnp.where((stopped_at == 0) & report.stopped, pulls + 1, stopped_at)
        if last_recommended is not None and recommended is not None:
            choice = jnp.clip(report.arm, 0, self.n - 1).astype(jnp.int32)
            last_recommended = put(last_recommended, choice, pulls + 1)
            recommended = put(recommended, column, choice)
        return Trial(state, stopped_at, bad_arm, last_recommended, recommended), (pull, reward)

    def _context(self, lane: Lane, pulls: Array, coin: Array | None = None) -> Context:
        return Context(
            n=self.n,
            horizon=self.horizon,
            fan_out=self.fan_out,
            bounded=self.sampler.bounded,
            pulls=pulls,
            coin=jnp.float32(0) if coin is None else coin,
            **lane.known,
        )
