"""The likelihood of a pilot's means, along an axis on which their noise does not depend on them."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.arms import Arms
from jaxbandit.deconvolution import near_equal_groups

_MOST_ROWS = 1024
_FINEST_BIN = 1 / 8
"""In standard errors for a mean, and in nats for the standard error itself."""
_EVEN_CELLS, _CROWDED_CELLS = 48, 48
_MEAN_SHIFTS = 30


@dataclasses.dataclass(frozen=True)
class Means:
    """Means with normal noise. The axis is that of the means themselves."""

    places: Floats  # [rows] on the axis
    errors: Floats  # [rows] their standard errors
    limits: tuple[float, float]  # of the axis
    # Where the noise is to be learnt from replicates, `errors` are only rough, and it has these:
    counts: Floats | None = None  # [rows]
    squares: Floats | None = None  # [rows] the sum of each one's squared residuals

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
        others = [] if self.counts is None else [self.counts]
        row = near_equal_groups(
            self.places, self.errors, *others, most=_MOST_ROWS, finest=_FINEST_BIN
        )
        averages: Any = {
            name: np.bincount(row, column) / np.bincount(row)
            for name in ("places", "errors", "counts", "squares")
            if (column := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, **averages), row

    def mode(self) -> float:
        """The place about which most rows lie, by a mean shift from their median."""
        place = float(np.median(self.places))
        for _ in range(_MEAN_SHIFTS):
            depths = ((self.places - place) / self.errors) ** 2 / 4
            weights = np.exp(depths.min() - depths) / self.errors**2
            place = float(np.average(self.places, weights=weights))
        return place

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


def observed(pilot: Arms, squares: Floats | None = None) -> Means:
    """The pilot's means. With `squares` [n] of its residuals, its own σ is not relied on."""
    assert pilot.means is not None and pilot.counts is not None
    if pilot.kind == "bernoulli":
        return Rates(np.arcsin(np.sqrt(pilot.means)), 0.5 / np.sqrt(pilot.counts), (0, np.pi / 2))
    limits = pilot.reward_range or (-np.inf, np.inf)
    if squares is not None:
        # One more replicate with the median variance: a few that agree do not show a lack of noise.
        freedom, varies = np.maximum(pilot.counts - 1, 0), squares > 0
        variances = (squares + np.median(squares[varies] / freedom[varies])) / (freedom + 1)
        return Means(pilot.means, np.sqrt(variances / pilot.counts), limits, pilot.counts, squares)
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
