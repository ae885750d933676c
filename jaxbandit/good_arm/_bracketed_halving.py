"""Bracketing sequential halving (Zhao, Stephens, Szepesvári and Jun).

Nothing is sorted. Each stage of each bracket has a segment of one tournament tree, in which it
files the means that it measures. The next stage takes its arms from that segment, best first, and
so never reaches the worse half.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core import brackets, tally, tournament
from jaxbandit._core.brackets import Layout
from jaxbandit._core.rows import put, take
from jaxbandit.good_arm._search import direction
from jaxbandit.protocol import Algorithm, Context, Pull, Recommendation

_MAX_BUDGET = 2**30


class Progress(NamedTuple):
    """Where each bracket stands. All fields are [R] int32."""

    budget: Array  # of the current run
    stage: Array  # from 0
    position: Array  # of the arm being measured, among those of the stage
    source: Array  # its slot in the stage before; in stage 0, its slot in this one


class State(NamedTuple):
    arms: Array  # [2 · slots] a bracket's stages follow each other, each half as wide as the last
    means: tournament.Tree  # over the same slots
    progress: Progress
    tallies: Array  # [R, 3] of the arm being measured, in this stage alone
    winners: Array  # [R] the arm that won the last finished run
    winning_means: Array  # [R] its mean in the last stage, or -inf
    bracket: Array  # [] whose turn it is


@dataclasses.dataclass(frozen=True)
class _Halving:
    options: Mapping[str, Any]  # as from `brackets.resolve`

    def plan(self, context: Context) -> Layout:
        return brackets.layout(self.options, context.n, context.horizon)

    def init(self, context: Context, key: Array) -> State:
        plan = self.plan(context)
        first_stages = np.arange(plan.slots) + plan.starts[brackets.slot_ranks(plan)]
        slots = 2 * int(plan.starts[-1] + plan.spans[-1])
        members = brackets.draw(plan, key).arm
        budgets = [min(math.ceil(size * math.log2(size)), _MAX_BUDGET) for size in plan.sizes]
        zeros = jnp.zeros(plan.count, jnp.int32)
        return State(
            arms=jnp.zeros(slots, jnp.int32).at[first_stages].set(members),
            means=tournament.build(
                jnp.full((slots, 1), -jnp.inf), context.fan_out, int(plan.spans.max())
            ),
            progress=Progress(
                jnp.array(budgets, jnp.int32), zeros, zeros, jnp.asarray(2 * plan.starts)
            ),
            tallies=tally.empty(plan.count),
            winners=members[plan.starts],
            winning_means=jnp.full(plan.count, -jnp.inf, jnp.float32),
            bracket=jnp.int32(0),
        )

    def select(self, context: Context, state: State) -> Pull:
        return Pull(take(state.arms, take(state.progress.source, state.bracket)), state.bracket)

    def observe(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        plan, bracket = self.plan(context), pull.tag
        depths = [max(int(size - 1).bit_length(), 1) for size in plan.sizes]
        shapes = np.stack([plan.sizes, 2 * plan.starts, plan.spans, depths], 1).astype(np.int32)
        size, start, span, stages = take(shapes, bracket)
        budget, stage, position, source = (take(part, bracket) for part in state.progress)

        tallies = tally.add(state.tallies, bracket, reward)
        seen = tally.read(tallies, bracket)
        width = span >> stage
        slot = start + 2 * (span - width) + position
        arms = put(state.arms, slot, pull.arm)
        means = brackets.rescore(
            state.means,
            jnp.stack([slot, jnp.where(stage > 0, source, -1)]),
            jnp.stack([seen.mean, jnp.float32(-jnp.inf)])[:, None],
        )
        (best_mean,), (leader,) = tournament.winner_around(means, slot, width)
        (next_survivor,) = tournament.winner_around(means, source, 2 * width).slot

        survivors = ((size - 1) >> stage) + 1
        arm_done = seen.count >= budget // (survivors * stages)
        stage_done = arm_done & (position + 1 == survivors)
        run_done = stage_done & (stage + 1 == stages)
        following = jnp.where(stage > 0, next_survivor, slot + 1)
        mine, progress = plan.ranks == bracket, state.progress
        for done, *afterwards in (
            (arm_done, budget, stage, position + 1, following),
            (stage_done, budget, stage + 1, 0, leader),
            (run_done, 2 * jnp.minimum(budget, _MAX_BUDGET // 2), 0, 0, start),
        ):
            progress = _set_where(mine & done, type(progress)(*afterwards), progress)
        winners, winning_means = _set_where(
            mine & run_done,
            (take(arms, leader), best_mean),
            (state.winners, state.winning_means),
        )
        return State(
            arms=arms,
            means=means,
            progress=progress,
            tallies=jnp.where((mine & arm_done)[:, None], 0, tallies),
            winners=winners,
            winning_means=winning_means,
            bracket=brackets.next_in_turn(plan, plan.opens - 2 <= context.pulls, bracket),
        )

    def report(self, context: Context, state: State) -> Recommendation:
        mean = state.winning_means.max()
        return Recommendation(
            arm=take(state.winners, state.winning_means.argmax()),
            mean=jnp.where(mean > -jnp.inf, mean, jnp.nan),
            lower_bound=jnp.float32(-jnp.inf),
            stopped=jnp.bool_(False),
        )


def _set_where(changed: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda value, values: jnp.where(changed, value, values), new, old)


def bracketed_halving(
    *, first_bracket: int = 2, stop_at_n: bool = False, minimize: bool = False
) -> Algorithm:
    """Sequential halving within ever larger random brackets, which take turns pull by pull.

    Brackets open as in `infinite_ucb(preset="theory")`. One of M arms runs sequential halving with
    a budget of ⌈M log₂ M⌉, then twice that, and so on. No stage reuses a sample. Of the brackets'
    latest winners, the one with the largest mean in its last stage is recommended.

    It gives no lower bound, and asks for one measurement at a time.

    Args:
        first_bracket: Arms in the first bracket, a power of two.
        stop_at_n: Whether the bracket of all n arms is the last.

    >>> bracketed_halving(first_bracket=64)
    good_arm.bracketed_halving(first_bracket=64, stop_at_n=False)
    """
    options = brackets.resolve("theory", first_bracket=first_bracket, stop_at_n=stop_at_n)
    steps = _Halving(options)
    return Algorithm(
        name="good_arm.bracketed_halving",
        goal="good_arm",
        init=steps.init,
        select=steps.select,
        observe=steps.observe,
        report=steps.report,
        options={name: options[name] for name in ("first_bracket", "stop_at_n")}
        | direction(minimize),
        guarantee="Nothing is proven for this implementation: it gives no bound and never stops.",
    )
