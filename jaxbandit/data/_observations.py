"""The noise models of deconvolution, and the pooling that keeps a million observations small."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_FINEST_BIN = 1 / 64
"""In noise standard deviations for a mean, and in nats for the noise itself."""
_KNOT_LEVELS = (0, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1)
"""A default grid has as many points between each two of these quantiles of the observations."""


@dataclasses.dataclass(frozen=True)
class Observations(abc.ABC):
    """Rows that each stand for one or more arms.

    Attributes:
        means: [rows] observed averages or success rates.
        noise: [rows] the model's noise parameter.
        shares: [rows] share of all the arms that each row stands for.
    """

    means: Floats
    noise: Floats
    shares: Floats

    @abc.abstractmethod
    def log_likelihood(self, grid: Floats) -> Floats:
        """[rows, points] log density of each row, were its true mean each grid point."""

    @abc.abstractmethod
    def stabilised(self) -> tuple[Floats, Floats]:
        """[rows] means on an axis along which noise is constant, and [rows] its deviation there."""

    def unstabilised(self, positions: Floats) -> Floats:
        """The means at these positions on the stabilised axis."""
        return positions

    def default_grid(self, points: int) -> Floats:
        """Span the observations, without letting a few wild, noisy ones thin the grid out."""
        positions, deviations = self.stabilised()
        trust = self.shares / deviations
        knots = np.unique(
            np.quantile(positions, _KNOT_LEVELS, weights=trust, method="inverted_cdf")
        )
        spaced = np.interp(np.linspace(0, len(knots) - 1, points), np.arange(len(knots)), knots)
        return np.unique(self.unstabilised(spaced))

    def distinct(self) -> Self:
        """Merge equal rows, which changes no likelihood."""
        rows, groups = np.unique(self.means + 1j * self.noise, return_inverse=True)
        return type(self)(rows.real, rows.imag, _totals(groups, self.shares))

    def pooled(self, rows: int) -> Self:
        """Replace near-equal rows by their centroid, widening the bins until `rows` suffice."""
        if len(self.means) <= rows:
            return self
        positions, deviations = self.stabilised()
        width = _FINEST_BIN
        while True:
            bands = np.floor(np.log(deviations / deviations.min()) / width)
            band_deviations = deviations.min() * np.exp(bands * width)
            cells = np.floor((positions - positions.min()) / (width * band_deviations))
            bins, groups = np.unique(bands + 1j * cells, return_inverse=True)
            if len(bins) <= rows:
                break
            width *= max(1.25, np.sqrt(len(bins) / rows))
        shares = _totals(groups, self.shares)
        means, noise = (_totals(groups, self.shares * x) / shares for x in (self.means, self.noise))
        return type(self)(means, noise, shares)

    def blocks(self, rows: int) -> Iterator[Self]:
        for start in range(0, len(self.means), rows):
            block = slice(start, start + rows)
            yield type(self)(self.means[block], self.noise[block], self.shares[block])


def _totals(groups: NDArray[np.intp], values: Floats) -> Floats:
    return np.asarray(np.bincount(groups, values), dtype=np.float64)


class Averages(Observations):
    """Normal noise; `noise` is its standard deviation."""

    def log_likelihood(self, grid: Floats) -> Floats:
        table = self.means[:, None] - grid
        table /= self.noise[:, None]
        table *= -0.5 * table
        table -= np.log(np.sqrt(2 * np.pi) * self.noise)[:, None]
        return table

    def stabilised(self) -> tuple[Floats, Floats]:
        return self.means, self.noise


class Successes(Observations):
    """Binomial noise; `noise` is the number of attempts."""

    def log_likelihood(self, grid: Floats) -> Floats:
        from scipy.special import gammaln

        successes = self.means * self.noise
        failures = np.maximum(self.noise - successes, 0)
        table = np.zeros((len(successes), len(grid)))
        for outcomes, chances in (successes, grid), (failures, 1 - grid):
            table += np.outer(outcomes, np.log(np.where(chances > 0, chances, 1)))
            table[np.ix_(outcomes > 0, chances == 0)] = -np.inf
        table += (gammaln(self.noise + 1) - gammaln(successes + 1) - gammaln(failures + 1))[:, None]
        return table

    def stabilised(self) -> tuple[Floats, Floats]:
        return np.arcsin(np.sqrt(self.means)), 0.5 / np.sqrt(self.noise)

    def unstabilised(self, positions: Floats) -> Floats:
        return np.sin(positions) ** 2
