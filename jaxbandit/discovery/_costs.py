"""The paper's estimate of how many pulls each bracket needs to accept five more arms."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.brackets import Layout
from jaxbandit._core.rows import put, take
from jaxbandit._core.tournament import power_of_two
from jaxbandit.protocol import Context, repeat_while

TARGET = 5
LEAST_PERIOD = 16
PERIOD_DIVISOR = 32


class Costs(NamedTuple):
    pulls: Array  # [R] float32; inf for a bracket without five unaccepted arms that look good
    due: Array  # [] int32, the pull after which they are next estimated


class Candidates(NamedTuple):
    """The arms of one bracket."""

    pulls: Array  # [M]
    gap: Array  # [M] mean minus threshold; 0 before the first pull
    sigma: Array  # [] or [M]
    waiting: Array  # [M] bool, not accepted


def unknown(plan: Layout) -> Costs:
    return Costs(jnp.full(plan.count, jnp.inf, jnp.float32), jnp.int32(LEAST_PERIOD))


def refresh(
    context: Context,
    plan: Layout,
    costs: Costs,
    wanted: Array,
    candidates: Callable[[int, Array], Candidates],
) -> Costs:
    """When it is due, estimate the `wanted` [R] brackets afresh from `candidates(bracket, 0)`.

    The period grows with the pulls, as the open brackets do, so the cost for each pull is bounded.
    XLA cannot see through the zero: adding it to the indices keeps the work inside its loop.
    """
    pulls = context.pulls + 1
    to_open = (power_of_two(plan.n) // power_of_two(int(plan.sizes[0]))).bit_length()
    level = np.float32(np.log(to_open)) - jnp.log(context.params["delta"])

    def is_due(costs: Costs) -> Array:
        return (pulls >= costs.due) & (context.params["greedy"] > 0)

    def estimate_one(bracket: int, todo: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, estimate = todo
        fresh = _estimate(candidates(bracket, pending.astype(jnp.int32) >> 1), level)
        return jnp.zeros_like(pending), jnp.where(pending, fresh, estimate)

    def estimate_all(costs: Costs) -> Costs:
        due = is_due(costs)
        estimates = [
            repeat_while(
                lambda todo: todo[0],
                functools.partial(estimate_one, bracket),
                (due & wanted[bracket], costs.pulls[bracket]),
            )[1]
            if size >= TARGET
            else costs.pulls[bracket]
            for bracket, size in enumerate(plan.sizes)
        ]
        period = jnp.clip(pulls // PERIOD_DIVISOR, LEAST_PERIOD, 2**31 - 1 - pulls)
        return Costs(jnp.stack(estimates), jnp.where(due, pulls + period, costs.due))

    return repeat_while(lambda costs: is_due(costs) & (pulls < 2**31 - 1), estimate_all, costs)


def _estimate(arms: Candidates, level: Array) -> Array:
    def drop_best(_: int, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        gaps = carried[0]
        best, gap = lax.optimization_barrier(_first_best(gaps))
        return put(gaps, best, -jnp.inf), gap

    gaps = jnp.where(arms.waiting, arms.gap, -jnp.inf)
    others, fifth = lax.fori_loop(0, TARGET, drop_best, (gaps, jnp.float32(jnp.inf)))
    is_best = others == -jnp.inf
    distance = jnp.where(is_best, arms.gap, 2 * fifth - arms.gap)
    levels = jnp.where(is_best, level + np.float32(np.log(len(arms.gap))), level)
    remaining = jnp.maximum((arms.sigma / distance) ** 2 * levels - arms.pulls, 0)
    return jnp.where(fifth > 0, _total(jnp.where(arms.waiting, remaining, 0)), jnp.inf)


# XLA hands `top_k`, and a long `max` or `sum`, to libraries that `engine.kernel` cannot call.


def _first_best(values: Array) -> tuple[Array, Array]:
    best = values.argmax()
    return best, take(values, best)


def _total(values: Array) -> Array:
    width = power_of_two(math.isqrt(len(values)))
    rows = jnp.pad(values, (0, -len(values) % width)).reshape(-1, width)
    return lax.fori_loop(1, len(rows), lambda i, total: total + take(rows, i), rows[0]).sum()
