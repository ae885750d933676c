"""How the noise differs between arms, as far as a pilot's replicates show it.

A few replicates say little of one arm's σ, so the arms share a *law*: the typical σ is a smooth
function of the true mean, or else jumps between the nulls and all other arms, and each arm's σ
scatters about that. Hits that are noisier than nulls, noise that grows with the mean and noise that
just varies are all such laws.
"""

from __future__ import annotations

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxbandit._checks import Floats
from jaxbandit.planning._likelihood import Means

LAWS = 16
"""How many are drawn from their posterior."""
_MOVES = 200  # of a chain, for each coordinate
_WARM_UP = 0.4  # the share of the moves that are discarded
_FIRST_EM_STEPS = 50
_LEAST_JUMP = 0.15  # in nats of σ
_JUMP_CREDIT = 3.0  # log-likelihood by which a jump may trail steps, which have more to adjust
_STEPS = 2  # in a law's trend: two let the noise rise on both sides of the nulls
_LEVEL_REACH, _MOST_HEIGHT, _MOST_JUMP = 3.0, 6.0, 2.0  # in nats of σ
_LEAST_FREEDOM, _MOST_FREEDOM = 2.0, 1e4
_DOUBT = 0.2
"""The relative error that is added to how far arms' log σ lie from the usual one.

The chain settles on one form of law and on one set of shares, so it is surer than a pilot warrants.
This allowance was set by simulation, with `experiments/plans.py`. It is nil where arms are alike.
It only ever raises a σ. A small budget gains far more from quieter hits than it loses from noisier
ones, so an error in both directions would inflate the discoveries that a plan expects.
"""
NO_NULLS = np.inf, np.inf
_STRAYS = 0.02  # arms added to each cell, so that the fit never rules a cell out


class NoiseLaw(NamedTuple):
    """An arm's variance is the typical one at its mean, times `freedom` over a χ² with that many.

    So the more `freedom`, the less the arms scatter.
    """

    knots: Floats  # [knots] increasing means
    log_sigmas: Floats  # [knots] the typical σ at each
    freedom: float
    nulls: tuple[float, float] = NO_NULLS  # the ends of the tiny cell in which they lie
    jump: float = 0.0  # by which log σ is higher for all other arms

    def squares(self, means: Floats) -> Floats:
        """The law as a prior sum of squared residuals, for arms with these true means."""
        jumps = self.jump * ((means < self.nulls[0]) | (means > self.nulls[1]))
        return self.freedom * np.exp(2 * (np.interp(means, self.knots, self.log_sigmas) + jumps))

    def log_likelihood(self, seen: Means, lows: Floats, highs: Floats) -> Floats:
        """[rows, cells] of each row's average and squares, were its true mean within each cell."""
        from scipy.special import ndtr

        of_squares, variances, freedom = self._given_squares(seen, (lows + highs) / 2)

        def normal_score(ends: Floats) -> Floats:
            """Wallace's normal approximation to Student's t, far quicker than the exact one."""
            gaps = ends - seen.places[:, None]
            return np.sign(gaps) * np.sqrt(
                (freedom - 0.5) * np.log1p(gaps**2 / variances / freedom)
            )

        masses = ndtr(normal_score(highs)) - ndtr(normal_score(lows))
        return of_squares + np.log(np.maximum(masses, 1e-300) / (highs - lows))

    def rough_log_likelihood(self, seen: Means, edges: Floats) -> Floats:
        """The same for the cells of a grid, with each cell taken as extra noise at its centre."""
        from scipy.special import gammaln

        centres = (edges[1:] + edges[:-1]) / 2
        of_squares, variances, freedom = self._given_squares(seen, centres)
        spreads = freedom * (variances + np.diff(edges) ** 2 / 12)
        depths = (freedom + 1) * np.log1p((centres - seen.places[:, None]) ** 2 / spreads)
        constants = gammaln((freedom + 1) / 2) - gammaln(freedom / 2)
        return of_squares + constants - (depths + np.log(spreads)) / 2

    def errors(self, seen: Means, means: Floats) -> Floats:
        """[rows] standard errors of the averages, were their true means about `means` [rows]."""
        counts, freedom, squares = _replicates(seen)
        return np.sqrt((self.squares(means) + squares) / (self.freedom + freedom) / counts)

    def sigmas(self, seen: Means, means: Floats, rng: np.random.Generator) -> Floats:
        """[rows] a plausible σ for each, given its replicates and its true mean."""
        counts, freedom, squares = _replicates(seen)
        squares = self.squares(means) + squares + counts * (seen.places - means) ** 2
        sigmas = np.sqrt(squares / rng.chisquare(self.freedom + freedom + 1))
        usual = np.median(sigmas)
        return np.maximum(sigmas, usual * (sigmas / usual) ** rng.normal(1, _DOUBT))

    def _given_squares(self, seen: Means, means: Floats) -> tuple[Floats, Floats, Floats]:
        """What each row's sum of squares implies, were its true mean each of `means` [cells].

        Returns:
            [rows, cells] the log-likelihood of that sum; and the Student's t that the row's average
            then follows, as its [rows, cells] squared scale and [rows, 1] degrees of freedom.
        """
        from scipy.special import gammaln

        counts, own, squares = (x[:, None] for x in _replicates(seen))
        prior, freedom = self.squares(means), self.freedom + own
        logs = gammaln(freedom / 2) - gammaln(self.freedom / 2) - own / 2 * np.log(prior)
        logs -= freedom / 2 * np.log1p(squares / prior)
        return logs, (prior + squares) / (freedom * counts), freedom


