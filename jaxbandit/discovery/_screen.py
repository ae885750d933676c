"""Algorithm 1 for FDR, and Algorithm 2 for FWER-TPR, which differs only in its rule to accept.

UCB, uniform sampling and elimination are their one-bracket cases.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core.arrays import bits_below, take
from jaxbandit._core.brackets import Brackets
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit._core.schedule import Schedule, outdone
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit.confidence import Bound
from jaxbandit.discovery import _costs, _turns
from jaxbandit.discovery._acceptance import Bonferroni, Test, rank
from jaxbandit.discovery._sampling import Ucb
from jaxbandit.protocol import NO_ARM, Context, Discoveries, Pull

WAITING = np.int32(0)


class Candidate(NamedTuple):
    seen: Tally
    pvalue: Any = np.float32(1)  # [] taken as 1 while it is above δ, where no test can pass it
    status: Any = WAITING  # [] or the pull at which it was accepted

    @property
    def arm(self) -> Array:
        return self.seen.arm


class Points(NamedTuple):
    """For pruning: a bracket earns a point when an arm that it pulled most is accepted."""

    pulls: Records  # [n] each bracket's pulls of each arm
    earned: Array  # [R]
    outdone: Array  # [] the set of brackets that are behind, which counts once a test is over


class State(NamedTuple):
    arms: Table  # of candidates, ranked by whom to pull and by who has the least p-value
    schedule: Schedule
    has_arms: Array  # [] the set of brackets with an arm that is neither accepted nor withheld
    test: Test
    costs: _costs.Costs
    points: Points | None
    shortlist: Any = None  # under FWER-FWPD


@dataclasses.dataclass(frozen=True)
class Screen(Steps):
    brackets: Brackets
    sampling: Ucb
    acceptance: Bonferroni
    bound: Bound

    def select(self, context: Context, state: State) -> Pull:
        """I_t: the best unaccepted arm of the bracket R_t."""
        turn = self._turn(context, state)
        return self._request(state, turn, state.arms.best("priority", within=turn.bracket).slot)

    def absorb(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        state = self._learn(context, state, pull, reward)
        return state._replace(schedule=state.schedule.next_round(state.arms.plan))

    def owes(self, context: Context, state: State) -> Array:
        """Whether the tested bracket's unaccepted arm with the least p-value may be in s(p̂)."""
        pvalue = -state.arms.best("evidence", within=state.test.bracket).score
        return rank(pvalue, take(state.test.scales, state.test.bracket)) <= state.test.cutoff

    def settle(self, context: Context, state: State) -> State:
        """Accept that arm, or come nearer to p̂."""
        test, confirmed = self.acceptance.confirm(state.arms.plan, state.test)
        slot = state.arms.best("evidence", within=test.bracket).slot
        return layout_of(context).when(
            confirmed, lambda x: self._on_passing(context, x, slot), state._replace(test=test)
        )

    def report(self, context: Context, state: State) -> Discoveries:
        """S_t."""
        accepted_at = state.arms.by_arm(context.n, jnp.maximum(state.arms.all().status, 0))
        return Discoveries(accepted_at, state.has_arms == 0)

    def _scores(
        self, context: Context, state: State, arm: Candidate, bracket: Array
    ) -> dict[str, Array]:
        level, waiting = -jnp.log(context.params["delta"]), arm.status == WAITING
        priority = self.sampling.priority(context, self.bound, level, arm.seen, waiting)
        return {"priority": priority, "evidence": jnp.where(waiting, -arm.pvalue, -jnp.inf)}

    def _learn(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        """Add a reward, and begin the test of the bracket that asked for it."""
        plan, (turn, slot) = state.arms.plan, _turns.unpack(state.arms.plan, pull.tag)
        before = state.arms[slot]
        seen, place = before.seen.add(reward), state.arms.sharing(before.arm, slot)
        after = Candidate(seen, self._pvalue(context, seen), before.status)
        arms = state.arms.set(place, after, **self._scores(context, state, after, place.bracket))
        test = layout_of(context).when(
            before.pvalue != after.pvalue,
            lambda x: self.acceptance.move(
                plan, x, before.pvalue, after.pvalue, arms.holders(place)
            ),
            state.test,
        )
        schedule, points = _turns.taken(self._pruned(state), turn), state.points
        if points is not None:
            pulls = points.pulls.words(seen.arm) + (plan.ranks == turn.bracket)
            points = points._replace(pulls=points.pulls.set_words(seen.arm, pulls))
        test = self.acceptance.begin(plan, test, turn.bracket)
        return state._replace(arms=arms, schedule=schedule, test=test, points=points)

    def _pvalue(self, context: Context, seen: Tally) -> Array:
        samples, threshold = seen.samples(context), context.params["threshold"]
        return layout_of(context).when(
            self.bound.lower(samples, -jnp.log(context.params["delta"])) >= threshold,
            lambda one: one * jnp.exp(-self.bound.evidence(samples, threshold)).astype(jnp.float32),
            jnp.float32(1),
        )

    def _accept(self, context: Context, state: State, slot: Array) -> State:
        state = self._with_status(context, state, slot, context.pulls)
        arm, plan, points = state.arms.arm_in(slot), state.arms.plan, state.points
        if points is not None:
            earned = points.earned + (plan.ranks == points.pulls.words(arm).argmax())
            points = Points(points.pulls, earned, outdone(plan, earned))
        return state._replace(has_arms=self._has_arms(state.arms), points=points)

    _on_passing = _accept

    def _with_status(self, context: Context, state: State, slot: Array, status: Any) -> State:
        place = state.arms.everywhere(state.arms.arm_in(slot), slot)
        arm = state.arms[slot if state.arms.plan.shared else place.slot]._replace(status=status)
        scores = self._scores(context, state, arm, place.bracket)
        return state._replace(arms=state.arms.set(place, arm, **scores))

    def _has_arms(self, arms: Table) -> Array:
        return arms.running("evidence")

    def _pruned(self, state: State) -> Schedule:
        outdone = 0 if state.points is None else state.points.outdone
        return state.schedule._replace(pruned=state.schedule.pruned | outdone)

    def _turn(self, context: Context, state: State) -> _turns.Turn:
        if (plan := state.arms.plan).count == 1:
            return _turns.Turn(jnp.int32(0), jnp.bool_(True), jnp.bool_(False))
        greedy = context.coin < context.params["greedy"]
        return _turns.choose(plan, self._pruned(state), state.has_arms, state.costs.pulls, greedy)

    def _request(self, state: State, turn: _turns.Turn, slot: Array) -> Pull:
        found, tag = state.has_arms != 0, _turns.pack(state.arms.plan, turn, slot)
        return Pull(jnp.where(found, state.arms.arm_in(slot), NO_ARM), jnp.where(found, tag, 0))

    def stale(self, context: Context, state: State) -> Array | bool:
        return state.arms.plan.count > 1 and _costs.due(context, state.costs)

    def refresh(self, context: Context, state: State) -> State:
        wanted = bits_below(state.schedule.opened) & ~self._pruned(state).pruned
        return state._replace(costs=_costs.estimated(context, state.arms, state.costs, wanted))

    def init(self, context: Context, key: Array, **more_scores: Any) -> State:
        plan, layout = (
            self.brackets.plan(context.n, context.horizon, early=True),
            layout_of(context),
        )
        fresh, points = Candidate(Tally(plan.draw(key))), None
        if self.brackets.prune and plan.count > 1:
            pulls = Records.of(layout, context.n, [jnp.int32(0)] * plan.count)
            points = Points(pulls, jnp.zeros(plan.count, jnp.int32), jnp.int32(0))
        return State(
            arms=Table.of(context, plan, fresh, priority=jnp.inf, evidence=-1, **more_scores),
            schedule=Schedule.start(bracket=-1),
            has_arms=bits_below(plan.count),
            test=self.acceptance.start(layout, plan, context.params["delta"]),
            costs=_costs.unknown(plan),
            points=points,
        )

    def withhold(self, context: Context, state: State, pull: Pull) -> State:
        state = self._without(state, pull)
        return state._replace(schedule=state.schedule.next_round(state.arms.plan))

    def _without(self, state: State, pull: Pull) -> State:
        turn, slot = _turns.unpack(state.arms.plan, pull.tag)
        arms, schedule = state.arms.without(slot), _turns.taken(state.schedule, turn)
        return state._replace(arms=arms, schedule=schedule, has_arms=self._has_arms(arms))

    def horizon(self, n: int, pulls: int) -> int:
        return self.brackets.horizon(n, pulls)
