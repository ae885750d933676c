"""One step of one trial. `simulate` loops it, and `jb.stepper` hands it to the user.

    request = select(state)                    # which arm
    reward = reward(state, request, noise)     # what it pays: see `_sampler`
    trial = observe(trial, request, reward)    # the algorithm learns, and recorders note the pull
    trial = record(trial)                      # recorders note the algorithm's report

A `Trial` is its `state`, which decides the next pull, and its `recording`, which decides nothing.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit._core import randomness, threefry
from jaxbandit._core.arrays import take
from jaxbandit._core.frame import Dimensions, StaticContext
from jaxbandit._core.kernel import Loop, Style
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.steps import Steps, steps_of
from jaxbandit._core.threefry import Key
from jaxbandit.engine._plate import PlateState
from jaxbandit.engine._recorders import Beginning, Made, Recorder, Recording, Reported
from jaxbandit.engine._sampler import RewardState, Sampler
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, goal_of

HostOrDevice = Any  # an array: NumPy's when a job is built, and JAX's within a program
Observe = Callable[[Context, Any, Pull, Array], Any]

MANY_ARMS = 2**18
"""So many arms' means overflow a CPU's cache. Pulls tend to go through an algorithm's slots in
order, but those hold the arms shuffled, so each trial then keeps the means in that order too."""


class Lane(NamedTuple):
    """What tells one trial of a batch from another. Batched, each field gains a leading [B]."""

    keys: HostOrDevice  # [3, 2] uint32, from `randomness.key_words`
    instance: HostOrDevice  # [] int32, which of the stacked reward tables
    real: HostOrDevice  # [] bool; the others only fill the batch
    known: StaticContext
    drawn: HostOrDevice | None = None  # [n] the trial's own means, from `_sampler.first_column`
    gaps: HostOrDevice | None = None  # [n] float32, from the best mean, if regret is kept


class Shared(NamedTuple):
    """What all trials of a program have in common."""

    tables: HostOrDevice  # [instances, columns, rows] from `_sampler.prepare`
    times: HostOrDevice  # [T] the recorded times, sorted and padded
    pulls: HostOrDevice | None = None  # [] the horizon, by which plates pace their repeats


class TrialState(NamedTuple):
    """All that decides a trial's next pull."""

    algorithm: Any  # the state that its `init` gave
    pulls: Array  # [] int32, the steps so far
    stopped_at: Array  # [] int32, the pull after which it stopped, or 0
    rewards: RewardState
    plate: PlateState | None


class Trial(NamedTuple):
    """All that is carried from pull to pull. Batched, each array gains a leading [B]."""

    state: TrialState
    recording: Recording

    def with_state(self, **fields: Any) -> Trial:
        return self._replace(state=self.state._replace(**fields))


class ArmRequest(NamedTuple):
    """An algorithm's `pull`, as the engine serves it."""

    pull: Pull
    arm: Array  # [] int32, its arm; some arm that exists, even if it asks for none
    earlier: Array | None  # [] int32, how many rewards that arm has had, if the sampler counts them


