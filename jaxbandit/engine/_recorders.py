"""What a trial notes as it goes. No recorder affects a pull, so any can be added or left out.

Those that keep each goal's answers are in `_answers`.
"""

from __future__ import annotations

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit._core.arrays import either
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import STATIC, Records
from jaxbandit._core.steps import Steps, steps_of
from jaxbandit._core.tally import CompensatedSum, Tally
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, goal_of

Kind = TypeVar("Kind")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(kind: type[Kind]) -> type[Kind]:
    """Make a class a frozen dataclass that JAX can carry through a loop."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(kind))


class Beginning(NamedTuple):
    """What a recorder may know before the first pull."""

    algorithm: Algorithm
    context: Context
    times: int  # T, how many times are recorded
    gaps: Array | None  # [n] each arm's distance from the best mean, if regret is kept

    def by_arm(self, record: Any) -> Records:
        return Records.of(layout_of(self.context), self.context.n, record)

    def by_time(self, record: Any) -> Timeline:
        return Timeline(Records.of(layout_of(self.context), self.times, record))


class Made(NamedTuple):
    """A pull that has its reward, and that the algorithm is about to observe."""

    steps: Steps
    context: Context
    state: Any  # the algorithm's
    pull: Pull
    arm: Array  # [] int32, that of the pull; some arm that exists, even if it asked for none
    reward: Array  # [] in the working frame
    counts: Array  # [] bool: it asked for an arm, and the algorithm had not stopped
    is_recorded: Array | bool  # [] whether it brings the pulls to one of the recorded times

    @property
    def bracket(self) -> Array:
        return bracket_of(self.steps, self.state, self.pull)


class Reported(NamedTuple):
    """The algorithm's report, once it has done all the work that a pull left."""

    steps: Steps
    context: Context
    state: Any  # the algorithm's
    report: Any


class Recorder:
    """Each subclass is a `pytree`. `column` is the first recorded time that is not yet past.

    Attributes:
        needs_every_pull: Whether a loop must go on after the trial has stopped.
    """

    needs_every_pull: ClassVar[bool] = False

    @classmethod
    def start(cls, beginning: Beginning) -> Self:
        raise NotImplementedError

    def pulled(self, made: Made, column: Array) -> Self:
        return self

    def reported(self, now: Reported, column: Array) -> Self:
        """It may be told of the same report twice, which must change nothing."""
        return self

    def kept(self, report: Any) -> dict[str, Any]:
        """Its part of the trial's outcome, as plain arrays.

        `report` is the last one. An array named as one of its fields takes that field's place.
        """
        return {}


class Recording(NamedTuple):
    """A trial's recorders, and how far they have come among the recorded times."""

    column: Array  # [] int32, the first recorded time that is not past
    recorders: tuple[Recorder, ...]

    def moved_on(self, is_past: Array) -> Recording:
        return self._replace(column=self.column + is_past)

    def pulled(self, made: Made) -> Recording:
        return self._replace(recorders=tuple(x.pulled(made, self.column) for x in self.recorders))

    def reported(self, now: Reported) -> Recording:
        return self._replace(recorders=tuple(x.reported(now, self.column) for x in self.recorders))

    def kept(self, report: Any) -> dict[str, Any]:
        return {name: value for x in self.recorders for name, value in x.kept(report).items()}

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((x for x in self.recorders if isinstance(x, kind)), None)


@pytree
class Timeline:
    """A record for each recorded time. Every pull writes its column, so the last write stands."""

    entries: Records  # [T]

    def set(self, column: Array, record: Any) -> Self:
        return dataclasses.replace(self, entries=self.entries.set(column, record))

    def all(self) -> Any:
        return self.entries.all()

    def held_back(self) -> HeldWrite:
        """A stand-in that takes the writes of a block, and has had none yet."""
        size = self.entries.size
        nothing = self.entries.structure.unflatten(jnp.zeros((), x) for x in self.entries.dtypes)
        return HeldWrite(jnp.array(size, jnp.int8 if size < 128 else jnp.int32), nothing)

    def caught_up(self, writes: HeldWrite) -> Timeline:
        """This timeline with the [steps] `writes` that its stand-in held after each step."""
        is_last = jnp.append(writes.column[1:] != writes.column[:-1], True)  # of its column
        columns = jnp.where(is_last, jnp.int32(writes.column), self.entries.size)

        def written(field: Array, values: Array) -> Array:
            return field.at[columns].set(values, mode="drop", wrap_negative_indices=False)

        return Timeline(self.entries.replaced(jax.tree.map(written, self.all(), writes.record)))