def _replicates(seen: Means) -> tuple[Floats, Floats, Floats]:
    """[rows] counts, degrees of freedom, and sums of squared residuals."""
    assert seen.counts is not None and seen.squares is not None
    return seen.counts, np.maximum(seen.counts - 1, 0), seen.squares


@dataclasses.dataclass(frozen=True)
class _Laws:
    """Laws, coded as points of the unit cube, on which the prior is uniform.

    The coordinates are the level and the scatter; then the jump, if there are `nulls`, or else each
    step's height, place and width. Half of the prior has no scatter, and half leaves out each step.
    """

    knots: Floats  # the steps are smooth in a knot's number, so a skewed pilot does not crowd them
    middle: int  # the knot at which the level is set
    log_sigma: float  # about which the level lies
    nulls: tuple[float, float] = NO_NULLS

    def law(self, point: Floats) -> NoiseLaw:
        level, scatter = 2 * point[:2] - 1
        freedom = _LEAST_FREEDOM / max(max(scatter, 0) ** 2, _LEAST_FREEDOM / _MOST_FREEDOM)
        flat = np.full(len(self.knots), self.log_sigma + _LEVEL_REACH * level)
        if self.nulls != NO_NULLS:
            jump = _LEAST_JUMP + _MOST_JUMP * point[2]
            return NoiseLaw(self.knots, flat, freedom, self.nulls, jump)
        size, place, width = point[2:].reshape(_STEPS, 3).T[:, :, None]
        heights = np.sign(size - 0.5) * _MOST_HEIGHT * np.maximum(abs(4 * size - 2) - 1, 0) ** 2
        ranks = np.linspace(0, 1, len(self.knots))
        trend = (heights / 2 * np.tanh((ranks - place) / (0.04 * 12**width))).sum(axis=0)
        return NoiseLaw(self.knots, flat + trend - trend[self.middle], freedom)

    def starts(self) -> list[Floats]:
        """Points with each size of jump, or with no step or one."""
        if self.nulls != NO_NULLS:
            return [np.array([0.5, 0.5, jump]) for jump in np.linspace(0, 0.8, 5)]
        steps = itertools.product((0.14, 0.19, 0.81, 0.86), np.linspace(0.2, 0.8, 7))
        return [np.array([0.5, 0.5, *step, 0.3, 0.5, 0.5, 0.5]) for step in [(0.5, 0.5), *steps]]


