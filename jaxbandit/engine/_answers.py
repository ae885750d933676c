"""How the simulator keeps each goal's answers: on the device, as rows, and as a result.

There is one class for each `Goal`, and nothing else in the engine tells the goals apart.
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbandit._core.frame import Frame
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import STATIC, Records
from jaxbandit._core.steps import steps_of
from jaxbandit._goals import DISCOVERY, GOOD_ARM
from jaxbandit.engine._recorders import Beginning, Recorder, Reported, Timeline, pytree
from jaxbandit.engine._step import TrialOutcome
from jaxbandit.exceptions import JaxbanditWarning, warn
from jaxbandit.protocol import Algorithm, goal_of, objective_of
from jaxbandit.results import DiscoveryResult, GoodArmResult, Result
from jaxbandit.results.bracket_plot import AnswerCurves
from jaxbandit.results.records import DiscoveryRecord, Events, GoodArmRecord, Setup

Rows = dict[str, NDArray[Any]]
"""Trials' outcomes in the working frame. Fields are [trials, ...], but for those named "event_*",
which are [events]: each trial's `events` entries in turn."""


class Answers(Recorder):
    """A goal's recorder, with what the host then makes of its arrays."""

    suits_dense_on_cpu: ClassVar[bool]

    @staticmethod
    def columns(algorithm: Algorithm, times: int) -> int:
        """How many numbers a trial's row holds for its answers at that many recorded times."""
        raise NotImplementedError

    @staticmethod
    def rows(algorithm: Algorithm, outcome: TrialOutcome, times: NDArray[Any], until: int) -> Rows:
        """The answers in a batch's `outcome`, which is on the host, up to pull `until`."""
        raise NotImplementedError

    @staticmethod
    def result(
        setup: Setup, rows: Rows, times: NDArray[Any], frame: Frame, **common: Any
    ) -> Result:
        """The result of a cell's `rows`. `common` has the fields of every goal's record."""
        raise NotImplementedError

    @staticmethod
    def progress(
        algorithm: Algorithm, outcome: TrialOutcome, pulls: int, means: NDArray[Any] | None
    ) -> AnswerCurves:
        """What the plot of one traced trial shows of its answers. `means` are the true ones."""
        raise NotImplementedError


@pytree
class Recommendations(Answers):
    """The last pull after which each arm was recommended, and the arm at each recorded time."""

    last: Records  # [n]; or [n + T] with the second part too, so that one scatter writes both
    at_times: Timeline | None  # [T] that part, in the dense layout, which scatters nothing
    n: int = dataclasses.field(metadata=STATIC)
    is_users: bool = dataclasses.field(metadata=STATIC)  # so that its arm may not exist

    suits_dense_on_cpu: ClassVar[bool] = True

    @classmethod
    def start(cls, beginning: Beginning) -> Self:
        context, zero, is_users = beginning.context, jnp.int32(0), not steps_of(beginning.algorithm)
        if context.layout == "dense":
            return cls(beginning.by_arm(zero), beginning.by_time(zero), context.n, is_users)
        both = Records.of(layout_of(context), context.n + beginning.times, zero)
        return cls(both, None, context.n, is_users)

    def reported(self, now: Reported, column: Array) -> Self:
        arm, pulls = now.report.arm, now.context.pulls
        if self.is_users:
            arm = jnp.clip(arm, 0, self.n - 1).astype(jnp.int32)
        if self.at_times is not None:
            last, at_times = self.last.set(arm, pulls), self.at_times.set(column, arm)
            return dataclasses.replace(self, last=last, at_times=at_times)
        both = self.last.set(jnp.stack([arm, self.n + column]), jnp.stack([pulls, arm]))
        return dataclasses.replace(self, last=both)

    def kept(self, report: Any) -> dict[str, Any]:
        last, at_times = jnp.split(self.last.all(), [self.n])
        return {"last": last, "recommended": self.at_times.all() if self.at_times else at_times}

    @staticmethod
    def columns(algorithm: Algorithm, times: int) -> int:
        return times

    @staticmethod
    def rows(algorithm: Algorithm, outcome: TrialOutcome, times: NDArray[Any], until: int) -> Rows:
        """A trial that has stopped goes on recommending its last arm."""
        report, last = outcome.report, outcome.kept["last"].copy()
        final = np.clip(report.arm, 0, last.shape[1] - 1).astype(np.int32)
        last[np.arange(len(final)), final] = until
        recorded = outcome.kept["recommended"][:, : len(times)]
        return {
            "recommended": np.where(times > outcome.pulls[:, None], final[:, None], recorded),
            "mean": report.mean.astype(np.float64),
            "lower_bound": report.lower_bound.astype(np.float64),
            **event_rows(last),
        }

    @staticmethod
    def result(
        setup: Setup, rows: Rows, times: NDArray[Any], frame: Frame, **common: Any
    ) -> Result:
        estimates = frame.outward(rows["mean"]), frame.outward(rows["lower_bound"])
        record = GoodArmRecord(times, rows["recommended"], events_of(rows), *estimates, **common)
        return GoodArmResult(setup, record)

    @staticmethod
    def progress(
        algorithm: Algorithm, outcome: TrialOutcome, pulls: int, means: NDArray[Any] | None
    ) -> AnswerCurves:
        arms = outcome.kept["recommended"][:pulls]
        if means is None:
            return AnswerCurves("Arm", {"recommended": arms})
        best = means.min() if objective_of(algorithm).seeks_low else means.max()
        return AnswerCurves("True mean", {"recommended arm": means[arms]}, ("best arm", best))