class HeldWrite(NamedTuple):
    """Stands in for a `Timeline`, and keeps only its latest write."""

    column: Array  # [] a byte, if that will do
    record: Any

    def set(self, column: Array, record: Any) -> HeldWrite:
        return HeldWrite(column.astype(self.column.dtype), record)


@pytree
class PullCounts(Recorder):
    counts: Records  # [n] each arm's pulls before the stop

    @classmethod
    def start(cls, beginning: Beginning) -> Self:
        return cls(beginning.by_arm(jnp.int32(0)))

    def pulled(self, made: Made, column: Array) -> Self:
        return type(self)(self.counts.add(made.arm, jnp.int32(made.counts)))

    def kept(self, report: Any) -> dict[str, Any]:
        return {"counts": self.counts.all()}


@pytree
class ArmMeans(Recorder):
    """Each arm's count and mean, however the algorithm itself keeps them."""

    sums: Records  # [n] a `Tally` without its arm, which is its place

    @classmethod
    def start(cls, beginning: Beginning) -> Self:
        return cls(beginning.by_arm(Tally(None)))  # type: ignore[arg-type]

    def pulled(self, made: Made, column: Array) -> Self:
        before = self.sums.before_writing(made.arm)
        after = either(made.counts, before.add(made.reward), before)
        return type(self)(self.sums.set(made.arm, after))

    def kept(self, report: Any) -> dict[str, Any]:
        return {"tallies": self.sums.all()}


@pytree
class Regret(Recorder):
    """The cumulative regret at each recorded time."""

    gaps: Records  # [n] from the best mean
    so_far: CompensatedSum  # of the gaps of the arms pulled
    at_times: Timeline

    @classmethod
    def start(cls, beginning: Beginning) -> Self:
        zero = jnp.float32(0)
        gaps = beginning.by_arm(beginning.gaps)
        return cls(gaps, CompensatedSum(zero, zero), beginning.by_time(zero))

    def pulled(self, made: Made, column: Array) -> Self:
        so_far = self.so_far.add(jnp.where(made.counts, self.gaps[made.arm], 0))
        return type(self)(self.gaps, so_far, self.at_times.set(column, so_far.total))

    def kept(self, report: Any) -> dict[str, Any]:
        return {"regret": self.at_times.all()}


class LoggedPull(NamedTuple):
    arm: Array  # [...] int32
    reward: Array  # [...] in the working frame
    coin: Array  # [...]
    bracket: Array  # [...] int32, which asked for it
    opened: Array  # [...] int32, how many brackets were open when it was asked for
    pruned: Array  # [...] int32, and the set of those that were pruned


@pytree
class PullLog(Recorder):
    """Every pull, for `trace`, whose recorded times are 1, 2, 3 and so on."""

    pulls: Timeline
    needs_every_pull: ClassVar[bool] = True

    @classmethod
    def start(cls, beginning: Beginning) -> Self:
        none, zero = jnp.int32(NO_ARM), jnp.float32(0)
        blank = LoggedPull(none, zero, zero, none, none, none)
        return cls(beginning.by_time(blank))

    def pulled(self, made: Made, column: Array) -> Self:
        bracket, (opened, pruned) = made.bracket, opened_and_pruned(made.steps, made.state)
        opened = jnp.maximum(opened, bracket + 1)  # A screen may ask a bracket to open early.
        arm, coin = jnp.int32(made.pull.arm), made.context.coin
        logged = LoggedPull(arm, made.reward, coin, bracket, opened, pruned)
        return type(self)(self.pulls.set(column, logged))

    def kept(self, report: Any) -> dict[str, Any]:
        return {"log": self.pulls.all()}


