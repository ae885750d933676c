"""Anytime bounds on the mean of `items` scores that are drawn without replacement.

With `items` = 0 the rewards are independent and never run out.
docs/reference/good-arms.md has the proofs.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxbandit.confidence import (
    _ROUNDING,
    _TINY,
    BOUNDS,
    Once,
    Samples,
    _as_it_is,
    _count,
    _kl_upper,
    _mirrored,
)
from jaxbandit.confidence._precise import log1p

_STIRLING = 1.15  # x! = (x/e)^x · √(2πx + θ), with θ between 1 and this
_BURNSIDE = 0.15  # twice the most by which ((x + ½)/e)^(x + ½) · √2π exceeds x!, in nats


def upper(
    samples: Samples, level: Array, items: int, bounded: bool, once: Once = _as_it_is
) -> Array:
    """It is ever below the mean with probability at most exp(-`level`).

    It rests on the range, if there is one, unless σ promises less noise than the range does.
    """
    samples = samples._replace(count=_count(samples))
    padded = samples.mean + _ROUNDING * jnp.abs(samples.mean)
    bound = padded + _sub_gaussian_width(samples, level, items)
    if not bounded:
        return bound
    bound = jnp.where(relies_on_sigma(samples), bound, _beta_binomial(samples, level, items, once))
    left = (items - samples.count) / items if items else 1
    return jnp.minimum(bound, padded + left * (samples.high - padded))


def lower(
    samples: Samples, level: Array, items: int, bounded: bool, once: Once = _as_it_is
) -> Array:
    return -upper(_mirrored(samples), level, items, bounded, once)


def relies_on_sigma(samples: Samples) -> Array:
    """Whether σ promises less noise than the range does."""
    return jnp.less(samples.sigma, 0.499 * (samples.high - samples.low))


def _sub_gaussian_width(samples: Samples, level: Array, items: int) -> Array:
    """The normal mixture's, for the martingale (sum - count · mean) · items / (items - count)."""
    centered = samples._replace(mean=jnp.float32(0))
    if not items:
        return BOUNDS["mixture"].upper(centered, level)
    left = items - samples.count
    stretch = items / (jnp.maximum(left - 0.5, 0.5) * (items - 0.5))
    variance = samples.count * items * stretch
    return BOUNDS["mixture"].upper(centered._replace(count=variance), level) * left * stretch


def _beta_binomial(samples: Samples, level: Array, items: int, once: Once) -> Array:
    """Where a lower bound on the uniform mixture of likelihood ratios reaches exp(`level`)."""
    count, span = samples.count, samples.high - samples.low
    m = jnp.maximum((samples.mean - samples.low) / span, _TINY)
    rest = jnp.maximum((samples.high - samples.mean) / span, _TINY)
    turn = 2 * math.pi * count
    peak = (turn + _STIRLING) / ((turn * m + 1) * (turn * rest + 1))
    budget = level + jnp.log((count + 1) ** 2 * peak) / 2
    if not items:
        return _kl_upper(samples, budget / count, once)

    # As if there were another half an item at each end of the range, so that none is ever empty.
    left = items - count + 1
    budget += jnp.log((items + 1) / (left - 0.5)) / 2 + _BURNSIDE
    most = (left * rest - 0.5) / (items + 1)
    gap = jnp.minimum((_kl_upper(samples, budget / count) - samples.mean) / span, most)
    gap = jnp.minimum(gap, jnp.sqrt(budget * left / (2 * count * (items + 1))))  # Pinsker
    for _ in range(3):  # the divergence is convex, so Newton's steps stay above the root
        seen = -m * log1p(gap / m) - rest * log1p(-jnp.minimum(gap / rest, 1 - _ROUNDING))
        q, beyond = m + gap, gap * count / left  # the items that are left have the mean q + beyond
        up = log1p(beyond / q)
        down = log1p(-jnp.minimum(beyond / (rest - gap), 1 - _ROUNDING))
        unseen = (q + beyond) * up + (rest - gap - beyond) * down
        excess = count * seen + left * unseen - budget
        gap -= jnp.where(excess > 0, excess / ((items + 1) * (up - down)), 0)
    gap = (gap * (items + 1) + m - 0.5) / items
    bound = samples.mean + _ROUNDING * jnp.abs(samples.mean) + span * gap
    return jnp.where(most > 0, bound, samples.high)
