"""Plausible true arms, given noisy pilot means."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxbandit.arms import Arms, categorical
from jaxbandit.data.deconvolution import deconvolve

_LEAST_EVIDENCE = 3.0
"""Log-likelihood that a spread of means must gain over one common mean, for arms to differ."""
_DETECTABLE = 1.96 * math.sqrt(2)
"""Standard errors of one mean by which two must differ, for a test at 5% to tell them apart."""


class Pilot(NamedTuple):
    """What a pilot says of the true means."""

    arms: Arms  # with their estimated spread, in the order of the pilot's means
    hidden_gap: float | None  # if the arms cannot be told apart, the gap that its noise could hide


def denoised(arms: Arms) -> Pilot:
    from scipy import stats

    means, counts = arms.means, arms.counts
    assert means is not None and counts is not None
    if arms.kind == "bernoulli":
        successes, attempts = np.round(means * counts), np.round(counts)
        fit = deconvolve(successes, counts=attempts)
        common = successes.sum() / attempts.sum()
        errors = np.sqrt(common * (1 - common) / attempts)
        if_equal = stats.binom.logpmf(successes, attempts, common)
    else:
        errors = _deviation(arms) / np.sqrt(counts)
        fit = deconvolve(means, sigma=errors)
        if_equal = stats.norm.logpdf(means, np.average(means, weights=errors**-2), errors)
    evidence = -arms.n * fit.negative_log_likelihood - if_equal.sum()
    if arms.reward_range is not None:  # rewards that were all alike do not show a lack of noise
        errors = np.maximum(errors, np.ptp(arms.reward_range) / counts)
    alike = arms.n > 1 and evidence < _LEAST_EVIDENCE
    hidden_gap = _DETECTABLE * float(np.median(errors)) if alike else None
    return Pilot(_with_means(arms, fit.quantiles(arms.n)), hidden_gap)


def _deviation(arms: Arms) -> np.ndarray:
    """[] or [n] standard deviation of one reward; for ratings, pooled over the arms."""
    assert arms.means is not None and arms.counts is not None
    if arms.probabilities is None or arms.values is None:
        return arms.sigma
    variances = arms.probabilities @ arms.values**2 - arms.means**2
    return np.sqrt(max(variances @ arms.counts / max((arms.counts - 1).sum(), 1), 1e-12))


def _with_means(arms: Arms, increasing: np.ndarray) -> Arms:
    assert arms.means is not None
    true = np.empty(arms.n)
    true[np.argsort(arms.means, kind="stable")] = increasing
    name = f"{arms.name}, deconvolved"
    if arms.kind == "categorical":
        return categorical(_tilted(arms, true), arms.values, labels=arms.labels, name=name)
    return dataclasses.replace(arms, means=true, counts=None, name=name)


def _tilted(arms: Arms, targets: np.ndarray) -> np.ndarray:
    """[n, ratings] the pooled shares of the ratings, exponentially tilted to each target mean."""
    assert arms.probabilities is not None and arms.values is not None
    pooled = np.average(arms.probabilities, axis=0, weights=arms.counts) + 1e-9
    scaled = (arms.values - arms.values.min()) / np.ptp(arms.values)

    def shares(tilts: np.ndarray) -> np.ndarray:
        weights = pooled * np.exp(tilts[:, None] * scaled)
        return weights / weights.sum(axis=1, keepdims=True)

    tilts = np.linspace(-60, 60, 24_001)
    return shares(np.interp(targets, shares(tilts) @ arms.values, tilts))
