"""The usual follow-up to a pilot, as a rival: retest its best arms, and test them all once."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from jaxbandit._checks import Floats
from jaxbandit._objective import Objective
from jaxbandit.arms import Arms

_SIZES_PER_DOUBLING = 3


@dataclasses.dataclass(frozen=True)
class Retest:
    """A retest that shares its wells evenly among the pilot's best arms.

    Only the new wells are tested: by a z-test with their pooled variance, and then by the
    Benjamini-Hochberg rule or, for the FWER, by Bonferroni's.

    Attributes:
        ranking: The arms that are no controls, the pilot's best first.
        wells: For those arms, on all plates together.
        controls: The wells of the reference on all plates together, or 0.
    """

    objective: Objective
    ranking: NDArray[np.intp]
    wells: int
    controls: int

    @classmethod
    def after(
        cls,
        pilot: Arms,
        objective: Objective,
        is_control: NDArray[np.bool_],
        wells: int,
        controls: int,
    ) -> Retest:
        """Ranks arms by how far past the threshold they were, in standard errors."""
        assert pilot.means is not None and pilot.counts is not None
        gaps = pilot.means - (np.median(pilot.means) if controls else 0)
        passed, _ = _past_threshold(gaps, objective, has_reference=bool(controls))
        ranking = np.argsort(-passed * np.sqrt(pilot.counts), kind="stable")
        return cls(objective, ranking[~is_control[ranking]], wells, controls)

    @property
    def sizes(self) -> list[int]:
        """The numbers of arms to retest that are worth comparing. Each leaves few wells unused."""
        most = min(len(self.ranking), self.wells)
        steps = np.arange(_SIZES_PER_DOUBLING * most.bit_length() + 1)
        each = self.wells // np.minimum(2 ** (steps / _SIZES_PER_DOUBLING), most).astype(int)
        return np.unique(np.minimum(self.wells // each, most)).tolist()

    def run(
        self, size: int, truth: Arms, references: NDArray[np.intp], rng: np.random.Generator
    ) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """The discoveries among the best `size` arms, and whether each is on the lower side.

        `references` are the arms of `truth` that the control wells measure.
        """
        arms, each = self.ranking[:size], self.wells // size
        gaps, variance = _measured(truth, arms, each, rng)
        weight = 1 / each
        if self.controls:
            theirs = max(self.controls // len(references), 1)
            gaps -= _measured(truth, references, theirs, rng)[0].mean()
            weight += 1 / (theirs * len(references))
        passed, below = _past_threshold(gaps, self.objective, has_reference=bool(self.controls))
        error = max(np.sqrt(variance * weight), 1e-300)
        p_values = ndtr(-passed / error) * (2 if self.objective.two_sided else 1)
        steps = np.arange(1, size + 1) if self.objective.controls_fdr else 1
        ordered = np.sort(p_values)
        cutoff = ordered[ordered <= self.objective.delta * steps / size].max(initial=-1)
        return arms[p_values <= cutoff], below[p_values <= cutoff]


def _past_threshold(
    gaps: Floats, objective: Objective, *, has_reference: bool
) -> tuple[Floats, NDArray[np.bool_]]:
    """How far each mean, less any reference's, is on a sought side; and whether that is below."""
    threshold = objective.threshold or 0.0
    if not objective.two_sided:
        return objective.sign * (gaps - threshold), np.full(len(gaps), objective.seeks_low)
    if has_reference:
        return np.abs(gaps) - threshold, gaps < 0
    return np.abs(gaps - threshold), gaps < threshold


def _measured(
    truth: Arms, arms: NDArray[np.intp], wells: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """[arms] the means of so many `wells` each, and the variance that pooling them would show."""
    assert truth.means is not None
    means = truth.means[arms]
    if truth.kind == "gaussian":
        variances = np.broadcast_to(truth.sigma, truth.n)[arms] ** 2
        return rng.normal(means, np.sqrt(variances / wells)), float(variances.mean())
    if truth.probabilities is None or truth.values is None:
        return rng.binomial(wells, means) / wells, float(np.mean(means * (1 - means)))
    shares = truth.probabilities[arms]
    variances = shares @ truth.values**2 - means**2
    return rng.multinomial(wells, shares) @ truth.values / wells, float(variances.mean())
