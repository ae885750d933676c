"""Permutation e-values: each arm's wells on a plate against the reference's wells on that plate.

A bet λ multiplies an arm's wealth by exp(λ · the sum of its k values), over the mean of that among
all ways to take k of its own and the reference's values. It is in NumPy, as plates are ragged.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp

from jaxbandit._checks import Floats
from jaxbandit._core.plates import Wells
from jaxbandit.discovery._evalues import CLIP, EFFECTS, MEDIAN_GAP, NoiseScale, PlateEvidence


def weigh(
    wells: Wells,
    controls: Wells,
    known: NoiseScale,
    margin: float,
    sign: float,
    signs: tuple[int, ...],
) -> PlateEvidence:
    """[arms] what a plate shows about each arm.

    Args:
        known: The scale that earlier plates showed, by which this one's bets are sized.
        margin: By how much an arm must beat the controls.
        sign: -1 if low rewards are sought, and otherwise 1.
        signs: The sides that are tested, after multiplying by `sign`.
    """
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
        scale, weight = _updated_scale(known, wells, values)
        reach = abs(margin) + CLIP * (scale or 1)  # so that no outlier holds the search's attention
        gains = wells.total - np.clip(values, -reach, reach).mean()
        gains = np.bincount(wells.arm, np.clip(gains, -reach, reach))
    scales = np.full(len(counts), scale), np.full(len(counts), weight)
    shown = sign * gains, factors.reshape(len(counts), -1), *scales
    return PlateEvidence(counts.astype(np.int32), *(x.astype(np.float32) for x in shown))


def _scales_to_bet_by(wells: Wells, known: float) -> list[tuple[NDArray[np.int64], float]]:
    """Groups of arms, each with the scale that sizes its bets.

    A bet may not depend on its own arm's wells or on the controls. So on the first plate, the
    even-numbered arms take their scale from the odd ones, and the odd from the even.
    """
    arms = np.arange(wells.arm[-1] + 1)
    if known:
        return [(arms, known)]
    halves = [(arms[x::2], _spread(np.diff(wells.total[wells.arm % 2 != x]))) for x in (0, 1)]
    return [(own, scale) for own, scale in halves if scale and len(own)]


def _updated_scale(known: NoiseScale, wells: Wells, controls: Floats) -> tuple[float, float]:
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
