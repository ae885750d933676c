"""Trials that are rehearsals of a live experiment, gathered into a simulation's result."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit._core.frame import Frame
from jaxbandit._version import __version__
from jaxbandit.arms import Arms
from jaxbandit.engine import assembly
from jaxbandit.live.rehearsal import Outcome, Rehearsal
from jaxbandit.log.claims import claim_in_advance
from jaxbandit.log.design import Design, DesignOptions
from jaxbandit.planning._by_hand import Retest
from jaxbandit.planning._truths import Truths, each_trial
from jaxbandit.protocol import Algorithm
from jaxbandit.results import DiscoveryResult, Result
from jaxbandit.results.records import Setup

DRAWABLE = "gaussian", "bernoulli", "categorical"
_UNPROVEN = "Nothing is proven for this retest: its test assumes one variance for all arms."


@dataclasses.dataclass(frozen=True)
class Rehearsals:
    """Experiments on `arms`, which give the labels and what is stated of the noise.

    Attributes:
        truths: What the trials really measure; None if that is `arms` themselves.
    """

    algorithm: Algorithm
    arms: Arms
    truths: Truths | None
    reference: list[str]
    plate: int
    trials: int
    seed: int
    progress: bool | None

    def start(self, pilot: Any, plates: int, seed: int) -> Rehearsal:
        options = DesignOptions(reference=self.reference, pilot=pilot, rounds=plates, seed=seed)
        return Rehearsal(self.algorithm, self.arms, options)

    def run(self, pilot: Any, pulls: int) -> Result:
        """Every trial, in whole plates; from a `pilot`, unless that is None."""
        start = functools.lru_cache(1)(functools.partial(self.start, pilot, pulls // self.plate))

        def trials() -> Iterator[tuple[Outcome, Floats]]:
            for trial, seed in each_trial(self.trials, self.seed, self.progress):
                # A seed orders the arms. A pilot does that too, so then one start serves.
                rehearsal = start(seed if pilot is None else self.seed)
                yield self._trial(rehearsal, self._truth(trial), np.random.default_rng(seed))

        return self._gathered(trials(), start(self.seed), pulls)

    def by_hand(self, pulls: int) -> DiscoveryResult:
        """Every trial of a `Retest` in these wells, of as many arms as finds the most hits."""
        plates = pulls // self.plate
        rehearsal = self.start(None, plates, self.seed)
        objective, is_control = rehearsal.design.objective, rehearsal.is_control
        controls = plates * rehearsal.controls_on(self.plate)
        retest = Retest.after(self.arms, objective, is_control, pulls - controls, controls)

        def trials(sizes: list[int]) -> Iterator[tuple[list[Any], Floats]]:
            """In each, what retests of these sizes find, and the true means."""
            for trial, seed in each_trial(self.trials, self.seed, False):
                truth, rng = self._truth(trial), np.random.default_rng([seed, len(sizes)])
                sources = self._sources(rehearsal, truth)
                found = [retest.run(size, truth, sources[is_control], rng) for size in sizes]
                yield found, self._means(rehearsal, truth, sources)

        def outcome(arms: NDArray[np.intp], below: NDArray[np.bool_]) -> Outcome:
            after, sides = np.zeros(len(is_control), np.intp), np.zeros(len(is_control), bool)
            after[arms], sides[arms] = plates, below
            return Outcome(0, after, sides if objective.two_sided else None)

        hits = [
            [objective.is_beyond(means[arms]).sum() for arms, _ in found]
            for found, means in trials(retest.sizes)
        ]
        size = retest.sizes[np.sum(hits, axis=0).argmax()]
        outcomes = ((outcome(*found), means) for (found,), means in trials([size]))
        result: Any = self._gathered(outcomes, rehearsal, pulls)
        settings = {**result.settings, "retested": size, "wells_each": retest.wells // size}
        setup = dataclasses.replace(
            result.setup, algorithm="by hand", settings=settings, guarantee=_UNPROVEN
        )
        return DiscoveryResult(setup, result.record)

    def _gathered(
        self, trials: Iterable[tuple[Outcome, Floats]], rehearsal: Rehearsal, pulls: int
    ) -> Result:
        """The result of each trial's outcome and true means."""
        design, algorithm = rehearsal.design, rehearsal.design.resolved.algorithm
        rows = [
            assembly.with_truth(self._row(outcome, len(means)), means, algorithm)
            for outcome, means in trials
        ]
        setup, frame = self._setup(design, rehearsal.labels, pulls), Frame(design.objective.sign, 0)
        times = np.arange(self.plate, pulls + 1, self.plate, dtype=np.int32)
        return assembly.result_of_trials(algorithm, setup, rows, times, frame)

    def _row(self, outcome: Outcome, n: int) -> assembly.Rows:
        """An outcome among n arms, as the simulator keeps a trial."""
        sides = {} if outcome.below is None else {"below": outcome.below[None]}
        row = assembly.event_rows(self.plate * _event_plates(outcome, n)[None], **sides)
        row["stopped_at"] = np.array([self.plate * outcome.stopped_after], np.int32)
        if outcome.recommended is not None:  # A plan needs neither the estimate nor its bound.
            row["recommended"] = outcome.recommended[None].astype(np.int32)
            row["mean"], row["lower_bound"] = np.array([np.nan]), np.array([-np.inf])
        return row

    def _truth(self, trial: int) -> Arms:
        return self.truths.truth(trial) if self.truths else self.arms

    def _trial(
        self, rehearsal: Rehearsal, truth: Arms, rng: np.random.Generator
    ) -> tuple[Outcome, Floats]:
        """Its outcome, and the true means by which to judge that."""
        sources = self._sources(rehearsal, truth)
        outcome = rehearsal.run(self.plate, lambda arms: _rewards(truth, sources[arms], rng))
        return outcome, self._means(rehearsal, truth, sources)

    def _sources(self, rehearsal: Rehearsal, truth: Arms) -> NDArray[np.intp]:
        """[labels] the arm of `truth` that each is measured as.

        A control that is not among the arms is measured as the most ordinary of them.
        """
        assert truth.means is not None
        usual = self.truths.null if self.truths else None
        stand_in = np.abs(
            truth.means - (np.median(truth.means) if usual is None else usual)
        ).argmin()
        sources = np.append(np.arange(truth.n), [stand_in] * (len(rehearsal.labels) - truth.n))
        return sources.astype(np.intp)

    def _means(self, rehearsal: Rehearsal, truth: Arms, sources: NDArray[np.intp]) -> Floats:
        """[labels] the true means, as they are to be set against the threshold."""
        assert truth.means is not None
        return _against_controls(truth.means[sources], rehearsal) if self.reference else truth.means

    def _setup(self, design: Design, labels: list[str], pulls: int) -> Setup:
        return Setup(
            algorithm=design.algorithm,
            settings=design.resolved.algorithm.settings,
            guarantee=claim_in_advance(design).text,
            arms_name=self.arms.name,
            n=len(labels),
            means=None,
            labels=np.array(labels, object),
            pulls=pulls,
            seed=self.seed,
            version=__version__,
            plate=self.plate,
        )


