"""Distributions of true means that could have given a pilot, drawn from their posterior.

A *population* is a spike of nulls, exactly at the threshold, and up to three *slabs*: smooth
humps, each with its own place, width, skew and weight of tail. It is coded as a point of the unit
cube, on which the prior is uniform, and it gives each cell of a grid a share of the arms.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats

Singles = NDArray[np.float32]

PARTICLES = 400
_SLABS = 3
_SHARE, _PLACE, _WIDTH, _SKEW, _TAIL = _TRAITS = range(5)
_MOVES = 24
"""Metropolis moves of each particle, each time that the likelihood is given more weight."""
_NARROWEST = 0.1  # standard deviation of a slab, in standard errors of the pilot
_MERGED, _RESOLVED = 2.0, 2.4
"""Standard errors between two slabs: nearer than the first, noise blurs them into a single peak."""
_FEWEST_FOR_CLUSTERS = 30  # arms; among fewer, a slab may be a single arm
_CLUSTER_WEIGHT = 0.25  # beside the first slab, from which a second counts in full as a cluster
_THIRDS_LEFT_OUT = 0.7  # by the coordinate for a tail, so those that stay have light ones
_CLUSTER_WIDTHS = (0, 0.9, 1), (0, 0.25, 1)
"""Nine tenths of the prior of a cluster's width lie in the narrowest quarter of the usual range."""
_STRAYS = 1e-3
"""Arms spread evenly over the cells, so that no observation is impossible."""


@dataclasses.dataclass(frozen=True)
class Family:
    """The populations of `n` arms on a grid."""

    edges: Floats  # [cells + 1] increasing
    error: float  # the pilot's typical standard error
    n: int
    has_spike: bool

    def shares(self, points: Floats) -> Singles:
        """[particles, cells + 1] of [particles, slabs, traits]. The last column is the spike."""
        # Half of the prior leaves out each part but the first slab, whose coordinate for a share
        # serves the spike. Beside a spike or the first slab, a slab holds from under one arm to a
        # good part of them. Few are likelier, or a thin pilot would let any hump be two peaks.
        sizes = np.maximum(2 * points[:, :, _SHARE] - 1, 0)
        odds = (sizes[:, 0] > 0) * self.has_spike * 5 * self.n ** np.sqrt(sizes[:, 0])
        # Two slabs that are far enough apart to show as two peaks are another matter: they may well
        # be of similar size, and are then likely to be tight clusters. A pilot cannot see a width
        # below its noise, and a wide cluster would promise some arms far better than the rest.
        means = self._means(points[:, :, _PLACE])
        apart = np.abs(means[:, 1] - means[:, 0]) * np.ptp(self.edges) / self.error
        may_cluster = (odds == 0) & (self.n >= _FEWEST_FOR_CLUSTERS)
        resolved = may_cluster * np.interp(apart, [_MERGED, _RESOLVED], [0, 1])
        rarities = np.sqrt(1 - sizes)
        rarities[:, 1] **= 1 + 3 * resolved
        weights = (sizes > 0) * (1 + odds[:, None]) * (2.0 * self.n) ** -rarities
        weights[:, 0] = 1
        clustered = resolved * np.minimum(weights[:, 1] / _CLUSTER_WEIGHT, 1) ** 2
        # Beside two clusters a third slab is rarer, as it would undo their tightness.
        weights[:, 2] *= points[:, 2, _TAIL] >= _THIRDS_LEFT_OUT * clustered
        traits, widths = points.copy(), points[:, :, _WIDTH]
        traits[:, :, _WIDTH] += clustered[:, None] * (np.interp(widths, *_CLUSTER_WIDTHS) - widths)
        slabs = np.zeros((*weights.shape, len(self.edges) - 1), np.float32)
        slabs[weights > 0] = self._slabs(traits[weights > 0], means[weights > 0])
        total = odds + weights.sum(axis=1)
        cells = np.einsum("ps,psc->pc", (weights / total[:, None]).astype(np.float32), slabs)
        cells += np.float32(_STRAYS / self.n / cells.shape[1])
        return np.column_stack([cells, (odds / total).astype(np.float32)])

    def _means(self, places: Floats) -> Floats:
        """The slabs' means, in units of the grid's length, from their coordinates for a place."""
        centres, _, _ = self._standardised
        spread = np.ptp(np.quantile(centres, [0.25, 0.75])) / 2  # beyond it, places thin out
        lowest, highest = np.arcsinh(centres[[0, -1]] / spread)
        return spread * np.sinh(lowest + (highest - lowest) * places)

    def _slabs(self, traits: Floats, mean: Floats) -> Singles:
        """[slabs, cells] densities like exp(-|x|^power), with another scale on each side."""
        from scipy.special import gamma

        centres, widths, narrowest = self._standardised
        deviation = narrowest * (0.5 / narrowest) ** traits[:, _WIDTH]
        skew = 1.9 * traits[:, _SKEW] - 0.95
        power = 0.8 * 5 ** traits[:, _TAIL]  # from heavier than exponential to lighter than normal
        # The mean and the deviation are what a pilot pins down, so skew and tail leave them alone.
        first, second = (gamma(k / power) / gamma(1 / power) for k in (2, 3))
        scale = deviation / np.sqrt((1 + 3 * skew**2) * second - (2 * skew * first) ** 2)
        mode, left, right, exponent = (
            x.astype(np.float32)[:, None]
            for x in (
                mean - 2 * skew * first * scale,
                scale * (1 - skew),
                scale * (1 + skew),
                power,
            )
        )
        offsets = centres - mode
        depths = np.exp(exponent * np.log(np.maximum(offsets / right, offsets / -left) + 1e-6))
        masses = widths * np.exp(np.maximum(depths.min(axis=1, keepdims=True) - depths, -30))
        return masses / masses.sum(axis=1, keepdims=True)

    @functools.cached_property
    def _standardised(self) -> tuple[Singles, Singles, float]:
        """The cells' centres and widths, and a slab's least width, over the grid's length."""
        length = np.ptp(self.edges)
        edges = (self.edges - np.median(self.edges)) / length
        centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        narrowest = max(_NARROWEST * self.error / length, 1e-7)
        return centres.astype("f4"), widths.astype("f4"), narrowest


