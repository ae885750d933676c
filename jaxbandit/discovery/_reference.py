"""Permutation e-values: each arm's wells on a plate against the reference's wells on that plate.

A bet λ multiplies an arm's wealth by exp(λ · the sum of its k values), over the mean of that among
all ways to take k of its own and the reference's values. It is in NumPy, as plates are ragged.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln, logsumexp

from jaxbandit.discovery._bets import EFFECTS
from jaxbandit.discovery._evalues import CLIP, MEDIAN_GAP, Scale, Weighed

Floats = NDArray[np.float64]


class Wells(NamedTuple):
    """A row is one reward, or else the successes among `count` rewards that are 0 or 1."""

    arm: NDArray[np.int64]  # [rows] numbered from 0 in order, with none left out
    total: Floats  # [rows]
    count: NDArray[np.int64]  # type: ignore[assignment]  # [rows]

    @classmethod
    def of(cls, arm: ArrayLike, total: ArrayLike, count: ArrayLike) -> Wells:
        """The rows in the order of their arms."""
        arm, total, count = np.broadcast_arrays(arm, np.asarray(total, float), count)
        order = np.argsort(arm, kind="stable")
        return cls(arm[order], total[order], count[order])


def weigh(
    wells: Wells, controls: Wells, known: Scale, margin: float, sign: float, signs: tuple[int, ...]
) -> Weighed:
    """[arms] what a plate shows, in the frame in which `sign` times a reward is to be high."""
    counts = np.bincount(wells.arm, wells.count).astype(int)
    totals, directions = np.bincount(wells.arm, wells.total).astype(float), sign * np.array(signs)
    if max(wells.count.max(), controls.count.max()) > 1:
        if margin:
            raise ValueError("successes and counts can be set against a reference only at margin 0")
        factors = _hypergeometric(totals, counts, controls, directions)
        gains = totals - counts * controls.total.sum() / controls.count.sum()
        rate = (totals.sum() + controls.total.sum() + 1) / (counts.sum() + controls.count.sum() + 2)
        scale, weight = np.sqrt(rate * (1 - rate)), 1.0
    else:
        level = np.median(controls.total)  # which cancels, and so only keeps digits
        wells, values = wells._replace(total=wells.total - level), controls.total - level
        factors = np.zeros((len(counts), len(signs), len(EFFECTS)))
        for arms, scale in _scales_to_bet_by(wells, float(known.value)):
            bets = EFFECTS.astype(float)[:, None] / scale
            for side, direction in enumerate(directions):
                own = wells._replace(total=direction * wells.total - margin)
                factors[arms, side] = _permuted(own, arms, direction * values, bets)
        scale, weight = _learnt(known, wells, values)
        reach = abs(margin) + CLIP * (scale or 1)  # so that no outlier holds the search's attention
        gains = wells.total - np.clip(values, -reach, reach).mean()
        gains = np.bincount(wells.arm, np.clip(gains, -reach, reach))
    scales = np.full(len(counts), scale), np.full(len(counts), weight)
    shown = sign * gains, factors.reshape(len(counts), -1), *scales
    return Weighed(counts.astype(np.int32), *(x.astype(np.float32) for x in shown))


def _scales_to_bet_by(wells: Wells, known: float) -> list[tuple[NDArray[np.int64], float]]:
    """No bet may look at its own arm or the reference, so at first each half asks the other."""
    arms = np.arange(wells.arm[-1] + 1)
    if known:
        return [(arms, known)]
    halves = [(arms[x::2], _spread(np.diff(wells.total[wells.arm % 2 != x]))) for x in (0, 1)]
    return [(own, scale) for own, scale in halves if scale and len(own)]


def _learnt(known: Scale, wells: Wells, controls: Floats) -> tuple[float, float]:
    """The scale and its weight, with this plate's differences between wells that should agree."""
    gaps = np.append(np.diff(wells.total)[np.diff(wells.arm) == 0], np.diff(controls))
    if not (spread := _spread(gaps)):
        return float(known.value), float(known.weight)
    weight = float(known.weight) + len(gaps)
    return spread * (float(known.value) / spread or 1) ** (float(known.weight) / weight), weight


def _spread(gaps: Floats) -> float:
    """The σ that differences of two rewards show, by their median; 0 if all are ties."""
    sizes = np.abs(gaps[gaps != 0])
    return float(np.median(sizes) / MEDIAN_GAP) if len(sizes) else 0.0


def _permuted(wells: Wells, arms: NDArray[np.int64], controls: Floats, bets: Floats) -> Floats:
    """[arms, bets] log factors, by elementary symmetric polynomials. `bets` is [bets, 1]."""
    sizes, starts = np.bincount(wells.arm)[arms], np.searchsorted(wells.arm, arms)
    theirs = _log_polynomials(bets * controls, sizes.max())
    factors = np.empty((len(arms), len(bets)))
    for k in np.unique(sizes):
        stakes = bets * wells.total[starts[sizes == k, None, None] + np.arange(k)]
        every_way = logsumexp(_log_polynomials(stakes, k) + theirs[:, k::-1], axis=-1)
        factors[sizes == k] = stakes.sum(axis=-1) - every_way + _log_choose(k + len(controls), k)
    return factors


def _log_polynomials(logs: Floats, degree: int) -> Floats:
    """[..., degree + 1] for each j, the log of the sum over j of the `logs` of exp(their sum)."""
    sums = np.full((*logs.shape[:-1], degree + 1), -np.inf)
    sums[..., 0] = 0
    for i in range(logs.shape[-1]):
        sums[..., 1:] = np.logaddexp(sums[..., 1:], sums[..., :-1] + logs[..., i, None])
    return sums


def _hypergeometric(
    successes: Floats, counts: NDArray[np.int64], controls: Wells, directions: Floats
) -> Floats:
    """[arms, sides, bets] the same factors for rewards of 0 or 1. The bets are on log odds."""
    theirs, others = controls.total.sum(), controls.count.sum()
    bets = np.outer(directions, EFFECTS)[..., None]

    def factor(own: float, count: float) -> Floats:
        both = own + theirs
        possible = np.arange(max(0, both - others), min(count, both) + 1)
        ways = _log_choose(count, possible) + _log_choose(others, both - possible)
        return logsumexp(ways) - logsumexp(ways + bets * (possible - own), axis=-1)

    cases, which = np.unique(np.column_stack([successes, counts]), axis=0, return_inverse=True)
    return np.array([factor(*case) for case in cases])[which.ravel()]


def _log_choose(n: Any, k: Any) -> Floats:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
