"""Anytime confidence bounds on a mean."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit import _checks

__all__ = ["BOUNDS", "Bound", "Samples"]


class Samples(NamedTuple):
    """What a bound knows of an arm. All fields broadcast."""

    count: Array  # at least 1
    mean: Array
    sigma: Array  # sub-Gaussian scale
    low: Array  # least possible reward, or -inf
    high: Array  # greatest possible reward, or inf


class Bound(NamedTuple):
    """A bound that fails at any count, on each side, with probability at most δ = exp(-level)."""

    upper: Callable[[Samples, Array], Array]  # (samples, level)
    lower: Callable[[Samples, Array], Array]  # (samples, level)
    max_delta: float = 1.0
    needs_range: bool = False


def _symmetric(radius: Callable[[Array, Array], Array], max_delta: float = 1.0) -> Bound:
    def width(samples: Samples, level: Array) -> Array:
        return samples.sigma * radius(jnp.asarray(samples.count, jnp.float32), level)

    return Bound(
        lambda samples, level: samples.mean + width(samples, level),
        lambda samples, level: samples.mean - width(samples, level),
        max_delta,
    )


def _lil(count: Array, level: Array) -> Array:
    return jnp.sqrt((2 * level + 6 * jnp.log(level) + 3 * jnp.log(1 + jnp.log(count))) / count)


def _stitched(count: Array, level: Array) -> Array:
    iterated = 2.89 * jnp.log(jnp.log(2.041 * count))
    return jnp.sqrt((iterated + 2.065 * (1.606032 + level)) / count)


BOUNDS = {"lil": _symmetric(_lil, max_delta=0.09), "stitched": _symmetric(_stitched)}


def resolve(bound: str | None, delta: float) -> str:
    """The name of the bound to use at this δ: by default `lil` where that is proven."""
    if bound is None:
        return "lil" if delta <= BOUNDS["lil"].max_delta else "stitched"
    limit = BOUNDS[_checks.choice("bound", bound, BOUNDS)].max_delta
    if delta > limit:
        raise ValueError(f"delta must be at most {limit} with bound={bound!r}, got {delta:g}")
    return bound
