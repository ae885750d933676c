"""Confidence intervals over trials. Each takes [trials] or [trials, points] values."""

from __future__ import annotations

import bisect
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["Estimate", "mean", "median", "rate"]

Floats = NDArray[np.float64]


class Estimate(NamedTuple):
    """A value with its confidence interval: floats, or [points] arrays along a curve.

    An end is infinite where the trials do not bound it, and so is a median that is censored.

    Attributes:
        value: The estimate itself.
        low: The interval's lower end.
        high: The interval's upper end.
    """

    value: Any
    low: Any
    high: Any


def mean(
    values: ArrayLike,
    *,
    level: float = 0.95,
    within: tuple[float, float] = (-np.inf, np.inf),
    step: float | None = None,
) -> Estimate:
    """The mean, with Student's t interval, widened for rare events where most trials agree.

    Args:
        within: The least and the most that a value can be. The interval stays between them.
        step: How far past the values seen a rare one may lie. By default as far as `within`,
            where that is finite. Given neither, whole numbers from 0 up are taken as counts.

    >>> [round(end, 2) for end in mean([1, 2, 3, 4, 5])]
    [3.0, 1.04, 4.96]
    >>> [round(end, 4) for end in mean([0] * 100)]
    [0.0, 0.0, 0.0362]
    """
    from scipy.special import stdtrit

    sample = np.asarray(values, dtype=np.float64)
    trials = len(sample)
    nothing_given = step is None and np.isinf(within).all()
    if nothing_given and trials > 1 and (sample == np.abs(sample.round())).all():
        within, step = (0, np.inf), 1
    centre = sample.mean(axis=0)
    half = np.inf
    if trials > 1:
        half = stdtrit(trials - 1, (1 + level) / 2) * sample.std(axis=0, ddof=1) / np.sqrt(trials)
    ends = _allow_for_rare_events(sample, centre - half, centre + half, level, within, step)
    return _estimate(centre, *ends)


def rate(values: ArrayLike, *, level: float = 0.95) -> Estimate:
    """The mean of values in [0, 1], with an interval that stays open when all of them are 0 or 1.

    For outcomes of 0 and 1 it is the exact Clopper-Pearson interval. Proportions in between vary
    less than coin flips, so they count as the number of flips that gives the same variance, and
    rare events widen the interval as in `mean`.

    >>> round(rate([0] * 100).high, 4)
    0.0362
    """
    from scipy.special import betaincinv, ndtri, stdtrit

    sample = np.asarray(values, dtype=np.float64)
    trials = len(sample)
    centre = sample.mean(axis=0)
    upper = (1 + level) / 2
    flips = np.full(np.shape(centre), float(trials))
    if trials > 1:
        variance = sample.var(axis=0, ddof=1) * (stdtrit(trials - 1, upper) / ndtri(upper)) ** 2
        flips *= np.maximum(centre * (1 - centre) / np.maximum(variance, 1e-9), 1)
    heads = centre * flips
    low = np.where(centre == 0, 0, betaincinv(heads, flips - heads + 1, 1 - upper))
    high = np.where(centre == 1, 1, betaincinv(heads + 1, flips - heads, upper))
    return _estimate(centre, *_allow_for_rare_events(sample, low, high, level, (0, 1), None))


def median(values: ArrayLike, *, level: float = 0.95) -> Estimate:
    """The median, between the order statistics that cover it whatever the distribution.

    Give a censored time as inf: whatever rests on it is then inf too. At the 95% level it takes
    six trials to bound a median.

    >>> median([1, 2, 3, 4, 5, 6, float("inf")])
    Estimate(value=4.0, low=1.0, high=inf)
    """
    from scipy.special import bdtr

    ordered = np.sort(np.asarray(values, dtype=np.float64), axis=0)
    trials = len(ordered)
    centre = (ordered[(trials - 1) // 2] + ordered[trials // 2]) / 2
    rank = bisect.bisect(range(trials), (1 - level) / 2, key=lambda k: bdtr(k, trials, 0.5))
    if rank == 0:
        return _estimate(centre, np.full_like(centre, -np.inf), np.full_like(centre, np.inf))
    return _estimate(centre, ordered[rank - 1], ordered[-rank])


def _allow_for_rare_events(
    sample: Floats,
    low: Floats,
    high: Floats,
    level: float,
    within: tuple[float, float],
    step: float | None,
) -> tuple[Floats, Floats]:
    """Widen an interval where fewer than half the trials differ from the rest, and clip it.

    Their spread then says little, so each end allows for one more trial, on its own side. After
    k events the next is the largest with probability 1/(k + 1), so that trial is put past the
    extreme by this share of the room that there is.
    """
    events = (sample != np.median(sample, axis=0)).sum(axis=0)

    def upper_end(sample: Floats, limit: float) -> Floats:
        largest = sample.max(axis=0)
        reach = step if step is not None else np.inf if np.isfinite(limit) else 0
        unseen = largest + np.clip(limit - largest, 0, reach) / (events + 1)
        return _reweighted_mean(np.concatenate([sample, [unseen]]), (1 + level) / 2)

    rare = events < len(sample) / 2
    low = np.where(rare, np.minimum(low, -upper_end(-sample, -within[0])), low)
    high = np.where(rare, np.maximum(high, upper_end(sample, within[1])), high)
    return np.clip(low, *within) + 0.0, np.clip(high, *within)  # adding 0 turns -0 into 0


def _reweighted_mean(sample: Floats, quantile: float) -> Floats:
    """A quantile of the mean under flat Dirichlet weights, from the beta with its two moments.

    For outcomes of 0 and 1 with one more 1, it is Clopper and Pearson's upper end.
    """
    from scipy.special import betaincinv

    least, span = sample.min(axis=0), np.ptp(sample, axis=0)
    with np.errstate(invalid="ignore"):  # equal values have no span
        scaled = (sample - least) / span
    centre = scaled.mean(axis=0)
    size = centre * (1 - centre) / scaled.var(axis=0) * (len(sample) + 1) - 1
    share = betaincinv(centre * size, (1 - centre) * size, quantile)
    return np.where(span == 0, least, least + span * share)


def _estimate(*parts: Floats) -> Estimate:
    return Estimate(*(part if np.ndim(part) else float(part) for part in parts))
