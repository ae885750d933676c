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

from jaxbandit import _checks
from jaxbandit._core.frame import Frame
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import STATIC, Records
from jaxbandit._core.steps import FOREVER, steps_of
from jaxbandit._goals import DISCOVERY, GOOD_ARM, TOP_K
from jaxbandit.engine._recorders import Beginning, Made, Recorder, Reported, Timeline, pytree
from jaxbandit.engine._step import TrialOutcome
from jaxbandit.exceptions import JaxbanditWarning, warn
from jaxbandit.protocol import Algorithm, goal_of, objective_of
from jaxbandit.results import DiscoveryResult, GoodArmResult, Result, TopKResult
from jaxbandit.results.bracket_plot import AnswerCurves
from jaxbandit.results.records import DiscoveryRecord, Events, GoodArmRecord, Setup, TopKRecord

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
    def targets(algorithm: Algorithm, means: NDArray[Any]) -> Rows:
        """What a result needs of the [trials, n] means from a prior, to judge the answers by."""
        return {}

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
    def targets(algorithm: Algorithm, means: NDArray[Any]) -> Rows:
        return {"positives": objective_of(algorithm).is_beyond(means).sum(axis=1)}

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


@pytree
class Selections(Answers):
    """The k arms that were selected at each recorded time.

    With trees they are written only at those times, or every pull would cost O(k).
    """

    in_turn: Records | None  # [T·k] one selection after another
    at_times: Timeline | None  # [T] records of k arms instead, in the dense layout
    is_due: Array  # [] bool, whether the last pull was at a recorded time
    k: int = dataclasses.field(metadata=STATIC)

    suits_dense_on_cpu: ClassVar[bool] = True

    @classmethod
    def start(cls, beginning: Beginning) -> Self:
        context, zero, k = beginning.context, jnp.int32(0), _k_of(beginning.algorithm)
        if beginning.times * k > FOREVER:
            raise ValueError(f"k={k:,} is too many arms to record so often: trace fewer pulls")
        if context.layout == "dense":
            return cls(None, beginning.by_time([zero] * k), jnp.bool_(False), k)
        in_turn = Records.of(layout_of(context), beginning.times * k, zero)
        return cls(in_turn, None, jnp.bool_(False), k)

    def pulled(self, made: Made, column: Array) -> Self:
        if self.in_turn is None:
            return self
        return dataclasses.replace(self, is_due=jnp.asarray(made.is_recorded))

    def reported(self, now: Reported, column: Array) -> Self:
        arms = jnp.asarray(now.report.arms, jnp.int32)
        if arms.shape != (self.k,):
            raise ValueError(f"report must select k={self.k} arms, but gave the shape {arms.shape}")
        if self.at_times is not None:
            return dataclasses.replace(self, at_times=self.at_times.set(column, list(arms)))

        def written(in_turn: Any) -> Any:
            return in_turn.set(column * self.k + jnp.arange(self.k, dtype=jnp.int32), arms)

        in_turn = layout_of(now.context).when(self.is_due, written, self.in_turn)
        return dataclasses.replace(self, in_turn=in_turn)

    def kept(self, report: Any) -> dict[str, Any]:
        if self.at_times is not None:
            return {"selected": jnp.stack(self.at_times.all(), axis=-1)}
        assert self.in_turn is not None
        return {"selected": self.in_turn.all().reshape(-1, self.k)}

    @staticmethod
    def columns(algorithm: Algorithm, times: int) -> int:
        return times * _k_of(algorithm)

    @staticmethod
    def rows(algorithm: Algorithm, outcome: TrialOutcome, times: NDArray[Any], until: int) -> Rows:
        """A trial that has stopped keeps its last selection."""
        is_later = (times > outcome.pulls[:, None])[..., None]
        final, recorded = outcome.report.arms[:, None], outcome.kept["selected"][:, : len(times)]
        selected = np.sort(np.where(is_later, final, recorded)).astype(np.int32)
        if (is_wrong := (np.diff(selected, prepend=-1) <= 0).any(axis=-1)).any():
            raise ValueError(
                f"report of {algorithm.name} must select k distinct arms, even before every arm "
                f"is pulled, but selected {selected[is_wrong][0].tolist()}"
            )
        last = np.zeros((len(selected), selected.max() + 1), np.int32)
        for column, time in enumerate(np.minimum(times, until)):
            np.put_along_axis(last, selected[:, column], time, axis=1)
        return {"selected": selected, **event_rows(last)}

    @staticmethod
    def targets(algorithm: Algorithm, means: NDArray[Any]) -> Rows:
        sign = objective_of(algorithm).sign
        return {"best_means": sign * np.sort(sign * means)[:, -_k_of(algorithm) :]}

    @staticmethod
    def result(
        setup: Setup, rows: Rows, times: NDArray[Any], frame: Frame, **common: Any
    ) -> Result:
        arrays = times, rows["selected"], events_of(rows), rows.get("best_means")
        return TopKResult(setup, TopKRecord(*arrays, **common))

    @staticmethod
    def progress(
        algorithm: Algorithm, outcome: TrialOutcome, pulls: int, means: NDArray[Any] | None
    ) -> AnswerCurves:
        arms = np.sort(outcome.kept["selected"][:pulls])
        if means is None:
            changes = np.diff(arms, axis=0, prepend=arms[:1]).any(axis=1).cumsum()
            return AnswerCurves("Changes", {"of the selection": changes})
        best = Selections.targets(algorithm, means[None])["best_means"]
        curves = {"selected arms": means[arms].mean(axis=1)}
        return AnswerCurves("Average true mean", curves, (f"best {best.size:,}", best.mean()))


def _k_of(algorithm: Algorithm) -> int:
    return _checks.integer("k", objective_of(algorithm).k)


def answers_of(algorithm: Algorithm) -> type[Answers]:
    kinds = {GOOD_ARM: Recommendations, DISCOVERY: Acceptances, TOP_K: Selections}
    return kinds[goal_of(algorithm)]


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
