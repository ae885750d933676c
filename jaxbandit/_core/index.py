"""A user's index as a sampling rule, whose table ranks the arms by "priority"."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core.capabilities import Index
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit.confidence import Samples
from jaxbandit.protocol import Context

_LARGEST = np.finfo(np.float32).max


UNSHIFTED_WITHIN = 2**13  # σ from 0: up to here, float32 resolves a mean to a thousandth of σ


class ArmStatistics(NamedTuple):
    """What a `policy` sees of all the arms, in the user's own units and order.

    Attributes:
        count: [n] each arm's pulls, as float32.
        mean: [n] of its rewards; 0 before its first pull.
        variance: [n] their mean squared deviation from that mean; 0 before its second pull.
        sigma: [n] its sub-Gaussian scale.
        low: [] the least possible reward, or -inf.
        high: [] the greatest possible reward, or inf.
        pulls: [] the total so far, as float32.
        key: A JAX key, fresh at each pull.
    """

    count: Array  # type: ignore[assignment]
    mean: Array
    variance: Array
    sigma: Array
    low: Array
    high: Array
    pulls: Array
    key: Array


def priority(index: Index, context: Context, seen: Tally) -> Array:
    """The index, kept finite so that unpulled arms go first. NaN outranks all, to be noticed."""
    parts = jnp.broadcast_arrays(*seen.samples(context))
    count, mean, sigma, low, high = (part.astype(jnp.float32) for part in parts)
    # An index may care where 0 is, so it gets the centre back, unless that costs too many digits.
    is_near = jnp.abs(context.center) <= UNSHIFTED_WITHIN * context.sigma_of(jnp.int32(0))
    shift = jnp.where(is_near, context.sign * context.center, 0).astype(jnp.float32)
    arm = Samples(count, mean + shift, sigma, low + shift, high + shift)
    params = {"center": jnp.float32(context.sign * context.center) - shift} | context.params
    if "threshold" in params:
        params["threshold"] += shift

    def of(arm: Samples) -> Array:
        return jnp.asarray(index(arm, params), jnp.float32)

    value = jax.vmap(of)(arm) if arm.mean.ndim else of(arm)
    value = jnp.where(jnp.isnan(value), np.float32(np.nan), jnp.clip(value, -_LARGEST, _LARGEST))
    return jnp.where(seen.pulled, value, jnp.inf)


def has_nan_priority(state: Any) -> Array:
    """Whether the index has given NaN to any arm of `state.arms`, which would then lead."""
    arms: Table = state.arms
    leaders = arms.best("priority") if arms.plan.nested else arms.leaders("priority")
    return jnp.isnan(leaders.score).any()
