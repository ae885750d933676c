"""Which bracket of a screen has the next pull, and how a pull's tag remembers that.

Brackets take turns. But in a `greedy` share of the rounds, the pull goes to the bracket with the
least *cost*: the paper's estimate of the pulls that it needs to accept five more arms.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import lowest_bit, take
from jaxbandit._core.brackets import BracketPlan
from jaxbandit._core.schedule import Schedule
from jaxbandit._core.steps import FOREVER
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit.protocol import Context


class Turn(NamedTuple):
    bracket: Array  # []
    in_cycle: Array  # [] bool, whether it moves the round robin on
    confirming: Array  # [] bool, whether it pulls from the shortlist of FWER-FWPD


def choose(
    plan: BracketPlan, schedule: Schedule, has_arms: Array, costs: Array, greedy: Array
) -> Turn:
    """The next turn among the set that `has_arms`. If `greedy`, it is the cheapest bracket's."""
    usable = schedule.usable(has_arms)
    costs = jnp.where((usable >> plan.numbers) & 1 == 1, costs, jnp.inf)
    cheapest = jnp.where(costs == costs.min(), plan.numbers, plan.count).min()
    greedy &= costs.min() < jnp.inf
    return Turn(jnp.where(greedy, cheapest, schedule.next_turn(usable)), ~greedy, jnp.bool_(False))


def taken(schedule: Schedule, turn: Turn) -> Schedule:
    """The schedule after a turn. A greedy turn leaves the round robin where it was."""
    last = jnp.where(turn.in_cycle, turn.bracket, schedule.bracket)
    return schedule.reaching(turn.bracket)._replace(bracket=last)


def pack(plan: BracketPlan, turn: Turn, slot: Array) -> Array:
    """A pull's tag. Experiments store it, so its bits may not change.

    Bit 0 is `in_cycle`, bits 1 to 5 the bracket, bit 6 `confirming`, and the rest the arm's
    position in the bracket.
    """
    if plan.segments.bits[-1] > 24:
        raise ValueError(
            f"nested brackets of these sizes would take {plan.slots:,} slots, and a screen has "
            "room for 2**24: use draw='independent', or powers of two"
        )
    position = slot - plan.segment(turn.bracket).first
    return (
        position << 7 | turn.confirming.astype(jnp.int32) << 6 | turn.bracket << 1 | turn.in_cycle
    )


def unpack(plan: BracketPlan, tag: Array) -> tuple[Turn, Array]:
    """The turn and the slot of a tag."""
    bracket = (tag >> 1) & 31 if plan.count > 1 else jnp.int32(0)
    return Turn(bracket, (tag & 1) == 1, (tag & 64) != 0), (tag >> 7) + plan.segment(bracket).first


TARGET = 5  # the discoveries that a cost is for
LEAST_PERIOD = 16  # pulls between two estimates of the costs,
PERIOD_DIVISOR = 32  # or all the pulls so far over this, if that is more


class Costs(NamedTuple):
    pulls: Array  # [R] float32; inf for a bracket without five unaccepted arms that look good
    due: Array  # [] int32, the pull after which they are next estimated


def unknown_costs(plan: BracketPlan) -> Costs:
    return Costs(jnp.full(plan.count, jnp.inf, jnp.float32), jnp.int32(LEAST_PERIOD))


def costs_are_due(context: Context, costs: Costs) -> Array:
    return (context.pulls >= costs.due) & (context.params["greedy"] > 0)


def estimated_costs(context: Context, arms: Table, costs: Costs, wanted: Array) -> Costs:
    """Estimate a set of brackets afresh.

    The period grows with the pulls, as the open brackets do, so the cost for each pull is bounded.
    """

    def estimate(todo: tuple[Array, Array]) -> tuple[Array, Array]:
        left, pulls = todo
        bracket = arms.layout.least_of_all(jnp.where(left == 0, arms.plan.count, lowest_bit(left)))
        mine = (arms.plan.numbers == bracket) & ((left >> bracket) & 1 == 1)
        return left & ~(1 << bracket), jnp.where(mine, _estimate(context, arms, bracket), pulls)

    _, pulls = arms.layout.repeat(lambda todo: todo[0] != 0, estimate, (wanted, costs.pulls))
    period = jnp.clip(context.pulls // PERIOD_DIVISOR, LEAST_PERIOD, FOREVER - context.pulls)
    return Costs(pulls, context.pulls + period)


def _estimate(context: Context, arms: Table, bracket: Array) -> Array:
    """The pulls that a bracket still needs to accept its five best unaccepted arms.

    Each of those five needs about (σ / its gap to the threshold)² · ln(size / δ') pulls. Each other
    arm needs (σ / distance)² · ln(1 / δ'), where the distance is twice the fifth's gap less its
    own. δ' is δ over the number of brackets, and pulls already made are taken off.
    """
    plan, stride = arms.plan, min(arms.layout.stride, arms.plan.slots)
    first, end = plan.segment(bracket).first, take(plan.ends, bracket)
    size = take(plan.sizes, bracket)
    level = np.float32(np.log(plan.until_all_arms)) - jnp.log(context.params["delta"])

    def fold(combine: Callable[[Any, Array, Tally, Array], Any], total: Any) -> Any:
        """Go through the bracket a stride at a time. Accepted and unpulled arms cost nothing."""

        def one(step: Array, total: Any) -> Any:
            begin = first + step * stride
            start = jnp.minimum(begin, plan.slots - stride)
            slots = start + np.arange(stride, dtype=np.int32)
            seen, _, status = arms.records.window(start, stride)
            counts = (slots >= begin) & (slots < end) & (status <= 0) & seen.pulled
            gaps = jnp.where(counts, seen.mean - context.params["threshold"], -jnp.inf)
            return combine(total, slots, seen, gaps)

        return lax.fori_loop(np.int32(0), -((first - end) // stride), one, total)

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