def posterior(
    family: Family, likelihood: Singles, arms: Floats, rng: np.random.Generator
) -> tuple[Singles, Floats]:
    """[PARTICLES, cells + 1] plausible shares, and the [PARTICLES] log-likelihoods of the pilot.

    Sequential Monte Carlo takes the particles from the prior to the posterior, giving the
    likelihood as much more weight at each stage as leaves half of them effective.

    Args:
        likelihood: [rows, cells + 1] of each row of the pilot, were its true mean in each cell.
        arms: [rows] how many arms each row stands for.
    """

    def score(points: Floats) -> Floats:
        return np.log(family.shares(points) @ likelihood.T) @ arms

    points = rng.random((4 * PARTICLES, _SLABS, len(_TRAITS)))
    scores, weight = score(points), 0.0
    while weight < 1:
        step = _next_step(scores, 1 - weight)
        weight = 1.0 if step == 1 - weight else weight + step
        reach = np.cumsum(np.exp(step * (scores - scores.max())))
        kept = np.searchsorted(reach, (np.arange(PARTICLES) + rng.random()) / PARTICLES * reach[-1])
        points, scores = points[kept], scores[kept]
        for _ in range(_MOVES * (2 if weight == 1 else 1)):
            proposed = _proposed(points, rng)
            rivals = score(proposed)
            taken = weight * (scores - rivals) < rng.exponential(size=PARTICLES)
            points[taken], scores[taken] = proposed[taken], rivals[taken]
    return family.shares(points), scores


def _next_step(scores: Floats, most: float) -> float:
    step = most
    while True:
        weights = np.exp(step * (scores - scores.max()))
        if weights.sum() ** 2 >= PARTICLES / 2 * (weights @ weights):
            return step
        step *= 0.85


def _proposed(points: Floats, rng: np.random.Generator) -> Floats:
    """Symmetric proposals: a step along the difference of two particles, or a fresh draw."""
    count = len(points)
    one_slab = (rng.integers(_SLABS, size=(count, 1)) == np.arange(_SLABS))[:, :, None]
    some_traits = rng.random(points.shape) < rng.uniform(0.2, 1.3, (count, 1, 1))
    kind = rng.random((count, 1, 1))
    changed = some_traits & (one_slab | (kind < 0.3))
    differences = points[rng.permutation(count)] - points[rng.permutation(count)]
    steps = differences * 30 ** -rng.random((count, 1, 1)) + rng.normal(0, 1e-5, points.shape)
    return np.where(
        changed, np.where(kind < 0.8, (points + steps) % 1, rng.random(points.shape)), points
    )
