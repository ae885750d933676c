"""A user's index as a sampling rule, whose table ranks the arms by "priority"."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from jaxbandit._core.arrays import take
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.layouts.base import Layout
from jaxbandit._core.steps import Index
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

    if arm.mean.ndim:
        value = jax.vmap(of)(arm)
    elif context.layout == "cpu" and (jaxpr := getattr(index, "jaxpr", None)):
        numbers = jax.tree.leaves((arm, params))
        value = jnp.float32(_evaluate_with_tables(jaxpr, layout_of(context), *numbers))
    else:
        value = of(arm)
    value = jnp.where(jnp.isnan(value), np.float32(np.nan), jnp.clip(value, -_LARGEST, _LARGEST))
    return jnp.where(seen.pulled, value, jnp.inf)


_COUNTS = 4096  # that are looked up; larger ones are worked out


def _evaluate_with_tables(closed: Any, layout: Layout, count: Array, *others: Array) -> Array:
    """Evaluate an index's `closed` jaxpr, looking up the part that depends on the count alone.

    In one CPU kernel each pull waits for the last, and UCB's two logarithms of the count would make
    that wait half as long again. `count` is the jaxpr's first argument, a whole float32.
    """
    jaxpr, consts = closed.jaxpr, closed.consts
    early, late, terms = _split(jaxpr)
    if not terms or any(term.aval.shape for term in terms) or jaxpr.effects:
        return jaxpr_as_fun(closed)(count, *others)[0]

    def worked_out(count: Array) -> list[Array]:
        part = jaxpr.replace(invars=jaxpr.invars[:1], eqns=early, outvars=terms)
        return jaxpr_as_fun(ClosedJaxpr(part, consts))(count)

    with jax.ensure_compile_time_eval():
        tables = jax.vmap(worked_out)(jnp.arange(1, _COUNTS + 1, dtype=jnp.float32))
    row = count.astype(jnp.int32) - 1
    found = [take(np.asarray(table), jnp.minimum(row, _COUNTS - 1)) for table in tables]
    _, values = layout.when(
        row >= _COUNTS, lambda both: (both[0], worked_out(both[0])), (count, found)
    )
    rest = jaxpr.replace(invars=[*jaxpr.invars, *terms], eqns=late)
    return jaxpr_as_fun(ClosedJaxpr(rest, consts))(count, *others, *values)[0]


def _split(jaxpr: Any) -> tuple[list[Any], list[Any], list[Any]]:
    """The equations that need only the count, the others, and the terms that pass between them."""
    made: dict[Any, None] = {}  # as an ordered set
    given, early, late = {jaxpr.invars[0], *jaxpr.constvars}, [], []
    for step in jaxpr.eqns:
        if all(isinstance(x, Literal) or x in given or x in made for x in step.invars):
            early.append(step)
            made |= dict.fromkeys(step.outvars)
        else:
            late.append(step)
    read = {id(x) for x in (*jaxpr.outvars, *(x for step in late for x in step.invars))}
    slow = any(step.primitive.name in ("log", "log1p", "exp", "pow") for step in early)
    return early, late, [x for x in made if slow and id(x) in read]
