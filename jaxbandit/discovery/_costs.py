"""The paper's estimate of how many pulls each bracket needs to accept five more arms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import lowest_bit, power_of_two, take
from jaxbandit._core.brackets import Plan
from jaxbandit._core.steps import FOREVER
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit.protocol import Context

TARGET = 5
LEAST_PERIOD = 16
PERIOD_DIVISOR = 32


class Costs(NamedTuple):
    pulls: Array  # [R] float32; inf for a bracket without five unaccepted arms that look good
    due: Array  # [] int32, the pull after which they are next estimated


def unknown(plan: Plan) -> Costs:
    return Costs(jnp.full(plan.count, jnp.inf, jnp.float32), jnp.int32(LEAST_PERIOD))


def due(context: Context, costs: Costs) -> Array:
    return (context.pulls >= costs.due) & (context.params["greedy"] > 0)


def estimated(context: Context, arms: Table, costs: Costs, wanted: Array) -> Costs:
    """Estimate a set of brackets afresh.

    The period grows with the pulls, as the open brackets do, so the cost for each pull is bounded.
    """

    def estimate(todo: tuple[Array, Array]) -> tuple[Array, Array]:
        left, pulls = todo
        bracket = arms.layout.least_of_all(jnp.where(left == 0, arms.plan.count, lowest_bit(left)))
        mine = (arms.plan.ranks == bracket) & ((left >> bracket) & 1 == 1)
        return left & ~(1 << bracket), jnp.where(mine, _estimate(context, arms, bracket), pulls)

    _, pulls = arms.layout.repeat(lambda todo: todo[0] != 0, estimate, (wanted, costs.pulls))
    period = jnp.clip(context.pulls // PERIOD_DIVISOR, LEAST_PERIOD, FOREVER - context.pulls)
    return Costs(pulls, context.pulls + period)


def _estimate(context: Context, arms: Table, bracket: Array) -> Array:
    plan, stride = arms.plan, min(arms.layout.stride, arms.plan.slots)
    first, size = plan.segment(bracket).first, take(plan.sizes, bracket)
    to_open = (power_of_two(plan.n) // power_of_two(int(plan.sizes[0]))).bit_length()
    level = np.float32(np.log(to_open)) - jnp.log(context.params["delta"])

    def fold(combine: Callable[[Any, Array, Tally, Array], Any], total: Any) -> Any:
        """Go through the bracket a stride at a time. Accepted and unpulled arms cost nothing."""

        def one(step: Array, total: Any) -> Any:
            begin = first + step * stride
            start = jnp.minimum(begin, plan.slots - stride)
            slots = start + np.arange(stride, dtype=np.int32)
            seen, _, status = arms.records.window(start, stride)
            counts = (slots >= begin) & (slots < first + size) & (status <= 0) & seen.pulled
            gaps = jnp.where(counts, seen.mean - context.params["threshold"], -jnp.inf)
            return combine(total, slots, seen, gaps)

        return lax.fori_loop(np.int32(0), -(-size // stride), one, total)

    def best_five(
        best: tuple[Array, Array], slots: Array, _: Tally, gaps: Array
    ) -> tuple[Array, Array]:
        def merge(best: tuple[Array, Array]) -> tuple[Array, Array]:
            return _highest(jnp.concatenate([best[0], gaps]), jnp.concatenate([best[1], slots]))

        return arms.layout.when((gaps > best[0][-1]).any(), merge, best)

    gaps, slots = fold(best_five, (jnp.zeros(TARGET, jnp.float32), jnp.zeros(TARGET, jnp.int32)))
    fifth, fifth_slot = gaps[-1], slots[-1]

    def remaining(total: Array, slots: Array, seen: Tally, gaps: Array) -> Array:
        is_best = (gaps > fifth) | ((gaps == fifth) & (slots <= fifth_slot))
        distance = jnp.where(is_best, gaps, 2 * fifth - gaps)
        levels = jnp.where(is_best, level + jnp.log(size.astype(jnp.float32)), level)
        return total + jnp.maximum(
            (context.sigma_of(seen.arm) / distance) ** 2 * levels - seen.count, 0
        )

    return jnp.where(fifth > 0, fold(remaining, jnp.zeros(stride, jnp.float32)).sum(), jnp.inf)


def _highest(gaps: Array, slots: Array) -> tuple[Array, Array]:
    """[TARGET] the highest gaps in order, with their slots. A CPU kernel cannot call `top_k`."""

    def drop_best(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = lax.argmax(left, 0, jnp.int32)
        return jnp.where(np.arange(len(gaps)) == best, -jnp.inf, left), (
            take(left, best),
            take(slots, best),
        )

    return lax.scan(drop_best, gaps, length=TARGET)[1]
