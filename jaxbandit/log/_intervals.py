"""Intervals that hold however adaptively the arms were sampled, and whenever they are read.

Each is at level δ·K/n, for K discoveries under FDR control and otherwise K = 1. They come from
e-values, so the expected share of those K that miss is then at most δ (Xu, Wang and Ramdas' e-BY).
"""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit._jax import as_compiled, on_the_cpu
from jaxbandit._text import chance
from jaxbandit.confidence import Samples, population
from jaxbandit.log.design import Design
from jaxbandit.log.ledger import Ledger

_upper = jax.jit(population.upper, static_argnums=(2, 3))


def intervals(
    ledger: Ledger,
    counts: NDArray[np.int64],
    means: Floats,
    discoveries: int,
    may_be_random: bool = False,
) -> tuple[Floats, Floats, str]:
    """[arms] lower and upper ends, NaN where there is none; and what they cover, in words.

    If scores on items that run out `may_be_random` after all, half of the error level goes to the
    mean that one score of every item would have, and half to its distance from the expected score.
    """
    design, nothing = ledger.design, np.full(len(means), np.nan)
    if design.reference:
        return nothing, nothing, "Means are relative to each plate's reference, with no intervals."
    exact = np.where(counts == (design.finite_items or -1), means, np.nan)  # with every item
    if design.claims_nothing or (design.items and design.sigma is design.reward_range is None):
        exact = nothing if may_be_random else exact
        return exact, exact, "There are no intervals, as no sigma or range was stated."
    delta = design.objective.delta
    chosen = max(discoveries, 1) if design.objective.controls_fdr else 1
    level = math.log((4 if may_be_random else 2) * design.capacity / (delta * chosen))
    centre = "mean"
    if design.sigma is not None or design.reward_range:
        lower, upper = (_end(design, counts, means, level, x, design.finite_items) for x in (-1, 1))
    else:
        lower, upper = _around_medians(ledger, counts, level)
        centre = "median"

    meaning = (
        f"With probability at least {chance(delta)} all intervals hold their arms' true {centre}s."
    )
    if chosen > 1:
        meaning = (
            f"Each interval holds its arm's true {centre} with probability at least "
            f"{chance(delta)}, and the expected share of discoveries whose intervals miss is at "
            f"most {delta:g}."
        )
    if design.items:
        mean = "the expected score" if design.noisy or may_be_random else "that"
        meaning += f" A true mean is {mean} over the {len(design.items):,} items."
    if centre == "median":
        meaning += " An arm's mean is its median only if its own noise is symmetric."
    meaning += " They allow for adaptive sampling, and assume what the guarantee does."
    lower, upper = np.where((counts > 0) & np.isnan(exact), [lower, upper], exact)
    if may_be_random:
        every = np.full(len(counts), design.finite_items)
        lower, upper = (
            _end(design, every, x, level, side, 0) for x, side in ((lower, -1), (upper, 1))
        )
    return lower, upper, meaning


def _end(
    design: Design, counts: NDArray[np.int64], means: Floats, level: float, side: int, items: int
) -> Floats:
    """The upper ends if `side` is 1, and the lower if it is -1, from σ or the range."""
    low, high = design.reward_range or (-np.inf, np.inf)
    unit = high - low if design.reward_range else np.asarray(design.sigma)
    origin = low if design.reward_range else means  # float32 would lose the gap to a large offset
    sigma = 0.5 if design.sigma is None else np.asarray(design.sigma) / unit
    mean, *ends = (side * (x - origin) / unit for x in (means, low, high))
    fields = np.maximum(counts, 1), mean, sigma, *ends[::side]
    samples: Any = Samples._make(np.asarray(x, np.float32) for x in fields)
    with on_the_cpu(), as_compiled():
        upper = _upper(samples, np.float32(level), items, bool(design.reward_range))
    return np.clip(origin + side * unit * np.asarray(upper, float), low, high)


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
