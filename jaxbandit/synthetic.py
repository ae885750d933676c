"""Made-up instances: arms at two or more levels, and offline stand-ins for the real data sets.

All are deterministic. The order of the arms gives no algorithm an advantage, because every trial
shuffles them.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _checks
from jaxbandit.arms import MAX_ARMS, Arms, bernoulli, gaussian

__all__ = ["captions", "screen", "tiers", "two_level"]

_CAPTION_BETA = (8.46, 31.31)
_HIT_MEAN_RANGE = (1.0, 2.0)


def two_level(
    n: int,
    m: int,
    epsilon: float,
    *,
    baseline: float = 0.0,
    kind: str = "gaussian",
    sigma: float | None = None,
) -> Arms:
    """m of n arms at `baseline + epsilon`, and the rest at `baseline`.

    `kind` is "gaussian", with standard deviation `sigma` (default 1), or "bernoulli".

    >>> two_level(1000, 10, 0.5)
    <Arms 'synthetic two-level (10 of 1,000)': 1,000 gaussian, means from 0 to 0.5>
    """
    n = _checks.integer("n", n, maximum=MAX_ARMS)
    m = _checks.integer("m", m, minimum=0, maximum=n)
    low = _checks.number("baseline", baseline)
    levels = np.array([low + _checks.positive("epsilon", epsilon), low])
    if kind == "bernoulli":
        _checks.probability("baseline", low, closed=True)
        _checks.probability("baseline + epsilon", levels[0], closed=True)
    return _arms_at_levels(levels, [m, n - m], kind, sigma, f"synthetic two-level ({m:,} of {n:,})")


def tiers(
    sizes: ArrayLike, means: ArrayLike, *, kind: str = "gaussian", sigma: float | None = None
) -> Arms:
    """Graded tiers: `sizes[tier]` arms at `means[tier]`. `kind` and `sigma` are as in `two_level`.

    >>> tiers([2, 3], [0.9, 0.4], kind="bernoulli").means.tolist()
    [0.9, 0.9, 0.4, 0.4, 0.4]
    """
    counts = [_checks.integer("sizes", size) for size in _checks.array("sizes", sizes)]
    _checks.integer("the sum of sizes", sum(counts), maximum=MAX_ARMS)
    levels = _checks.array("means", means)
    if len(levels) != len(counts):
        raise ValueError(f"means has {len(levels):,} entries for {len(counts):,} sizes")
    if kind == "bernoulli":
        _checks.every("means", levels, (levels >= 0) & (levels <= 1), "in [0, 1]")
    return _arms_at_levels(levels, counts, kind, sigma, f"synthetic tiers ({len(counts):,} levels)")


def captions(n: int = 9061) -> Arms:
    """A stand-in for caption contest 641: Bernoulli arms at n quantiles of Beta(8.46, 31.31).

    That distribution has the mean and variance of the contest's means.
    """
    from scipy.special import betaincinv

    n = _checks.integer("n", n, maximum=MAX_ARMS)
    return bernoulli(
        betaincinv(*_CAPTION_BETA, _descending_midpoints(n)), name="synthetic captions"
    )


def screen(n: int = 13071, *, hit_rate: float = 0.03) -> Arms:
    """A stand-in for the Drosophila screen: unit-variance Gaussian arms, most exactly at 0.

    A share `hit_rate` of them, rounded to the nearest arm, is spread evenly between 1 and 2.

    >>> int((screen(1000).means > 0).sum())
    30
    """
    n = _checks.integer("n", n, maximum=MAX_ARMS)
    hits = round(n * _checks.probability("hit_rate", hit_rate, closed=True))
    means = np.zeros(n)
    means[:hits] = np.interp(_descending_midpoints(hits), (0, 1), _HIT_MEAN_RANGE)
    return gaussian(means, name="synthetic screen")


def _descending_midpoints(n: int) -> NDArray[np.float64]:
    """The midpoints of n equal parts of (0, 1)."""
    return (np.arange(n, 0, -1) - 0.5) / n


def _arms_at_levels(
    levels: NDArray[np.float64], sizes: list[int], kind: str, sigma: float | None, name: str
) -> Arms:
    means = np.repeat(levels, sizes)
    if _checks.choice("kind", kind, ("gaussian", "bernoulli")) == "gaussian":
        return gaussian(means, 1.0 if sigma is None else sigma, name=name)
    if sigma is not None:
        raise ValueError("sigma is for Gaussian arms: a Bernoulli arm's mean sets its noise")
    return bernoulli(means, name=name)
