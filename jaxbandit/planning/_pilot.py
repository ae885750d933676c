"""Plausible true arms, given noisy pilot means."""

import dataclasses

import numpy as np

from jaxbandit.arms import Arms, categorical
from jaxbandit.data.deconvolution import deconvolve


def denoised(arms: Arms) -> Arms:
    """Arms with the estimated spread of the true means, in the order of the pilot's means."""
    means, counts = arms.means, arms.counts
    assert means is not None and counts is not None
    if arms.kind == "bernoulli":
        fit = deconvolve(np.round(means * counts), counts=np.round(counts))
    elif arms.probabilities is not None and arms.values is not None:
        variances = arms.probabilities @ arms.values**2 - means**2
        pooled = (variances @ counts) / max((counts - 1).sum(), 1)
        fit = deconvolve(means, sigma=np.sqrt(max(pooled, 1e-12) / counts))
    else:
        fit = deconvolve(means, sigma=arms.sigma / np.sqrt(counts))
    true = np.empty(arms.n)
    true[np.argsort(means, kind="stable")] = fit.quantiles(arms.n)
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
