"""The compiled core: one step (select, draw a reward, observe, record) and the loops around it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import either, put, take
from jaxbandit._core.index import has_nan, index_of
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records, is_records, masked
from jaxbandit._core.steps import Steps, steps_of
from jaxbandit.engine import _world
from jaxbandit.engine._kernel import Style, as_one_kernel
from jaxbandit.engine._world import BLOCK
from jaxbandit.protocol import NO_ARM, TRIAL_AXIS, Algorithm, Context

FAULTS = (
    "function gave arm {} a reward that is not finite, or is outside reward_range",
    "select of {name} returned arm {}, but arms go from 0 to {last} (or NO_ARM, for none)",
    "report of {name} recommended arm {}, but arms go from 0 to {last}",
    "index of {name} gave NaN: look for 0/0, or for the root or logarithm of a negative number",
)
_over_trials = functools.partial(jax.vmap, axis_name=TRIAL_AXIS)


class Lane(NamedTuple):
    """What tells one trial of a batch from another. Batched, each field gains a leading [B]."""

    seed: Array  # [] uint32
    trial: Array  # [] int32
    instance: Array  # [] int32, which of the stacked reward tables
    real: Array  # [] bool; the others only fill the batch
    known: dict[str, Any]  # from `_world.known_to`
    drawn: Array | None = None  # [n] under a prior, from `_world.first_column`


class Shared(NamedTuple):
    """What all trials of a program have in common."""

    tables: Array  # [instances, rows, columns] from `_world.prepare`
    times: Array  # [T] at which to record the recommendation, sorted and padded


class Trial(NamedTuple):
    """All that a trial carries from pull to pull. Batched, each field gains a leading [B]."""

    state: Any
    pulls: Array  # [] int32, made so far
    busy: Array  # [] bool, whether the last of them has left work to do
    stopped_at: Array  # [] int32, the pull after which it stopped, or 0
    fault: tuple[Array, Array]  # [] each: the first of `FAULTS` in a user's code or -1, and its arm
    column: Array  # [] int32, the first recorded time that is not past
    recommended: Records | None  # [n + T] the two of an `Outcome`, which one write serves
    log: Records | None  # [pulls] the arm, reward and coin of each, for `trace`
    counts: Records | None  # [n] each arm's pulls before the stop, if they are kept


class Outcome(NamedTuple):
    """What is kept of a trial."""

    report: Any  # in the working frame
    pulls: Array  # []
    stopped_at: Array  # []
    last_recommended: Array | None  # [n] the last pull after which each arm was, or 0
    recommended: Array | None  # [T] the recommendation at each recorded time
    log: tuple[Array, Array, Array] | None  # [pulls]
    counts: Array | None  # [n]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The static part of a run. `start`, `advance` and `finish` are pure, and take batches."""

    algorithm: Algorithm
    sampler: _world.Sampler
    n: int
    horizon: int
    style: Style
    logged: bool = False
    keep_counts: bool = False

    def start(self, lanes: Lane, shared: Shared) -> Trial:
        """Trials before their first pull."""

        def one(lane: Lane) -> Trial:
            zero, none = jnp.int32(0), jnp.int32(NO_ARM)
            context = self._context(lane, zero)
            state = self.algorithm.init(context, _world.streams(lane.seed, lane.trial).init)
            records, times = functools.partial(Records.of, layout_of(context)), len(shared.times)
            good_arm = self.algorithm.goal == "good_arm"
            kept = records(self.n + times, zero) if good_arm else None
            log = records(times, (none, jnp.float32(0), jnp.float32(0))) if self.logged else None
            counts = records(self.n, zero) if self.keep_counts else None
            return Trial(state, zero, jnp.bool_(False), zero, (none, none), zero, kept, log, counts)

        if not self.style.one_kernel:
            return _over_trials(one)(lanes)
        first = jax.jit(one, inline=True)  # so that it is traced once
        shapes = jax.eval_shape(first, jax.tree.map(lambda x: x[0], lanes))
        blank = jax.tree.map(lambda x: jnp.zeros((len(lanes.real), *x.shape), x.dtype), shapes)
        return as_one_kernel(functools.partial(_in_turn, lambda _, lane: first(lane)), blank, lanes)

    def advance(
        self, trials: Trial, lanes: Lane, shared: Shared, begin: Array, end: Array
    ) -> Trial:
        """Take trials that have made `begin` pulls to `end`. Donate `trials`."""
        if self.style.one_kernel:
            return as_one_kernel(
                functools.partial(_in_turn, self._alone), trials, lanes, shared, begin, end
            )
        if self.style.fixed_blocks and (steps := steps_of(self.algorithm)):
            return self._in_fixed_blocks(steps, trials, lanes, shared, end)
        return self._in_step(_over_trials, trials, lanes, shared, begin, end)

    def finish(self, trials: Trial, lanes: Lane) -> Outcome:
        def one(trial: Trial, lane: Lane) -> Outcome:
            report = self.algorithm.report(self._context(lane, trial.pulls), trial.state)
            log = None if trial.log is None else trial.log.all()
            kept: Any = (
                jnp.split(trial.recommended.all(), [self.n]) if trial.recommended else (None, None)
            )
            counts = None if trial.counts is None else trial.counts.all()
            return Outcome(report, trial.pulls, trial.stopped_at, kept[0], kept[1], log, counts)

        return _over_trials(one)(trials, lanes)

    def _pull(
        self, observe: Any, trial: Trial, lane: Lane, shared: Shared, noise: Array, coin: Array
    ) -> Trial:
        context = self._context(lane, trial.pulls, coin)
        pull = self.algorithm.select(context, trial.state)
        arm = jnp.clip(pull.arm, 0, self.n - 1).astype(jnp.int32)
        reward = self.sampler.reward(shared.tables, lane.instance, lane.drawn, arm, noise)
        trial = self._checked(trial, 1, pull.arm)
        if self.sampler.function is not None:
            valid = jnp.isfinite(reward) & (reward >= context.low) & (reward <= context.high)
            trial = _noting(trial, 0, arm, ~valid & (pull.arm != NO_ARM))
        made = (pull.arm != NO_ARM) & (trial.stopped_at == 0)
        return trial._replace(
            counts=trial.counts and trial.counts.add(arm, jnp.int32(made)),
            state=observe(context, trial.state, pull, reward),
            pulls=trial.pulls + 1,
            column=trial.column + (take(shared.times, trial.column) == trial.pulls),
            log=trial.log and trial.log.set(trial.pulls, (jnp.int32(pull.arm), reward, coin)),
        )

    def _record(self, trial: Trial, lane: Lane, coin: Array | None = None) -> Trial:
        """Note the report. Doing so twice changes nothing."""
        report = self.algorithm.report(self._context(lane, trial.pulls, coin), trial.state)
        stops = (trial.stopped_at == 0) & report.stopped
        trial = trial._replace(stopped_at=jnp.where(stops, trial.pulls, trial.stopped_at))
        if index_of(self.algorithm) is not None:
            trial = _noting(trial, 3, jnp.int32(NO_ARM), has_nan(trial.state.arms))
        if trial.recommended is None:
            return trial
        choice = jnp.clip(report.arm, 0, self.n - 1).astype(jnp.int32)
        places, values = (
            jnp.stack([choice, self.n + trial.column]),
            jnp.stack([trial.pulls, choice]),
        )
        return self._checked(trial, 2, report.arm)._replace(
            recommended=trial.recommended.set(places, values)
        )

    def _in_step(
        self, over: Any, trials: Trial, lanes: Lane, shared: Shared, begin: Array, end: Array
    ) -> Trial:
        """The plain loop, in which a step does all its own work. `over` maps it over the trials."""

        def step(
            trial: Trial, lane: Lane, noise: Array, coins: Array, first: Array, i: Array
        ) -> Trial:
            trial, coin = trial._replace(pulls=first + i), take(coins, i)
            trial = self._pull(self.algorithm.observe, trial, lane, shared, take(noise, i), coin)
            return self._record(trial, lane, coin)

        def run_block(block: Array, trials: Trial) -> Trial:
            first, drawn = block * BLOCK, over(lambda key: self._drawn(key, block))(keys)
            start, stop = jnp.maximum(begin - first, 0), jnp.minimum(end - first, BLOCK)
            each = over(step, (0, 0, 0, 0, None, None))
            with jax.named_scope("each_pull"):
                return lax.fori_loop(
                    start, stop, lambda i, x: each(x, lanes, *drawn, first, i), trials
                )

        keys = over(_world.streams)(lanes.seed, lanes.trial)
        return lax.fori_loop(begin // BLOCK, (end - 1) // BLOCK + 1, run_block, trials)

    def _alone(self, trial: Trial, lane: Lane, shared: Shared, begin: Array, end: Array) -> Trial:
        until = jnp.where(trial.stopped_at == 0, end, 0)
        return self._in_step(lambda function, *_: function, trial, lane, shared, begin, until)

    def _in_fixed_blocks(
        self, steps: Steps, trials: Trial, lanes: Lane, shared: Shared, end: Array
    ) -> Trial:
        """The loop for accelerators, which wait for the host at every branch and open-ended loop.

        A block is a fixed number of masked steps. A trial that owes work does a unit of it in each,
        and so may fall behind the others. One that is stale sits out the rest of the block.
        """

        def asks(question: Callable[..., Any], trial: Trial, lane: Lane) -> Array:
            return jnp.asarray(question(self._context(lane, trial.pulls), trial.state))

        def does(work: Callable[..., Any], wanted: Array, trial: Trial, lane: Lane) -> Trial:
            state = masked(
                wanted, functools.partial(work, self._context(lane, trial.pulls)), trial.state
            )
            return trial._replace(state=state)

        def recorded(trial: Trial, lane: Lane) -> Trial:
            busy = asks(steps.owes, trial, lane) | asks(steps.stale, trial, lane)
            return masked(~busy, lambda x: self._record(x, lane), trial._replace(busy=busy))

        def step(trial: Trial, lane: Lane, noise: Array, coins: Array, first: Array) -> Trial:
            drawn = (take(numbers, trial.pulls - first) for numbers in (noise, coins))
            ready = (trial.pulls < end) & ~trial.busy
            trial = masked(
                ready, lambda x: self._pull(steps.absorb, x, lane, shared, *drawn), trial
            )
            return recorded(does(steps.settle, asks(steps.owes, trial, lane), trial, lane), lane)

        def draw(trial: Trial, lane: Lane) -> tuple[Array, ...]:
            keys, block = _world.streams(lane.seed, lane.trial), trial.pulls // BLOCK
            both = jax.vmap(self._drawn, (None, 0))(keys, block + np.arange(2, dtype=np.int32))
            return *(numbers.reshape(-1) for numbers in both), block * BLOCK

        def run_block(trials: Trial) -> Trial:
            drawn = _over_trials(draw)(trials, lanes)
            with jax.named_scope("each_pull"):
                return _repeated(BLOCK, lambda x: _over_trials(step)(x, lanes, *drawn), trials)

        def waits(trial: Trial, lane: Lane) -> Array:
            return asks(steps.stale, trial, lane) & ~asks(steps.owes, trial, lane)

        def refresh(trial: Trial, lane: Lane) -> Trial:
            return recorded(does(steps.refresh, waits(trial, lane), trial, lane), lane)

        def under_way(trials: Trial) -> Array:
            return ((trials.pulls < end) | trials.busy).any()

        def run_until_stale(trials: Trial) -> Trial:
            trials = lax.while_loop(
                lambda x: under_way(x) & ~_over_trials(waits)(x, lanes).any(), run_block, trials
            )
            return _over_trials(refresh)(trials, lanes)

        return lax.while_loop(under_way, run_until_stale, trials)

    def _drawn(self, keys: _world.Streams, block: Array) -> tuple[Array, Array]:
        """[BLOCK] the noise and the coins of a block of pulls."""
        return self.sampler.noise(keys.rewards, block), _world.coins(keys.coins, block)

    def _checked(self, trial: Trial, fault: int, arm: Array) -> Trial:
        if steps_of(self.algorithm):
            return trial
        return _noting(trial, fault, arm, (arm < NO_ARM) | (arm >= self.n))

    def _context(self, lane: Lane, pulls: Array, coin: Array | None = None) -> Context:
        return Context(
            n=self.n,
            horizon=self.horizon,
            fan_out=self.style.fan_out,
            layout=self.style.layout,
            bounded=self.sampler.bounded,
            pulls=pulls,
            coin=jnp.float32(0) if coin is None else coin,
            **lane.known,
        )


def _noting(trial: Trial, fault: int, arm: Array, wrong: Array) -> Trial:
    return trial._replace(
        fault=either(wrong & (trial.fault[0] < 0), (jnp.int32(fault), jnp.int32(arm)), trial.fault)
    )


def _in_turn(work: Callable[..., Trial], trials: Trial, lanes: Lane, *shared: Any) -> Trial:
    """`work` on one real trial after another, so that its state stays in the cache."""

    def one(i: Array, trials: Trial) -> Trial:
        done = work(*jax.tree.map(lambda batch: take(batch, i), (trials, lanes)), *shared)
        return jax.tree.map(lambda batch, part: put(batch, i, part), trials, done)

    return lax.fori_loop(np.int32(0), lanes.real.sum(dtype=jnp.int32), one, trials)


def _repeated(times: int, step: Callable[[Trial], Trial], trials: Trial) -> Trial:
    """Loop with all small arrays packed into one, which then takes one kernel to write."""
    structure: Any
    nodes, structure = jax.tree.flatten(trials, is_records)
    small = {i: x for i, x in enumerate(nodes) if not is_records(x)}
    ends = np.cumsum([x[0].size for x in small.values()])

    def pack(trials: Trial) -> tuple[Array, list[Any]]:
        nodes = structure.flatten_up_to(trials)
        words = [_as(nodes[i], jnp.int32).reshape(len(x), -1) for i, x in small.items()]
        return jnp.concatenate(words, axis=1), [
            None if i in small else x for i, x in enumerate(nodes)
        ]

    def unpack(packed: tuple[Array, list[Any]]) -> Trial:
        words, nodes = packed[0], list(packed[1])
        for (i, like), end in zip(small.items(), ends, strict=True):
            nodes[i] = _as(words[:, end - like[0].size : end], like.dtype).reshape(like.shape)
        return structure.unflatten(nodes)

    return unpack(
        lax.fori_loop(
            np.int32(0), np.int32(times), lambda _, x: pack(step(unpack(x))), pack(trials)
        )
    )


def _as(array: Array, dtype: Any) -> Array:
    return (
        array.astype(dtype)
        if bool in (array.dtype, dtype)
        else lax.bitcast_convert_type(array, dtype)
    )
