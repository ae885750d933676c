"""Anytime confidence bounds on a mean: they hold at all counts at once.

A bound's *level* is ln(1/δ). docs/reference/paper.md gives each formula and its source.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit import _checks
from jaxbandit.confidence import _precise
from jaxbandit.confidence._iterated_log import iterated_log

__all__ = ["BOUNDS", "Bound", "Samples"]

_LIL_MAX_DELTA = 0.09  # "lil", the law of the iterated logarithm, is used only up to this δ
_ROUNDING = 2.0**-22  # covers the relative error of a float32 mean
_TINY, _HUGE = 1e-20, 1e30  # keep ratios and logarithms finite


class Samples(NamedTuple):
    """What a bound knows of an arm. All fields broadcast.

    Attributes:
        count: The number of rewards, at least 1.
        mean: Their average.
        sigma: Their sub-Gaussian scale.
        low: The least possible reward, or -inf.
        high: The greatest possible reward, or inf.
    """

    count: Array  # type: ignore[assignment]
    mean: Array
    sigma: Array
    low: Array
    high: Array


class Bound(NamedTuple):
    """A bound that fails at any count, on each side, with probability at most δ = exp(-level).

    Attributes:
        upper: (samples, level) -> an upper bound on the mean.
        lower: (samples, level) -> a lower bound on the mean.
        evidence: (samples, threshold) -> the largest level at which `lower` reaches the threshold,
            or 0 if there is none. That is ln(1/p) for the anytime p-value, where a p-value above
            `max_delta` counts as 1.
        max_delta: The largest δ at which the bound may be used.
        needs_range: Whether the rewards must lie in a known range.
    """

    upper: Callable[[Samples, Array], Array]
    lower: Callable[[Samples, Array], Array]
    evidence: Callable[[Samples, Array], Array]
    max_delta: float = 1.0
    needs_range: bool = False


def _sub_gaussian(
    boundary: Callable[[Array, Array], Array],
    level_at: Callable[[Array, Array], Array],
    max_delta: float = 1.0,
) -> Bound:
    """The bound mean ± σ·z/√count.

    `boundary(count, level)` gives z², and `level_at(count, z²)` is its inverse.
    """

    def width(samples: Samples, level: Array) -> Array:
        count = _count(samples)
        return samples.sigma * jnp.sqrt(boundary(count, level) / count)

    def evidence(samples: Samples, threshold: Array) -> Array:
        count, gap = _count(samples), jnp.maximum(samples.mean - threshold, 0) / samples.sigma
        return jnp.maximum(level_at(count, jnp.minimum(count * gap**2, _HUGE)), 0)

    return Bound(
        lambda samples, level: samples.mean + width(samples, level),
        lambda samples, level: samples.mean - width(samples, level),
        evidence,
        max_delta,
    )


def _count(samples: Samples) -> Array:
    return jnp.asarray(samples.count, jnp.float32)


def _lil_z_squared(count: Array, level: Array) -> Array:
    return 2 * level + 6 * jnp.log(level) + 3 * iterated_log(count)


def _lil_level(count: Array, z_squared: Array) -> Array:
    """Invert `_lil_z_squared`, by solving level + 3 ln(level) = target.

    The left side is concave, so Newton's steps stay below the root and never overstate the
    evidence. A level too low for the bound to hold is given as 0.
    """
    least = -math.log(_LIL_MAX_DELTA)
    least_target = least + 3 * math.log(least)
    reached = (z_squared - 3 * iterated_log(count)) / 2
    target = jnp.maximum(reached, least_target)
    level = jnp.maximum(target - 3 * jnp.log(target), least)
    for _ in range(3):
        level = (target + 3 - 3 * jnp.log(level)) / (1 + 3 / level)
    return jnp.where(reached >= least_target, level, 0)


def _stitched_z_squared(count: Array, level: Array | float) -> Array:
    return 2.89 * jnp.log(jnp.log(2.041 * count)) + 2.065 * (1.606032 + level)


def _stitched_level(count: Array, z_squared: Array) -> Array:
    return (z_squared - _stitched_z_squared(count, 0.0)) / 2.065


def _mixture_z_squared(count: Array, level: Array, rho: float = 1.0) -> Array:
    """Invert `_mixture_level`, by solving x² + ln(1 + erf x) = target.

    The left side is convex, so Newton's steps stay above the root.
    The bound therefore errs on the wide side.
    """
    target = level + jnp.log1p(count / rho) / 2
    x = jnp.sqrt(target)
    for _ in range(2):
        mass = 1 + lax.erf(x)
        slope = 2 * x + 2 / math.sqrt(math.pi) * jnp.exp(-x * x) / mass
        x -= (x * x + jnp.log(mass) - target) / slope
    return 2 * x * x * (1 + rho / count)


def _mixture_level(count: Array, z_squared: Array, rho: float = 1.0) -> Array:
    """The log of exp(λ·sum - λ²·count/2), averaged over a half-normal λ of precision `rho`."""
    x = jnp.sqrt(z_squared / (2 * (1 + rho / count)))
    return x * x + jnp.log(1 + lax.erf(x)) - jnp.log1p(count / rho) / 2


def _mirrored(samples: Samples) -> Samples:
    """The samples of the negated rewards, whose upper bound is minus the rewards' lower bound."""
    return samples._replace(mean=-samples.mean, low=-samples.high, high=-samples.low)


