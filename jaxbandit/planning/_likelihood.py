"""The likelihood of a pilot's means, along an axis on which their noise does not depend on them."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.arms import Arms, noise_is_estimated

_MOST_ROWS = 1024
_FINEST_BIN = 1 / 8
"""In standard errors for a mean, and in nats for the standard error itself."""
_EVEN_CELLS, _CROWDED_CELLS = 48, 48


@dataclasses.dataclass(frozen=True)
class Means:
    """Means with normal noise. The axis is that of the means themselves."""

    places: Floats  # [rows] on the axis
    errors: Floats  # [rows] their standard errors
    limits: tuple[float, float]  # of the axis

    def place_of(self, means: Any) -> Any:
        return means

    def mean_at(self, places: Floats) -> Floats:
        return places

    def likelihood(self, lows: Floats, highs: Floats) -> Floats:
        """[rows, cells] averaged over each cell, and scaled to be a density along the axis."""
        return np.maximum(self._below(highs) - self._below(lows), 0) / (highs - lows)

    def _below(self, places: Floats) -> Floats:
        from scipy.special import ndtr

        return ndtr((places - self.places[:, None]) / self.errors[:, None])

    def around(self, place: float) -> tuple[Floats, Floats]:
        """The [1] ends of a cell that is as good as a point."""
        lows, highs = np.clip(place + 1e-3 * self.errors.min() * np.c_[[-1, 1]], *self.limits)
        return lows, highs

    def within(self, lows: Floats, highs: Floats, rng: np.random.Generator) -> Floats:
        """[rows] a true place for each, given that it lies between its own two ends."""
        from scipy.special import ndtr, ndtri

        scales = np.where(lows > self.places, -self.errors, self.errors)  # into the precise tail
        first, last = (ndtr((end - self.places) / scales) for end in (lows, highs))
        drawn = ndtri(first + (last - first) * rng.random(len(lows)))
        return np.clip(self.places + scales * drawn, lows, highs)

    def edges(self, rng: np.random.Generator) -> Floats:
        """A grid that reaches well past the pilot's means, and is finest where most of them lie."""
        from scipy.special import ndtr

        ends = (self.places - 4 * self.errors).min(), (self.places + 4 * self.errors).max()
        low, high = np.clip(ends, *self.limits)
        even = np.linspace(low, high, _EVEN_CELLS + 1)
        blurred = rng.normal(self.places, self.errors, (1 + 20_000 // len(self.places), len(self)))
        crowded = np.quantile(blurred, ndtr(np.linspace(-3, 3, _CROWDED_CELLS)))
        return np.union1d(even, crowded.clip(even[0], even[-1]))

    def pooled(self) -> tuple[Self, NDArray[np.intp]]:
        """Few enough rows to fit quickly, each of near-equal ones; and [rows] which holds each."""
        width, least = _FINEST_BIN, self.errors.min()
        while True:
            bands = np.floor(np.log(self.errors / least) / width)
            steps = (self.places - self.places.min()) // (width * least * np.exp(bands * width))
            _, row, sizes = np.unique(bands + 1j * steps, return_inverse=True, return_counts=True)
            if len(sizes) <= _MOST_ROWS:
                places, errors = (np.bincount(row, x) / sizes for x in (self.places, self.errors))
                return dataclasses.replace(self, places=places, errors=errors), row
            width *= 1.3

    def __len__(self) -> int:
        return len(self.places)


class Rates(Means):
    """Shares of successes. On the axis arcsin √rate, the standard error is 1 / (2 √attempts)."""

    def place_of(self, means: Any) -> Any:
        return np.arcsin(np.sqrt(means))

    def mean_at(self, places: Floats) -> Floats:
        return np.sin(places) ** 2

    def _below(self, places: Floats) -> Floats:
        from scipy.special import betainc

        rates, attempts = self.mean_at(self.places)[:, None], 0.25 / self.errors[:, None] ** 2
        return betainc(rates * attempts + 0.5, (1 - rates) * attempts + 0.5, self.mean_at(places))


def observed(pilot: Arms) -> Means:
    assert pilot.means is not None and pilot.counts is not None
    if pilot.kind == "bernoulli":
        return Rates(np.arcsin(np.sqrt(pilot.means)), 0.5 / np.sqrt(pilot.counts), (0, np.pi / 2))
    limits = pilot.reward_range or (-np.inf, np.inf)
    return Means(pilot.means, _deviation(pilot) / np.sqrt(pilot.counts), limits)


def _deviation(pilot: Arms) -> Floats:
    """[] or [n] standard deviation of one reward; for ratings, pooled over the arms."""
    assert pilot.means is not None and pilot.counts is not None
    if pilot.probabilities is None or pilot.values is None:
        return pilot.sigma
    variances = np.sum(pilot.probabilities * (pilot.values - pilot.means[:, None]) ** 2, axis=1)
    freedom = np.maximum(pilot.counts - 1, 0).sum()
    # One more rating, as noisy as the range allows: few or equal ones do not show a lack of noise.
    return np.sqrt((variances @ pilot.counts + pilot.sigma**2) / (freedom + 1))


def moderated(pilot: Arms) -> Arms:
    """The pilot, with deviations that were estimated arm by arm shrunk toward their common one.

    Otherwise a null whose few replicates happened to agree would seem a certain hit. The variances
    are given an inverse chi-squared prior, fitted by the moments of their logarithms.
    """
    from scipy.special import digamma, polygamma

    assert pilot.counts is not None
    if not (noise_is_estimated(pilot) and pilot.sigma.size > 1 and pilot.counts.max() > 1):
        return pilot
    half = np.maximum(pilot.counts - 1, 1) / 2  # the degrees of freedom
    logs = np.log(pilot.sigma**2 * half) - digamma(half)
    excess = max(logs.var(ddof=1) - polygamma(1, half).mean(), 1e-6)
    prior_half = 0.5 + 1 / excess  # where the trigamma function is about that excess
    prior_sum = np.exp(logs.mean() + digamma(prior_half))
    variances = (prior_sum + half * pilot.sigma**2) / (prior_half + half)
    return dataclasses.replace(pilot, sigma=np.sqrt(variances))