@pytree
class Acceptances(Answers):
    """The pull at which each arm was accepted.

    The package's algorithms never take a discovery back, so their last report says it all.
    """

    first: Array | None  # [n] for a user's algorithm, the first time that it gave for each arm

    # A screen's tests are rare work, which a CPU's single kernel skips and dense trials cannot.
    suits_dense_on_cpu: ClassVar[bool] = False

    @classmethod
    def start(cls, beginning: Beginning) -> Self:
        is_users = not steps_of(beginning.algorithm)
        return cls(jnp.zeros(beginning.context.n, jnp.int32) if is_users else None)

    def reported(self, now: Reported, column: Array) -> Self:
        if self.first is None:
            return self
        first = jnp.where(self.first > 0, self.first, now.report.accepted_at)
        return type(self)(first.astype(jnp.int32))

    def kept(self, report: Any) -> dict[str, Any]:
        if self.first is None:
            return {}
        retracted = ((self.first > 0) & (report.accepted_at == 0)).any()
        return {"accepted_at": self.first, "retracted": retracted}

    @staticmethod
    def columns(algorithm: Algorithm, times: int) -> int:
        return 0

    @staticmethod
    def rows(algorithm: Algorithm, outcome: TrialOutcome, times: NDArray[Any], until: int) -> Rows:
        report, at_acceptance = outcome.report, {}
        if getattr(report, "log_evalue", None) is not None:
            at_acceptance["log_evalue"] = report.log_evalue
        if objective_of(algorithm).two_sided:
            at_acceptance["below"] = report.below
        rows = event_rows(report.accepted_at, **at_acceptance)
        if "event_log_evalue" in rows:
            rows["event_log_evalue"] = rows["event_log_evalue"].astype(np.float64)
        if "retracted" in outcome.kept:
            rows["retracted"] = outcome.kept["retracted"].copy()
        return rows

    @staticmethod
    def result(
        setup: Setup, rows: Rows, times: NDArray[Any], frame: Frame, **common: Any
    ) -> Result:
        if retracted := np.count_nonzero(rows.get("retracted", 0)):
            warn(
                f"{setup.algorithm} took discoveries back in {retracted:,} trial(s). A discovery "
                "is final, so every metric counts an arm from the first pull at which it was "
                "reported",
                JaxbanditWarning,
            )
        evidence, below = rows.get("event_log_evalue"), rows.get("event_below")
        record = DiscoveryRecord(events_of(rows), evidence, below=below, **common)
        return DiscoveryResult(setup, record)

    @staticmethod
    def progress(
        algorithm: Algorithm, outcome: TrialOutcome, pulls: int, means: NDArray[Any] | None
    ) -> AnswerCurves:
        when = outcome.report.accepted_at

        def so_far(times: NDArray[Any]) -> NDArray[Any]:
            return np.bincount(times, minlength=pulls + 1)[1 : pulls + 1].cumsum()

        if means is None:
            return AnswerCurves("Discoveries", {"accepted": so_far(when)})
        objective = objective_of(algorithm)
        is_hit = is_right = objective.is_beyond(means)
        if objective.two_sided:
            is_right = is_hit & (outcome.report.below == (means < objective.threshold))
        curves = {"true": so_far(when[is_right]), "false": so_far(when[~is_right])}
        return AnswerCurves("Discoveries", curves, ("all the hits", is_hit.sum()))


def answers_of(algorithm: Algorithm) -> type[Answers]:
    return {GOOD_ARM: Recommendations, DISCOVERY: Acceptances}[goal_of(algorithm)]


def event_rows(when: NDArray[Any], **others: NDArray[Any]) -> Rows:
    """The nonzero entries of [trials, n] times as events, with those entries of some `others`."""
    lane, arm = np.divmod(np.flatnonzero(when != 0), when.shape[1])
    return {
        "events": np.bincount(lane, minlength=len(when)),
        "event_arm": arm.astype(np.int32),
        "event_time": when[lane, arm].astype(np.int32),
        **{f"event_{name}": values[lane, arm] for name, values in others.items()},
    }


def events_of(rows: Rows) -> Events:
    return Events(np.repeat(rows["trial"], rows["events"]), rows["event_arm"], rows["event_time"])
