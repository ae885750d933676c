"""Intervals that hold however adaptively the arms were sampled, and whenever they are read.

Each is at level δ·K/n, for K discoveries under FDR control and otherwise K = 1. They come from
e-values, so the expected share of those K that miss is then at most δ (Xu, Wang and Ramdas' e-BY).
"""

from __future__ import annotations

import math

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit._jax import on_the_cpu
from jaxbandit.confidence import BOUNDS, Samples
from jaxbandit.live._ledger import Ledger

Floats = NDArray[np.float64]


def of(
    ledger: Ledger, counts: NDArray[np.int64], means: Floats, discoveries: int
) -> tuple[Floats, Floats, str]:
    """[arms] lower and upper ends, NaN where there is none; and what they cover, in words."""
    setup, nothing = ledger.setup, np.full(len(means), np.nan)
    if setup.reference:
        return nothing, nothing, "Means are relative to each plate's reference, with no intervals."
    if setup.learns_scale:
        return nothing, nothing, "There are no intervals, as no sigma or range was stated."
    delta = setup.settings.get("delta", 0.05)
    chosen = max(discoveries, 1) if setup.settings.get("control") == "fdr" else 1
    level = math.log(2 * setup.capacity / (delta * chosen))
    if setup.states_sigma:
        width = np.asarray(setup.sigma) * _upper("mixture", counts, np.zeros(len(means)), level)
        lower, upper = np.clip(
            [means - width, means + width], *setup.reward_range or (None, np.inf)
        )
    elif setup.reward_range:
        low, high = setup.reward_range
        shares = (means - low) / (high - low)
        lower = high - (high - low) * _upper("bernoulli", counts, 1 - shares, level)
        upper = low + (high - low) * _upper("bernoulli", counts, shares, level)
    else:
        lower, upper = _around_medians(ledger, counts, level)

    meaning = f"With probability at least {1 - delta:g} all intervals hold their arms' true means."
    if chosen > 1:
        meaning = (
            f"Each interval holds its arm's true mean with probability at least {1 - delta:g}, and "
            f"the expected share of discoveries whose intervals miss is at most {delta:g}."
        )
    if setup.items:
        meaning += " They take the items for a random sample of many more."
    meaning += " They allow for adaptive sampling, and assume what the guarantee does."
    return *np.where(counts > 0, [lower, upper], np.nan), meaning


def _upper(bound: str, counts: NDArray[np.int64], means: Floats, level: float) -> Floats:
    """For rewards with σ = 1, or in [0, 1]."""
    fields = np.maximum(counts, 1), np.nan_to_num(means), 1, 0, 1
    with on_the_cpu():
        samples = Samples(*(np.asarray(x, np.float32) for x in fields))  # type: ignore[arg-type]
        return np.asarray(jax.jit(BOUNDS[bound].upper)(samples, np.float32(level)), float)


def _around_medians(
    ledger: Ledger, counts: NDArray[np.int64], level: float
) -> tuple[Floats, Floats]:
    """From order statistics: an answer is as likely to fall below its arm's centre as above."""
    from scipy.special import betaln

    outside = np.zeros(len(counts), int)  # how few answers on one side rule a centre out, plus one
    for count in np.unique(counts):
        few = np.arange(count // 2)
        evidence = betaln(few + 0.5, count - few + 0.5) - math.log(math.pi) + count * math.log(2)
        outside[counts == count] = (evidence >= level).sum()
    rows = ledger.answers()
    values = np.append(rows["reward"][np.lexsort([rows["reward"], rows["arm"]])], np.nan)
    ends = np.cumsum(counts)
    lower, upper = np.where(outside > 0, [ends - counts + outside - 1, ends - outside], -1)
    return values[lower], values[upper]
