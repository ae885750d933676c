"""Confidence intervals over trials. Each takes [trials] or [trials, points] values."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["Estimate", "mean", "median", "rate"]


class Estimate(NamedTuple):
    """A value with its confidence interval: floats, or [points] arrays along a curve.

    An end is infinite where the trials do not bound it, and so is a time beyond the horizon.
    """

    value: Any
    low: Any
    high: Any


def mean(values: ArrayLike, *, level: float = 0.95) -> Estimate:
    """The mean, with Student's t interval. One trial bounds nothing.

    >>> [round(end, 2) for end in mean([1, 2, 3, 4, 5])]
    [3.0, 1.04, 4.96]
    """
    from scipy.special import stdtrit

    sample = np.asarray(values, dtype=np.float64)
    trials = len(sample)
    centre = sample.mean(axis=0)
    half = np.inf
    if trials > 1:
        half = stdtrit(trials - 1, (1 + level) / 2) * sample.std(axis=0, ddof=1) / np.sqrt(trials)
    return _estimate(centre, centre - half, centre + half)


def rate(values: ArrayLike, *, level: float = 0.95) -> Estimate:
    """The mean of values in [0, 1], with an interval that stays open when all of them are 0 or 1.

    For outcomes of 0 and 1 it is the exact Clopper-Pearson interval. Proportions in between vary
    less than coin flips, so they count as the number of flips that gives the same variance.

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
    return _estimate(centre, low, high)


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
    rank = int((bdtr(np.arange(trials), trials, 0.5) <= (1 - level) / 2).sum())
    if rank == 0:
        return _estimate(centre, np.full_like(centre, -np.inf), np.full_like(centre, np.inf))
    return _estimate(centre, ordered[rank - 1], ordered[-rank])


def _estimate(*parts: NDArray[np.float64]) -> Estimate:
    return Estimate(*(part if np.ndim(part) else float(part) for part in parts))
