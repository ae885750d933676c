"""A user's index as part of a sampling rule, whose table ranks the arms by "priority"."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core import tabulated
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.steps import steps_of
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit.confidence import Samples
from jaxbandit.protocol import Algorithm, Context

Index = Callable[[Samples, Mapping[str, Array]], Any]
_LARGEST = np.finfo(np.float32).max


def priority(index: Index, context: Context, seen: Tally) -> Array:
    """The index, kept finite so that unpulled arms go first. NaN outranks all, to be noticed."""
    parts = jnp.broadcast_arrays(*seen.samples(context))
    arm = Samples(*(part.astype(jnp.float32) for part in parts))

    def of(arm: Samples) -> Array:
        return jnp.asarray(index(arm, context.params), jnp.float32)

    if arm.mean.ndim:
        value = jax.vmap(of)(arm)
    elif context.layout == "cpu" and (jaxpr := getattr(index, "jaxpr", None)):
        numbers = jax.tree.leaves((arm, context.params))
        value = jnp.float32(tabulated.evaluate(jaxpr, layout_of(context), *numbers))
    else:
        value = of(arm)
    value = jnp.where(jnp.isnan(value), np.float32(np.nan), jnp.clip(value, -_LARGEST, _LARGEST))
    return jnp.where(seen.pulled, value, jnp.inf)


def has_nan(arms: Table) -> Array:
    leaders = arms.best("priority") if arms.plan.nested else arms.leaders("priority")
    return jnp.isnan(leaders.score).any()


def index_of(algorithm: Algorithm) -> Any:
    """The index by which an algorithm samples, or None."""
    return getattr(getattr(steps_of(algorithm), "sampling", None), "index", None)


def with_sampling(algorithm: Algorithm, sampling: Any) -> Algorithm:
    """A `Search` or a `Screen` with another sampling rule."""
    steps = dataclasses.replace(steps_of(algorithm), sampling=sampling)  # type: ignore[type-var]
    names = "init", "select", "observe", "report", "withhold"
    return dataclasses.replace(algorithm, **{name: getattr(steps, name) for name in names})


def with_index(algorithm: Algorithm, index: Index) -> Algorithm:
    steps: Any = steps_of(algorithm)
    return with_sampling(algorithm, dataclasses.replace(steps.sampling, index=index))
