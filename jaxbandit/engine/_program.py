"""The compiled core: what a trial carries, and its step: select, draw, observe and record."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit._core.arrays import either, take
from jaxbandit._core.index import has_nan, index_of
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit._core.steps import steps_of
from jaxbandit.engine import _loops, _plates, _world
from jaxbandit.engine._items import Deal
from jaxbandit.engine._kernel import Style, as_one_kernel
from jaxbandit.protocol import NO_ARM, Algorithm, Context

FAULTS = (
    "function gave arm {} a reward that is not finite, or is outside reward_range",
    "select of {name} returned arm {}, but arms go from 0 to {last} (or NO_ARM, for none)",
    "report of {name} recommended arm {}, but arms go from 0 to {last}",
    "index of {name} gave NaN: look for 0/0, or for the root or logarithm of a negative number",
)

MANY_ARMS = 2**18
"""So many arms' means overflow a CPU's cache. Pulls tend to go through an algorithm's slots in
order, but those hold the arms shuffled, so each trial then keeps the means in that order too."""


class Lane(NamedTuple):
    """What tells one trial of a batch from another. Batched, each field gains a leading [B]."""

    keys: Array  # [3, 2] uint32, from `_world.key_words`
    instance: Array  # [] int32, which of the stacked reward tables
    real: Array  # [] bool; the others only fill the batch
    known: dict[str, Any]  # from `_world.known_to`
    drawn: Array | None = None  # [n] under a prior, from `_world.first_column`


class Shared(NamedTuple):
    """What all trials of a program have in common."""

    tables: Array  # [instances, columns, rows] from `_world.prepare`
    times: Array  # [T] at which to record the recommendation, sorted and padded
    pulls: Array | None = None  # [] in all, which plates are told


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
    deal: Deal | None = None  # where items run out
    plate: _plates.Plate | None = None
    by_tag: Records | None = None  # [tags] `Sampler.own` of each tag's arm, among `MANY_ARMS`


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
    plate: int | None = None  # its size

    def start(self, lanes: Lane, shared: Shared) -> Trial:
        """Trials before their first pull."""
        first = self._first_traced_once
        if not self.style.one_kernel:
            return _loops.over_trials(first, (0, None))(lanes, shared)
        shapes = jax.eval_shape(first, jax.tree.map(lambda x: x[0], lanes), shared)
        blank = jax.tree.map(lambda x: jnp.zeros((len(lanes.real), *x.shape), x.dtype), shapes)
        each = functools.partial(_loops.in_turn, lambda _, *inputs: first(*inputs))
        return as_one_kernel(each, blank, lanes, shared)

    def advance(
        self, trials: Trial, lanes: Lane, shared: Shared, begin: Array, end: Array
    ) -> Trial:
        """Take trials that have made `begin` pulls to `end`. Donate `trials`."""
        if self.plate:
            return _plates.advance(self, self._run, trials, lanes, shared, begin, end)
        return self._run(trials, lanes, shared, begin, end)

    def _run(self, trials: Trial, lanes: Lane, shared: Shared, begin: Array, end: Array) -> Trial:
        if self.style.one_kernel:
            return as_one_kernel(
                functools.partial(_loops.in_turn, functools.partial(_loops.alone, self)),
                trials,
                lanes,
                shared,
                begin,
                end,
            )
        if self.style.fixed_blocks and (steps := steps_of(self.algorithm)):
            return _loops.in_fixed_blocks(self, steps, trials, lanes, shared, end)
        return _loops.in_step(self, _loops.over_trials, trials, lanes, shared, begin, end)

    def finish(self, trials: Trial, lanes: Lane) -> Outcome:
        def one(trial: Trial, lane: Lane) -> Outcome:
            report = self.algorithm.report(self.context(lane, trial.pulls), trial.state)
            if trial.plate is not None and self.algorithm.goal == "discovery":
                report = report._replace(
                    accepted_at=trial.plate.closing(report.accepted_at, trial.pulls)
                )
            log = None if trial.log is None else trial.log.all()
            kept: Any = (
                jnp.split(trial.recommended.all(), [self.n]) if trial.recommended else (None, None)
            )
            counts = None if trial.counts is None else trial.counts.all()
            return Outcome(report, trial.pulls, trial.stopped_at, kept[0], kept[1], log, counts)

        return _loops.over_trials(one)(trials, lanes)

    @functools.cached_property
    def _first_traced_once(self) -> Any:
        return jax.jit(self._first, inline=True)

    def _first(self, lane: Lane, shared: Shared) -> Trial:
        zero, none, times = jnp.int32(0), jnp.int32(NO_ARM), len(shared.times)
        context, keys = self.context(lane, zero), _world.streams(lane.keys)
        state = self.algorithm.init(context, keys.init)
        records = functools.partial(Records.of, layout_of(context))
        good_arm = self.algorithm.goal == "good_arm"
        kept = records(self.n + times, zero) if good_arm else None
        log = records(times, (none, jnp.float32(0), jnp.float32(0))) if self.logged else None
        counts = records(self.n, zero) if self.keep_counts else None
        deal = Deal.of(context, keys.rewards) if self.sampler.runs_out else None
        plate = _plates.Plate.empty(context, self.plate) if self.plate else None
        progress = zero, jnp.bool_(False), zero, (none, none), zero
        by_tag = self._by_tag(context, state, lane, shared)
        return Trial(state, *progress, kept, log, counts, deal, plate, by_tag)

    def _by_tag(self, context: Context, state: Any, lane: Lane, shared: Shared) -> Records | None:
        tagged = getattr(steps_of(self.algorithm), "tagged", None)
        if not (tagged and self.style.one_kernel and self.n >= MANY_ARMS):
            return None
        arms = jnp.maximum(tagged(state), 0)
        own = self.sampler.own(shared.tables, lane.instance, lane.drawn, arms)
        is_light = 0 < len(own) <= 2  # Many ratings would outweigh the state.
        return Records.of(layout_of(context), len(arms), own) if is_light else None

    def pull(
        self, observe: Any, trial: Trial, lane: Lane, shared: Shared, noise: Array, coin: Array
    ) -> Trial:
        context = self.context(lane, trial.pulls, coin)
        if trial.plate is None:
            pull = self.algorithm.select(context, trial.state)
        else:
            pull = trial.plate.pulls[
                jnp.minimum(trial.pulls, trial.plate.end - 1) - trial.plate.first
            ]
        arm = jnp.clip(pull.arm, 0, self.n - 1).astype(jnp.int32)
        if trial.deal is not None:
            deal, place, noise = trial.deal.next(context, arm, pull.arm != NO_ARM)
            trial, context = trial._replace(deal=deal), dataclasses.replace(context, item=place)
        if trial.by_tag is None:
            own = self.sampler.own(shared.tables, lane.instance, lane.drawn, arm)
        else:
            own = trial.by_tag[pull.tag]
        reward = self.sampler.reward(shared.tables, lane.instance, own, arm, noise)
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

    def record(self, trial: Trial, lane: Lane, coin: Array | None = None) -> Trial:
        """Note the report. Doing so twice changes nothing."""
        report = self.algorithm.report(self.context(lane, trial.pulls, coin), trial.state)
        if trial.plate is not None:
            report = trial.plate.shown(report, trial.pulls)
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

    def drawn(self, keys: _world.Streams, block: Array) -> tuple[Array, Array]:
        """[BLOCK] the noise and the coins of a block of pulls."""
        return self.sampler.noise(keys.rewards, block), _world.coins(keys.coins, block)

    def _checked(self, trial: Trial, fault: int, arm: Array) -> Trial:
        if steps_of(self.algorithm):
            return trial
        return _noting(trial, fault, arm, (arm < NO_ARM) | (arm >= self.n))

    def context(self, lane: Lane, pulls: Array, coin: Array | None = None) -> Context:
        return Context(
            n=self.n,
            horizon=self.horizon,
            fan_out=self.style.fan_out,
            layout=self.style.layout,
            bounded=self.sampler.bounded,
            items=self.sampler.items if self.sampler.runs_out else 0,
            shared_items=self.sampler.kind == "shared",
            pulls=pulls,
            coin=jnp.float32(0) if coin is None else coin,
            **lane.known,
        )


def _noting(trial: Trial, fault: int, arm: Array, wrong: Array) -> Trial:
    return trial._replace(
        fault=either(wrong & (trial.fault[0] < 0), (jnp.int32(fault), jnp.int32(arm)), trial.fault)
    )