def posterior(
    seen: Means, arms: Floats, edges: Floats, nulls: tuple[float, float], rng: np.random.Generator
) -> list[NoiseLaw]:
    """`LAWS` plausible laws.

    A jump is considered only once smooth laws have shown that some means are noisier than the
    nulls'. Otherwise it would pass off the nulls that happened to vary most as faint hits.

    Args:
        arms: [rows] how many arms each row stands for.
        edges: [cells + 1] of a grid of true means.
        nulls: As `NoiseLaw` has them.
    """
    edges = np.append(edges[:-1:2], edges[-1])
    if nulls != NO_NULLS:
        edges = np.union1d(edges[(edges < nulls[0]) | (edges > nulls[1])], nulls)
    centre, sigma = (
        np.quantile(x, 0.5, weights=arms, method="inverted_cdf")
        for x in (seen.places, seen.errors * np.sqrt(_replicates(seen)[0]))
    )
    family = _Laws(edges, int(np.abs(edges - centre).argmin()), np.log(sigma))
    smooth, smooth_fit = _chain(family, seen, arms, rng)
    rises = (x.log_sigmas.max() - np.interp(nulls[0], edges, x.log_sigmas) for x in smooth)
    if nulls == NO_NULLS or min(rises) < _LEAST_JUMP:
        return smooth
    jumping, jumping_fit = _chain(dataclasses.replace(family, nulls=nulls), seen, arms, rng)
    return jumping if jumping_fit + _JUMP_CREDIT > smooth_fit else smooth


def _chain(
    family: _Laws, seen: Means, arms: Floats, rng: np.random.Generator
) -> tuple[list[NoiseLaw], float]:
    """`LAWS` laws from a Metropolis chain, and the mean log-likelihood along it.

    A law cannot be fitted to the averages, since the noisiest arms have the most extreme ones
    whatever their true means. So the chain carries the share of the true means between each two
    knots, and takes one EM step on those shares after each move.
    """
    edges = family.knots

    def table_of(law: NoiseLaw) -> tuple[Floats, float]:
        """[rows, cells] likelihoods over their row's largest, and the log of what that removes."""
        logs = law.rough_log_likelihood(seen, edges)
        peaks = logs.max(axis=1)
        return np.exp(logs - peaks[:, None]), float(peaks @ arms)

    def refitted(shares: Floats, table: Floats) -> Floats:
        shares = shares * ((arms / (table @ shares)) @ table) + _STRAYS
        return shares / shares.sum()

    def fit_of(shares: Floats, table: Floats, offset: float) -> float:
        return float(np.log(table @ shares) @ arms) + offset

    def started_at(point: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood of a law with shares that suit it; its point, and those shares."""
        table, offset = table_of(family.law(point))
        shares = np.where(edges[:-1] == family.nulls[0], len(edges), 1.0)  # Half may be nulls.
        for _ in range(_FIRST_EM_STEPS):
            shares = refitted(shares, table)
        return fit_of(shares, table, offset), point, shares

    # Shares and law come to suit each other, so a chain that starts with its noisy arms on the
    # wrong side stays there. It starts from the best of several laws.
    _, point, shares = max(map(started_at, family.starts()), key=lambda start: start[0])
    law, laws, fits = family.law(point), [], []
    table, offset = table_of(law)
    for _ in range(_MOVES * len(point)):
        shares = refitted(shares, table)
        fits.append(fit_of(shares, table, offset))
        moved = np.arange(len(point)) == rng.integers(len(point))
        moved |= rng.random(len(point)) < 0.1
        proposed = (point + moved * rng.normal(size=len(point)) * 0.5 * 100 ** -rng.random()) % 1
        rival = family.law(proposed)
        if rival[2:] == law[2:] and np.array_equal(rival.log_sigmas, law.log_sigmas):
            point = proposed  # Only a part that is left out has moved.
        else:
            rival_table, rival_offset = table_of(rival)
            if fits[-1] - fit_of(shares, rival_table, rival_offset) < rng.exponential():
                point, law, table, offset = proposed, rival, rival_table, rival_offset
        laws.append(law)
    kept = np.linspace(_WARM_UP * len(laws), len(laws) - 1, LAWS).astype(int)
    return [laws[move] for move in kept], float(np.mean(fits[kept[0] :]))
