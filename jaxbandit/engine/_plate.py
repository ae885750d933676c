"""The plate that a simulated trial is working through, and how its pulls are chosen."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit._core import plates, randomness
from jaxbandit._core.arrays import window
from jaxbandit._core.kernel import as_one_kernel
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit._core.steps import steps_of
from jaxbandit._goals import Goal
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, goal_of


class PlateState(NamedTuple):
    """A plate, whose pulls were all chosen before the first of them was made."""

    pulls: Records  # [size]
    first: Array  # [] the pulls that were made before it
    end: Array  # [] and by the time that it closes
    choice: Array | None  # the report's `Goal.choice` when it was filled, if the goal has one

    @classmethod
    def empty(cls, context: Context, size: int, goal: Goal, report: Any) -> PlateState:
        zero = jnp.int32(0)
        pulls = Records.of(layout_of(context), size, Pull(zero, zero))
        return cls(pulls, zero, zero, _choice(goal, report))

    def next_pull(self, made: Array) -> Pull:
        return Pull(*self.pulls[jnp.minimum(made, self.end - 1) - self.first])

    def shown(self, goal: Goal, report: Any, made: Array) -> Any:
        """The report as an experimenter would know it: unchanged until this plate is closed."""
        is_closed = made == self.end
        known = {"stopped": report.stopped & is_closed}
        if goal.choice:
            assert self.choice is not None
            known[goal.choice] = jnp.where(is_closed, getattr(report, goal.choice), self.choice)
        return report._replace(**known)

    def closing(self, pull: Array, made: Array) -> Array:
        """The pull that closed the plate of `pull`; 0 for pull 0, or if that plate is open."""
        end = pull + jnp.minimum(-pull % self.pulls.size, self.end - pull)
        return jnp.where(end <= made, end, 0)

    def refilled(
        self, algorithm: Algorithm, context: Context, state: Any, keys: Array, last: Array
    ) -> PlateState:
        """The plate that begins at `context.pulls`, in a run of `last` pulls with these `keys`."""
        first, size, steps = context.pulls, self.pulls.size, steps_of(algorithm)
        room, rounds = jnp.minimum(size, last - first), (last - first - 1) // size + 1
        filling = steps.capabilities.plates if steps else None
        if filling and filling.demand:
            demand = filling.demand(context, state, room, rounds.astype(jnp.float32))
            pulls, wells = plates.allotted(demand, room)
        else:
            pulls, wells = _distinct_arms(algorithm, context, state, keys, size, room)
        laid_out = self.pulls.replaced(plates.laid_out(pulls, wells, size))
        choice = _choice(goal_of(algorithm), algorithm.report(context, state))
        return PlateState(laid_out, first, first + room, choice)


def _choice(goal: Goal, report: Any) -> Array | None:
    return jnp.asarray(getattr(report, goal.choice), jnp.int32) if goal.choice else None


def _distinct_arms(
    algorithm: Algorithm, context: Context, state: Any, keys: Array, size: int, room: Array
) -> tuple[Pull, Array]:
    """The arms that `select` offers in turn, and the wells of each when they fill the `room`."""
    most = min(size, context.n)
    block, offset = jnp.divmod(context.pulls, randomness.BLOCK)
    blocks = block + jnp.arange(most // randomness.BLOCK + 2, dtype=jnp.int32)
    coins = randomness.coins_of_blocks(keys, blocks)

    def choose(state: Any, context: Context, coins: Array, room: Array) -> tuple[Any, Array, Pull]:
        none = jnp.full(most, NO_ARM, jnp.int32)
        rules = plates.PlateRules(algorithm.select, algorithm.withhold)
        return plates.distinct(rules, context, state, coins, Pull(none, none), room)

    inputs = state, context, window(coins, offset, most), jnp.minimum(room, most)
    _, made, pulls = as_one_kernel(choose, *inputs) if context.layout == "cpu" else choose(*inputs)
    return pulls, plates.stretched(jnp.arange(most, dtype=jnp.int32) < made, room)