def _rewards(truth: Arms, arms: NDArray[np.intp], rng: np.random.Generator) -> Floats:
    assert truth.means is not None
    if truth.kind == "gaussian":
        return rng.normal(truth.means[arms], np.broadcast_to(truth.sigma, truth.n)[arms])
    coins = rng.random(len(arms))
    if truth.probabilities is None or truth.values is None:
        return (coins < truth.means[arms]).astype(float)
    return truth.values[(coins[:, None] > truth.probabilities[arms].cumsum(1)[:, :-1]).sum(1)]


def _against_controls(means: Floats, rehearsal: Rehearsal) -> Floats:
    """The means less the controls'. A result sets these against the threshold, which is the margin.

    Controls are no hits, so they are put on the threshold. A result knows no margin on two sides,
    so there the threshold plus an arm's distance past the margin takes the place of its mean.
    """
    objective, is_control = rehearsal.design.objective, rehearsal.is_control
    margin, first = objective.threshold or 0.0, means[is_control][0]
    gaps = means - first - (means[is_control] - first).mean()  # exactly 0 where all are equal
    if objective.two_sided:
        gaps = margin + np.sign(gaps) * np.maximum(np.abs(gaps) - margin, 0)
    return np.where(is_control, margin, gaps)


def _event_plates(outcome: Outcome, n: int) -> NDArray[np.intp]:
    """[n] the plate after which each arm was accepted, or was last recommended; or 0."""
    if outcome.accepted_after is not None:
        return outcome.accepted_after
    assert outcome.recommended is not None
    last = np.zeros(n, np.intp)
    np.maximum.at(last, outcome.recommended, np.arange(1, len(outcome.recommended) + 1))
    return last
