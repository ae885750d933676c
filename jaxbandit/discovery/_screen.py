"""Algorithms 1 and 2 for discoveries. UCB, uniform and elimination are their one-bracket cases.

An arm passes through one stage of testing, or two under FWER-FWPD: Benjamini-Hochberg puts it on a
shortlist (the paper's S), and a second test accepts it. Each stage has two tournament channels,
which hold only the arms in that stage: whom to pull, and who has the least p-value.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit import confidence
from jaxbandit._core import brackets, tally
from jaxbandit._core.brackets import Layout
from jaxbandit._core.rows import increment, put, take, window
from jaxbandit._core.scores import fewest_pulls, samples_of
from jaxbandit.discovery import _costs, _levels, _schedule, _step_up
from jaxbandit.discovery._state import (
    EVIDENCE,
    PRIORITY,
    SHORTLISTED,
    WAITING,
    State,
    Verdicts,
    first_slot,
    holders,
    rescored,
    slots_of,
)
from jaxbandit.protocol import NO_ARM, Context, Discoveries, Pull, repeat_while


@dataclasses.dataclass(frozen=True)
class Screen:
    options: Mapping[str, Any]  # as from `brackets.resolve`
    bound: confidence.Bound
    sampling: str  # "ucb", "uniform" or "elimination"
    control: str
    deflated: bool  # whether Benjamini-Hochberg runs at δ'_r rather than δ_r

    @property
    def stages(self) -> int:
        return 2 if self.control == "fwer-fwpd" else 1

    def plan(self, context: Context) -> Layout:
        return brackets.layout(self.options, context.n, context.horizon, early=True)

    def init(self, context: Context, key: Array) -> State:
        plan = self.plan(context)
        rows, zeros = context.n if plan.copies else plan.slots, jnp.zeros(plan.count, jnp.int32)
        deflated = self.deflated and self.control != "fwer"
        level = _levels.step_up_level(plan, context.params["delta"], deflated)
        members = brackets.draw(plan, key)
        priority = jnp.inf if self.sampling == "ucb" else fewest_pulls(jnp.int32(0))
        unpulled = jnp.array([priority, -1, -jnp.inf, -jnp.inf][: 2 * self.stages], jnp.float32)
        scores = jnp.where(members.arm[:, None] == NO_ARM, -jnp.inf, unpulled)
        tree = brackets.rank(plan, scores, context.fan_out)
        prunes = self.options["prune"] and plan.count > 1
        return State(
            members=members,
            tallies=tally.empty(rows),
            pvalues=jnp.ones((rows, 2), jnp.float32),
            ranks=_step_up.empty(plan),
            scales=jnp.asarray(plan.sizes, jnp.float32) / level,
            ranked_for=zeros,
            pulled_by=jnp.zeros(context.n * plan.count, jnp.int32) if prunes else None,
            verdicts=Verdicts(jnp.zeros(context.n, jnp.int32), tree, zeros, zeros),
            schedule=_schedule.start(plan),
            costs=_costs.unknown(plan),
        )

    def select(self, context: Context, state: State) -> Pull:
        plan, has_arms = self.plan(context), self._has_arms(context, state)
        turn = _schedule.Turn(jnp.int32(0), jnp.bool_(True))
        if plan.count > 1:
            greedy = context.coin < context.params["greedy"]
            turn = _schedule.choose(plan, state.schedule, has_arms, state.costs.pulls, greedy)
        leader = brackets.leader_of(plan, state.verdicts.tree, turn.bracket)
        slot, confirming = leader.slot[PRIORITY], jnp.bool_(False)
        if self.stages == 2:
            confirming = (state.schedule.held_for >= 0) | (leader.score[PRIORITY] == -jnp.inf)
            slot = jnp.where(confirming, leader.slot[2 + PRIORITY], slot)
        found = has_arms.any()
        arm = jnp.where(found, take(state.members.arm, jnp.where(found, slot, 0)), NO_ARM)
        tag = _schedule.pack(turn, slot - first_slot(plan, turn.bracket), confirming)
        return Pull(arm, jnp.where(found, tag, 0))

    def observe(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        plan, arm = self.plan(context), jnp.maximum(pull.arm, 0)
        turn, position, confirming = _schedule.unpack(pull.tag)
        bracket = turn.bracket
        row = slot = position + first_slot(plan, bracket)
        if plan.copies:
            row, slot = arm, slots_of(state, arm, slot)

        tallies = tally.add(state.tallies, row, reward)
        seen = tally.read(tallies, row)
        evidence = self.bound.evidence(samples_of(context, arm, seen), context.params["threshold"])
        both = jnp.stack([take(state.pvalues, row)[1], jnp.exp(-evidence).astype(jnp.float32)])
        state = state._replace(tallies=tallies, pvalues=put(state.pvalues, row, both))
        if self.control != "fwer":
            ranks = _step_up.rank(take(state.pvalues, row)[:, None], state.scales)
            held = holders(plan, slot)
            state = state._replace(ranks=_step_up.move(plan, state.ranks, ranks, held))
        if state.pulled_by is not None:
            state = state._replace(pulled_by=increment(state.pulled_by, arm * plan.count + bracket))

        status = take(state.verdicts.status, arm)
        state = rescored(state, slot, self._scores(context, state, arm, slot, status))
        state = self._test(context, state, bracket)
        hold = self._owes_a_pull(context, state, bracket, ~confirming & (seen.count > 1))
        state = state._replace(schedule=_schedule.advance(plan, state.schedule, turn, hold))
        if state.pulled_by is not None:
            schedule = _schedule.prune(plan, state.schedule, state.verdicts.points)
            state = state._replace(schedule=schedule)
        return self._reestimate(context, state) if plan.count > 1 else state

    def withhold(self, context: Context, state: State, pull: Pull) -> State:
        plan = self.plan(context)
        turn, position, confirming = _schedule.unpack(pull.tag)
        slot = position + first_slot(plan, turn.bracket)
        repeats = tally.read(state.tallies, pull.arm if plan.copies else slot).count > 0
        slot = slots_of(state, pull.arm, slot)
        state = rescored(state, slot, jnp.full((*slot.shape, 2 * self.stages), -jnp.inf))
        hold = self._owes_a_pull(context, state, turn.bracket, ~confirming & repeats)
        return state._replace(schedule=_schedule.advance(plan, state.schedule, turn, hold))

    def report(self, context: Context, state: State) -> Discoveries:
        stopped = ~self._has_arms(context, state).any()
        return Discoveries(jnp.maximum(state.verdicts.status, 0), stopped)

    def _has_arms(self, context: Context, state: State) -> Array:
        """[R] whether a bracket has an arm that is neither accepted nor withheld."""
        leaders = brackets.leaders(self.plan(context), state.verdicts.tree)
        return (leaders.score[:, EVIDENCE::2] > -jnp.inf).any(axis=1)

    def _owes_a_pull(self, context: Context, state: State, bracket: Array, first: Array) -> Array:
        """Whether a round whose `first` pull was made goes on to an arm of the shortlist."""
        if self.stages == 1:
            return jnp.bool_(False)
        leader = brackets.leader_of(self.plan(context), state.verdicts.tree, bracket)
        return first & (leader.score[2 + PRIORITY] > -jnp.inf)

    def _scores(
        self, context: Context, state: State, arm: Array, slot: Array, status: Array
    ) -> Array:
        """[..., C] the channels of `arm` in `slot` [...], were it to have this `status`."""
        plan, slot, delta = self.plan(context), jnp.maximum(slot, 0), context.params["delta"]
        row = arm if plan.copies else slot
        seen, evidence = tally.read(state.tallies, row), -take(state.pvalues, row)[..., 1]
        levels = -jnp.log(delta)[None]
        if self.stages == 2:
            levels = _levels.sampling_levels(plan, delta, state.ranked_for)
            levels = take(levels, brackets.segment_of(plan, slot))
        channels = []
        for stage, staged in enumerate((WAITING, SHORTLISTED)[: self.stages]):
            priority = fewest_pulls(seen.count)
            if self.sampling == "ucb":
                upper = self.bound.upper(samples_of(context, arm, seen), levels[..., stage])
                priority = jnp.where(seen.count > 0, upper, jnp.inf)
            if self.sampling != "uniform":
                priority = jnp.where(status == staged, priority, -jnp.inf)
            channels += [priority, jnp.where(status == staged, evidence, -jnp.inf)]
        return jnp.stack(jnp.broadcast_arrays(slot, *channels)[1:], -1).astype(jnp.float32)

    def _test(self, context: Context, state: State, bracket: Array) -> State:
        """Run a bracket's tests, and move on every arm that passes."""
        plan, scale, cutoff = self.plan(context), take(state.scales, bracket), jnp.int32(1)
        if self.control != "fwer":
            leader = brackets.leader_of(plan, state.verdicts.tree, bracket)
            least = _step_up.rank(-leader.score[EVIDENCE], scale)
            ranks, cutoff = _step_up.test(plan, state.ranks, bracket, least)
            state = state._replace(ranks=ranks)
        state = self._promote(context, state, bracket, 0, scale, cutoff)
        if self.stages == 1:
            return state
        scales = _levels.confirming_scale(
            plan, context.params["delta"], self.deflated, state.verdicts.shortlisted
        )
        state = self._promote(context, state, bracket, 1, scales[bracket], jnp.int32(1))
        return self._rerank(context, state)

    def _promote(
        self,
        context: Context,
        state: State,
        bracket: Array,
        stage: int,
        scale: Array,
        cutoff: Array,
    ) -> State:
        """Take out of a stage, one by one, the bracket's arms whose rank is within `cutoff`."""
        plan, channel, final = self.plan(context), 2 * stage + EVIDENCE, stage == self.stages - 1
        status = context.pulls + 1 if final else jnp.int32(SHORTLISTED)

        def front(verdicts: Verdicts) -> tuple[Array, Array]:
            leader = brackets.leader_of(plan, verdicts.tree, bracket)
            passes = _step_up.rank(-leader.score[channel], scale) <= cutoff
            return passes, jnp.where(passes, leader.slot[channel], 0)

        def promote(carried: tuple[Verdicts, Any]) -> tuple[Verdicts, Any]:
            verdicts, (passes, slot) = carried
            arm = take(state.members.arm, slot)
            slot = slots_of(state, arm, slot)
            scores = jnp.full((*slot.shape, 2 * self.stages), -jnp.inf, jnp.float32)
            if not final or self.sampling == "uniform":  # the arm will be pulled again
                scores = self._scores(context, state, arm, slot, status)
            shortlisted, points = verdicts.shortlisted, verdicts.points
            if not final:
                shortlisted += passes & holders(plan, slot)
            elif state.pulled_by is not None:
                pulled_by = window(state.pulled_by, arm * plan.count, plan.count)
                points += passes & (plan.ranks == pulled_by.argmax())
            own = jnp.where(passes, status, take(verdicts.status, arm))
            tree = brackets.rescore(verdicts.tree, slot, scores, passes)
            verdicts = Verdicts(put(verdicts.status, arm, own), tree, shortlisted, points)
            return verdicts, front(verdicts)

        start = state.verdicts, front(state.verdicts)
        verdicts, _ = repeat_while(lambda carried: carried[1][0], promote, start)
        return state._replace(verdicts=verdicts)

    def _rerank(self, context: Context, state: State) -> State:
        """Score all slots afresh when a shortlist passes a power of two. It costs O(slots)."""
        plan = self.plan(context)

        def sizes(state: State) -> Array:  # of the loop's own state, or XLA hoists what follows
            return _levels.rounded_up(state.verdicts.shortlisted)

        def is_stale(state: State) -> Array:
            return (state.ranked_for != sizes(state)).any()

        def rerank(old: State) -> State:
            new, arms = old._replace(ranked_for=sizes(old)), jnp.maximum(old.members.arm, 0)
            slots = jnp.arange(plan.slots, dtype=jnp.int32)
            scores = self._scores(context, new, arms, slots, take(old.verdicts.status, arms))
            scores = jnp.where(old.members.arm[:, None] == NO_ARM, -jnp.inf, scores)
            tree = jax.tree.map(
                lambda a, b: jnp.where(is_stale(old), a, b),
                brackets.rank(plan, scores, context.fan_out),
                old.verdicts.tree,
            )
            return new._replace(verdicts=old.verdicts._replace(tree=tree))

        return repeat_while(is_stale, rerank, state)

    def _reestimate(self, context: Context, state: State) -> State:
        plan, schedule = self.plan(context), state.schedule

        def candidates(bracket: int, zero: Array) -> _costs.Candidates:
            first = int(plan.firsts[bracket])
            slots = first + zero + jnp.arange(plan.sizes[bracket], dtype=jnp.int32)
            arms = take(state.members.arm, slots)
            seen = tally.read(state.tallies, arms if plan.copies else slots)
            gap = jnp.where(seen.count > 0, seen.mean - context.params["threshold"], 0)
            waiting = take(state.verdicts.status, arms) <= WAITING
            return _costs.Candidates(seen.count, gap, context.sigma_of(arms), waiting)

        wanted = (schedule.opened > plan.ranks) & ~schedule.pruned
        return state._replace(costs=_costs.refresh(context, plan, state.costs, wanted, candidates))
