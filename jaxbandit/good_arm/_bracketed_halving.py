"""Bracketing sequential halving (Zhao, Stephens, Szepesvári and Jun).

Nothing is sorted. Each stage of each bracket has a segment of one tournament tree, in which it
files the means that it measures. The next stage takes its arms from that segment, best first, and
so never reaches the worse half.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._claims import Claim
from jaxbandit._core import brackets
from jaxbandit._core.arrays import either, take
from jaxbandit._core.brackets import BracketPlan, Brackets
from jaxbandit._core.capabilities import (
    BracketAccess,
    Capabilities,
    Sizing,
)
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.layouts.base import Ranking, Segment
from jaxbandit._core.records import Records
from jaxbandit._core.schedule import Schedule
from jaxbandit._core.steps import Steps
from jaxbandit._core.tally import Tally
from jaxbandit._goals import GOOD_ARM
from jaxbandit._traits import Traits
from jaxbandit.good_arm._settings import declared
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Recommendation

_MAX_BUDGET = 2**30
_KEYWORDS = "first_bracket", "stop_at_n", "growth", "pace"


class HalvingRun(NamedTuple):
    """How far one bracket has come in its current run of sequential halving."""

    budget: Array  # [] of the current run
    stage: Array  # [] from 0
    position: Array  # [] of the arm being measured, among those of the stage
    source: Array  # [] its slot in the stage before; in stage 0, its slot in this one
    seen: Tally  # of that arm, in this stage alone


class HalvingState(NamedTuple):
    arms: Records  # [2 · slots] a bracket's stages follow each other, each half as wide as the last
    means: Ranking  # over the same slots
    runs: Records  # [R]
    winners: Array  # [R] the arm that won the last finished run
    winning_means: Array  # [R] its mean in the last stage, or -inf
    schedule: Schedule


@dataclasses.dataclass(frozen=True)
class _Halving(Steps):
    brackets: Brackets

    goal = GOOD_ARM

    @property
    def capabilities(self) -> Capabilities:
        """A tag is a bracket, so it stands for no one arm."""
        brackets = self.brackets
        return Capabilities(
            sizing=Sizing(brackets.horizon, lambda n, horizon: 2 * brackets.slots(n, horizon)),
            brackets=BracketAccess(
                plan=brackets.plan,
                schedule=lambda state: state.schedule,
                members=self._members,
                bracket_of=lambda state, pull: pull.tag,
            ),
        )

    def select(self, context: Context, state: HalvingState) -> Pull:
        bracket = state.schedule.bracket
        return Pull(state.arms[state.runs[bracket].source], bracket)

    def absorb(
        self, context: Context, state: HalvingState, pull: Pull, reward: Array
    ) -> HalvingState:
        """Add a reward, and move on to the next arm, stage or run if this one has had its share.

        `here` is the segment of the current stage, and `before` that of the previous one. An arm is
        struck out of `before` once it is measured here, so the leader of `before` is always the
        next arm to measure.
        """
        plan, bracket, most = self._plan(context), pull.tag, _most_bits(self._plan(context))
        size, first, bits = (take(part, bracket) for part in (plan.sizes, *plan.segments))
        budget, stage, position, source, seen = state.runs[bracket]
        seen, stages = seen._replace(arm=pull.arm).add(reward), jnp.maximum(bits, 1)

        here = Segment(2 * (first + (1 << bits) - (1 << bits >> stage)), bits - stage)
        before = Segment(
            here.first - jnp.where(stage > 0, 2 << here.bits, 0), here.bits + (stage > 0)
        )
        slot = here.first + position
        arms = state.arms.set(slot, pull.arm)
        means = state.means.set(source, [jnp.float32(-jnp.inf)], most).set(slot, [seen.mean], most)
        leader = means.best(0, here)
        following = jnp.where(stage > 0, means.best(0, before).slot, slot + 1)

        survivors = ((size - 1) >> stage) + 1
        arm_done = seen.count >= budget // (survivors * stages)
        stage_done = arm_done & (position + 1 == survivors)
        run_done = stage_done & (stage + 1 == stages)
        run, fresh = HalvingRun(budget, stage, position, source, seen), Tally(pull.arm)
        run = either(arm_done, HalvingRun(budget, stage, position + 1, following, fresh), run)
        run = either(
            stage_done, HalvingRun(budget, stage + 1, jnp.int32(0), leader.slot, fresh), run
        )
        run = either(run_done, _new_run(2 * jnp.minimum(budget, _MAX_BUDGET // 2), first), run)

        won = run_done & (plan.numbers == bracket)
        winners = either(
            won, (arms[leader.slot], leader.score), (state.winners, state.winning_means)
        )
        schedule = state.schedule._replace(bracket=bracket).next_round(plan)
        schedule = schedule._replace(bracket=schedule.next_turn(schedule.usable()))
        return HalvingState(arms, means, state.runs.set(bracket, run), *winners, schedule)

    def report(self, context: Context, state: HalvingState) -> Recommendation:
        mean = state.winning_means.max()
        return Recommendation(
            arm=take(state.winners, state.winning_means.argmax()),
            mean=jnp.where(mean > -jnp.inf, mean, jnp.nan),
            lower_bound=jnp.float32(-jnp.inf),
            stopped=jnp.bool_(False),
        )

    def init(self, context: Context, key: Array) -> HalvingState:
        plan, layout = self._plan(context), layout_of(context)
        (firsts, bits), members = plan.segments, plan.draw(key)
        slots = 2 * int(firsts[-1] + (1 << bits[-1]))
        arms = jnp.full(slots, NO_ARM, jnp.int32)
        for first, size in zip(firsts, plan.sizes, strict=True):
            arms = jax.lax.dynamic_update_slice(arms, members[first : first + size], [2 * first])
        budgets = [min(math.ceil(size * math.log2(size)), _MAX_BUDGET) for size in plan.sizes]
        return HalvingState(
            arms=Records.of(layout, slots, arms),
            means=layout.ranking(
                slots, _most_bits(plan), [jnp.float32(-jnp.inf)], lambda slot: slot >= 0
            ),
            runs=Records.of(layout, plan.count, _new_run(np.array(budgets, np.int32), firsts)),
            winners=members[firsts],
            winning_means=jnp.full(plan.count, -jnp.inf, jnp.float32),
            schedule=Schedule.start(plan, self.brackets.pace(context.params)),
        )

    def _members(self, context: Context, state: HalvingState) -> list[Array]:
        """The arms of each bracket, which are those of its first stage."""
        plan, arms = self._plan(context), state.arms.all()
        stages = zip(2 * plan.segments.first, plan.sizes, strict=True)
        return [arms[first : first + size] for first, size in stages]

    def _plan(self, context: Context) -> BracketPlan:
        return self.brackets.plan(context.n, context.horizon)


def _most_bits(plan: BracketPlan) -> int:
    return int(plan.segments.bits[-1])


def _new_run(budget: Any, first: Any) -> HalvingRun:
    return HalvingRun(budget, jnp.int32(0), jnp.int32(0), 2 * first, Tally(jnp.int32(NO_ARM)))


def bracketed_halving(
    *,
    first_bracket: int = 2,
    growth: int = 2,
    pace: float | None = None,
    stop_at_n: bool = False,
    minimize: bool = False,
) -> Algorithm:
    """Sequential halving within ever larger random brackets, which take turns pull by pull.

    Brackets open as in `infinite_ucb(preset="theory")`. One of M arms runs sequential halving with
    a budget of ⌈M log₂ M⌉, then twice that, and so on. No stage reuses a sample. Of the brackets'
    latest winners, the one with the largest mean in its last stage is recommended.

    It gives no lower bound, and asks for one measurement at a time.

    Args:
        first_bracket: Arms in the first bracket.
        growth: Each bracket has this many times the arms of the one before.
        pace: Brackets open this many times as soon as in the paper.
        stop_at_n: Whether the bracket of all n arms is the last.
        minimize: Seek the lowest mean instead.

    >>> bracketed_halving(first_bracket=64)
    good_arm.bracketed_halving(first_bracket=64, stop_at_n=False)
    """
    options = brackets.resolve(
        "theory", first_bracket=first_bracket, stop_at_n=stop_at_n, growth=growth, pace=pace
    )
    claim = Claim.nothing(
        "Nothing is proven for this implementation: it gives no bound and never stops."
    )
    traits = Traits(claim=claim, has_brackets=True, needs_own_pull_order=True)
    listed = {name: value for name, value in options.items() if name in _KEYWORDS}
    steps = _Halving(Brackets.of(options))
    return declared("bracketed_halving", steps, traits, {}, listed, minimize=minimize)