def bracket_of(steps: Steps, state: Any, pull: Pull) -> Array:
    """The bracket that asks for a pull, or -1. An algorithm without any has one, of all arms."""
    brackets = steps.capabilities.brackets
    own = brackets.bracket_of(state, pull) if brackets else 0
    return jnp.where(pull.arm == NO_ARM, -1, own).astype(jnp.int32)


def opened_and_pruned(steps: Steps, state: Any) -> tuple[Array, Array]:
    """How many brackets have opened, and the set of the pruned ones, with bit r for bracket r."""
    if (brackets := steps.capabilities.brackets) is None:
        return jnp.int32(1), jnp.int32(0)
    schedule = brackets.schedule(state)
    return schedule.opened, schedule.pruned


class Fault(enum.IntEnum):
    """A mistake in a user's code. The compiled step notes the first, and the host raises it."""

    NONE = -1
    REWARD = 0
    SELECTED_ARM = 1
    RECOMMENDED_ARM = 2
    INDEX = 3

    def message(self, arm: int, algorithm: Algorithm, n: int) -> str:
        name, arms = algorithm.name, f"arms go from 0 to {n - 1}"
        return {
            Fault.REWARD: f"function gave arm {arm} a reward that is not finite, or is outside "
            "reward_range",
            Fault.SELECTED_ARM: f"select of {name} returned arm {arm}, but {arms} (or NO_ARM, for "
            "none)",
            Fault.RECOMMENDED_ARM: f"report of {name} recommended arm {arm}, but {arms}",
            Fault.INDEX: f"the function of {name} gave NaN: look for 0/0, or for the root or "
            "logarithm of a negative number",
        }[self]


@pytree
class Faults(Recorder):
    """The first `Fault`, for a trial that runs a user's algorithm or index."""

    fault: Array  # [] int32
    arm: Array  # [] int32, which it concerns
    choice: str | None = dataclasses.field(metadata=STATIC)  # the report's arms, to be checked
    checks_arms: bool = dataclasses.field(metadata=STATIC)
    checks_rewards: ClassVar[bool] = False

    @classmethod
    def start(cls, beginning: Beginning) -> Self:
        algorithm, none = beginning.algorithm, jnp.int32(Fault.NONE)
        return cls(none, none, goal_of(algorithm).choice, checks_arms=not steps_of(algorithm))

    def pulled(self, made: Made, column: Array) -> Self:
        faults, context, reward = self, made.context, made.reward
        if self.checks_arms:
            faults = faults._with_arms_checked(Fault.SELECTED_ARM, made.pull.arm, context.n)
        if self.checks_rewards:
            is_valid = jnp.isfinite(reward) & (reward >= context.low) & (reward <= context.high)
            faults = faults._noting(Fault.REWARD, made.arm, ~is_valid & (made.pull.arm != NO_ARM))
        return faults

    def reported(self, now: Reported, column: Array) -> Self:
        if index := now.steps.capabilities.index:
            return self._noting(Fault.INDEX, jnp.int32(NO_ARM), index.gave_nan(now.state))
        if self.checks_arms and self.choice:
            chosen = getattr(now.report, self.choice)
            return self._with_arms_checked(Fault.RECOMMENDED_ARM, chosen, now.context.n)
        return self

    def _with_arms_checked(self, fault: Fault, arms: Array, n: int) -> Self:
        lowest, highest = jnp.min(arms), jnp.max(arms)
        worst = jnp.where(highest >= n, highest, lowest)
        return self._noting(fault, worst, (lowest < NO_ARM) | (highest >= n))

    def _noting(self, fault: Fault, arm: Array, is_wrong: Array) -> Self:
        is_first = is_wrong & (self.fault == Fault.NONE.value)
        noted = either(is_first, (jnp.int32(fault.value), jnp.int32(arm)), (self.fault, self.arm))
        return dataclasses.replace(self, fault=noted[0], arm=noted[1])


@pytree
class FaultsAndRewards(Faults):
    """`Faults`, where the rewards come from a user too."""

    checks_rewards: ClassVar[bool] = True