Once = Callable[[Array], Array]
"""A layout's way to have a value worked out before what follows."""


def _as_it_is(value: Array) -> Array:
    return value


def _bernoulli_penalty(count: Array) -> Array:
    """The most by which the log of the Beta(1/2, 1/2) mixture falls short of count · kl."""
    return jnp.log(4 * count) / 2


def _bernoulli_upper(samples: Samples, level: Array) -> Array:
    count = _count(samples)
    return _kl_upper(samples, (level + _bernoulli_penalty(count)) / count)


def _kl_upper(samples: Samples, budget: Array, once: Once = _as_it_is) -> Array:
    """The q above the mean m at which kl(m, q) = `budget`, on the range scaled to [0, 1].

    kl is the Kullback-Leibler divergence between two Bernoulli laws, and `rest` is 1 - m.
    kl is convex in t = ln((1 - m) / (1 - q)), so Newton's steps stay above the root.

    `once` is applied between the stages. In one loop over many trials, each trial's eight
    logarithms and exponentials would wait for one another; in a loop of its own, each overlaps.
    """
    span = samples.high - samples.low
    mean = samples.mean + _ROUNDING * jnp.abs(samples.mean)
    m = jnp.maximum((mean - samples.low) / span, _TINY)
    rest = jnp.maximum((samples.high - mean) / span, _TINY)
    # Start from the smaller of two upper bounds on q - m, which follow from kl ≥ (q - m)² / 2q
    # and from kl ≥ (q - m)² / 2(1 - m).
    gap = jnp.minimum(budget + jnp.sqrt(budget * (budget + 2 * m)), jnp.sqrt(2 * budget * rest))
    t = jnp.minimum(-jnp.log1p(-jnp.minimum(gap / rest, 1)), budget / rest + 1)
    for step in range(3):
        functions = _precise if step == 2 else jnp  # The last step mends the others' errors.
        t = once(t)
        gap = once(-rest * functions.expm1(-t))
        t -= (rest * t - m * functions.log1p(gap / m) - budget) * (1 + m / gap)
    return jnp.minimum(mean - span * rest * jnp.expm1(-once(t)), samples.high)


def _bernoulli_lower(samples: Samples, level: Array) -> Array:
    return -_bernoulli_upper(_mirrored(samples), level)


def _bernoulli_evidence(samples: Samples, threshold: Array) -> Array:
    count, span = _count(samples), samples.high - samples.low
    mean = samples.mean - _ROUNDING * jnp.abs(samples.mean)
    gap = jnp.maximum(mean - threshold, 0) / span
    q = jnp.maximum((threshold - samples.low) / span, _TINY)
    rest = jnp.maximum((samples.high - mean) / span, _TINY)
    kl = (q + gap) * _precise.log1p(gap / q) - rest * _precise.log1p(gap / rest)
    return jnp.maximum(count * kl - _bernoulli_penalty(count), 0)


BOUNDS = {
    "lil": _sub_gaussian(_lil_z_squared, _lil_level, _LIL_MAX_DELTA),
    "stitched": _sub_gaussian(_stitched_z_squared, _stitched_level),
    "mixture": _sub_gaussian(_mixture_z_squared, _mixture_level),
    "bernoulli": Bound(_bernoulli_upper, _bernoulli_lower, _bernoulli_evidence, needs_range=True),
}
"""The bounds by the names that `bound=` takes: "lil", "stitched", "mixture" and "bernoulli"."""


def resolve(bound: str | None, delta: float) -> str:
    """The name of the bound to use at this δ: by default `lil` where that is proven."""
    if bound is None:
        return "lil" if delta <= BOUNDS["lil"].max_delta else "stitched"
    limit = BOUNDS[_checks.choice("bound", bound, BOUNDS)].max_delta
    if delta > limit:
        raise ValueError(f"delta must be at most {limit} with bound={bound!r}, got {delta:g}")
    return bound