class TrialOutcome(NamedTuple):
    """What is kept of a trial."""

    report: Any  # in the working frame
    pulls: Array  # []
    stopped_at: Array  # []
    kept: dict[str, Any]  # what each recorder has gathered


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """What is fixed while a program is traced, and the functions of a single trial.

    Attributes:
        recorders: What is noted as the trial goes.
        plate: The size of the plates, if answers come back a plate at a time.
    """

    algorithm: Algorithm
    sampler: Sampler
    n: int
    horizon: int
    style: Style
    recorders: tuple[type[Recorder], ...] = ()
    plate: int | None = None

    def step(self, trial: Trial, lane: Lane, shared: Shared, noise: Array, coin: Array) -> Trial:
        """One whole pull. `noise` decides its reward, and `coin` is for the algorithm."""
        trial = self.pull(self.steps.observe, trial, lane, shared, noise, coin)
        return self.record(trial, lane, coin)

    def pull(
        self,
        observe: Observe,
        trial: Trial,
        lane: Lane,
        shared: Shared,
        noise: Array,
        coin: Array,
        next_time: Array | None = None,
    ) -> Trial:
        """Make one pull. `observe` is the algorithm's, or `absorb` if the loop does the rest.

        Trials that share their column pass `shared.times[column]` as `next_time`. They read it
        outside their `vmap`, in which JAX 0.12 makes a gather even of an index that is not batched.
        """
        request = self.select(trial.state, lane, coin)
        reward = self.reward(trial.state, lane, shared, request, noise)
        if next_time is None:
            next_time = take(shared.times, trial.recording.column)
        recording = trial.recording.moved_on(next_time == trial.state.pulls)
        is_recorded = take(shared.times, recording.column) == trial.state.pulls + 1
        trial = Trial(trial.state, recording)
        return self.observe(observe, trial, lane, request, reward, coin, is_recorded)

    def select(self, state: TrialState, lane: Lane, coin: Array) -> ArmRequest:
        """The algorithm's choice; or with plates, the next of those that it made for this plate."""
        if state.plate is None:
            pull = self.steps.select(self.context(lane, state.pulls, coin), state.algorithm)
        else:
            pull = state.plate.next_pull(state.pulls)
        return self.request(state, pull)

    def request(self, state: TrialState, pull: Pull) -> ArmRequest:
        arm = jnp.clip(pull.arm, 0, self.n - 1).astype(jnp.int32)
        return ArmRequest(pull, arm, state.rewards.earlier(arm))

    def reward(
        self, state: TrialState, lane: Lane, shared: Shared, request: ArmRequest, noise: Array
    ) -> Array:
        """What the arm pays, in the working frame."""
        (pull, arm, earlier), sampler, own = request, self.sampler, state.rewards.parameters
        if earlier is not None:
            key = randomness.streams(lane.keys).rewards
            noise = sampler.noise_by_arm(state.rewards, key, arm, earlier)
            if not sampler.function:  # whose noise is a key
                noise = layout_of(self.context(lane, state.pulls)).once(noise)
        if own is None:
            parameters = sampler.arm_parameters(shared.tables, lane.instance, lane.drawn, arm)
        else:
            parameters = own[arm if self.style.is_dense else pull.tag]
        return sampler.reward(shared.tables, lane.instance, parameters, arm, noise)

    def observe(
        self,
        observe: Observe,
        trial: Trial,
        lane: Lane,
        request: ArmRequest,
        reward: Array,
        coin: Array,
        is_recorded: Array | bool = False,
    ) -> Trial:
        """Give a reward to the algorithm, by `observe`, and to the recorders."""
        (state, recording), (pull, arm, earlier) = trial, request
        item = earlier if self.sampler.runs_out else None
        context, is_real = self.context(lane, state.pulls, coin, item), pull.arm != NO_ARM
        counts = is_real & (state.stopped_at == 0)
        made = Made(self.steps, context, state.algorithm, pull, arm, reward, counts, is_recorded)
        return Trial(
            recording=recording.pulled(made),
            state=state._replace(
                algorithm=observe(context, state.algorithm, pull, reward),
                pulls=state.pulls + 1,
                rewards=self.sampler.counted(state.rewards, arm, earlier, is_real),
            ),
        )

    def record(self, trial: Trial, lane: Lane, coin: Array | None = None) -> Trial:
        """Note the report, and whether the algorithm has stopped. Twice is the same as once."""
        state, context = trial.state, self.context(lane, trial.state.pulls, coin)
        report = self.steps.report(context, state.algorithm)
        if state.plate is not None:
            report = state.plate.shown(goal_of(self.algorithm), report, state.pulls)
        stops = (state.stopped_at == 0) & report.stopped
        return Trial(
            state._replace(stopped_at=jnp.where(stops, state.pulls, state.stopped_at)),
            trial.recording.reported(Reported(self.steps, context, state.algorithm, report)),
        )

    def initial(self, lane: Lane, shared: Shared) -> Trial:
        """A trial before its first pull."""
        zero, keys = jnp.int32(0), randomness.streams(lane.keys)
        context = self.context(lane, zero)
        algorithm = self.steps.init(context, threefry.to_jax(keys.init))
        parameters = self._own_parameters(algorithm, lane, shared)
        plate = None
        if self.plate:
            report = self.steps.report(context, algorithm)
            plate = PlateState.empty(context, self.plate, goal_of(self.algorithm), report)
        rewards = self.sampler.start(context, keys.rewards, parameters)
        beginning = Beginning(self.algorithm, context, len(shared.times), lane.gaps)
        return Trial(
            TrialState(algorithm, zero, zero, rewards, plate),
            Recording(zero, tuple(kind.start(beginning) for kind in self.recorders)),
        )

    def outcome(self, trial: Trial, lane: Lane) -> TrialOutcome:
        """What is kept of a trial once it has ended."""
        state = trial.state
        report = self.steps.report(self.context(lane, state.pulls), state.algorithm)
        kept = trial.recording.kept(report)
        report = report._replace(
            **{name: kept.pop(name) for name in report._fields if name in kept}
        )
        if state.plate is not None and goal_of(self.algorithm).tests_arms:
            report = report._replace(
                accepted_at=state.plate.closing(report.accepted_at, state.pulls)
            )
        return TrialOutcome(report, state.pulls, state.stopped_at, kept)

    def block_keys(self, lane: Lane, block: Array) -> tuple[Key, Key]:
        """The keys of a block's noise and of its coins."""
        keys = randomness.streams(lane.keys)
        return threefry.fold_in(keys.rewards, block), threefry.fold_in(keys.coins, block)

    def drawn(
        self, keys: tuple[Key, Key], offsets: Any = randomness.OFFSETS
    ) -> tuple[Array, Array]:
        """The noise and the coins of pulls within a block: by default [BLOCK], of all of them."""
        return self.sampler.noise(keys[0], offsets), randomness.coins(keys[1], offsets)

    def context(
        self, lane: Lane, pulls: Array, coin: Array | None = None, item: Array | None = None
    ) -> Context:
        sampler = self.sampler
        items, shared_items = sampler.items if sampler.runs_out else 0, sampler.kind == "shared"
        sizes = Dimensions(self.n, self.horizon, sampler.bounded, items, shared_items, self.style)
        return sizes.context(lane.known, pulls, coin, item)

    @functools.cached_property
    def steps(self) -> Steps:
        return steps_of(self.algorithm) or ProtocolSteps(self.algorithm)

    def _own_parameters(self, algorithm: Any, lane: Lane, shared: Shared) -> list[Array]:
        """The arms' reward parameters for the trial to keep, if a copy of its own is quicker.

        The dense layout keeps them by arm, where a pull should need no gather. Among `MANY_ARMS` on
        a CPU they are kept by tag, for the cache.
        """
        tags = self.steps.capabilities.tags
        if self.style.avoids_gathers:
            arms = jnp.arange(self.n, dtype=jnp.int32)
        elif self.style.loop is Loop.IN_TURN and self.n >= MANY_ARMS and tags and tags.arms:
            arms = jnp.maximum(tags.arms(algorithm), 0)
        else:
            return []
        parameters = self.sampler.arm_parameters(shared.tables, lane.instance, lane.drawn, arms)
        is_light = len(parameters) <= 2  # Many ratings would outweigh the rest of the state.
        return parameters if is_light or self.style.is_dense else []


@dataclasses.dataclass(frozen=True)
class ProtocolSteps(Steps):
    """An algorithm that a user wrote to the protocol, in the form that the engine runs.

    It has no capabilities: its `observe` leaves no work for later.
    """

    written: Algorithm

    def init(self, context: Context, key: Array) -> Any:
        return self.written.init(context, key)

    def select(self, context: Context, state: Any) -> Pull:
        return self.written.select(context, state)

    def absorb(self, context: Context, state: Any, pull: Pull, reward: Array) -> Any:
        return self.written.observe(context, state, pull, reward)

    def report(self, context: Context, state: Any) -> Any:
        return self.written.report(context, state)
