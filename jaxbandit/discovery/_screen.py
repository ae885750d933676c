"""Algorithm 1 for FDR, and Algorithm 2 for FWER-TPR, which differs only in its test.

    for each round t:
        open the next bracket if it is due              Schedule.next_round
        R_t = the bracket whose turn it is              _turn
        I_t = its unaccepted arm with the highest UCB   select
        pull I_t, and update its p-value                absorb
        p̂ = the largest p with |s(p)| ≥ p, where s(p)   StepUp.refine_cutoff
            is the bracket's arms that pass at rank p
        accept each arm of s(p̂), least p-value first    has_pending_work, do_pending_step
        S_t = all the arms accepted so far              report

Under FWER-TPR, p̂ is always 1: that is `Bonferroni`. UCB, uniform sampling and elimination are the
one-bracket cases. tests/reference/discovery.py has the same algorithm in plain NumPy.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core.arrays import bits_below, take
from jaxbandit._core.brackets import Brackets
from jaxbandit._core.capabilities import (
    BracketAccess,
    Capabilities,
    Index,
    Judging,
    Plates,
    Sizing,
    Tags,
    UsersIndex,
    Work,
)
from jaxbandit._core.index import has_nan_priority, priority
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit._core.schedule import Schedule, outperformed
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import DISCOVERY
from jaxbandit.confidence import Bound
from jaxbandit.discovery import _turns
from jaxbandit.discovery._acceptance import Bonferroni, BracketTest, rank
from jaxbandit.protocol import NO_ARM, Context, Discoveries, Pull

WAITING = np.int32(0)


class ScreenedArm(NamedTuple):
    seen: Tally
    pvalue: Any = np.float32(1)  # [] taken as 1 while it is above δ, where no test can pass it
    status: Any = WAITING  # [] or the pull at which it was accepted

    @property
    def arm(self) -> Array:
        return self.seen.arm


class PruningPoints(NamedTuple):
    """For pruning: a bracket earns a point when an arm that it pulled most is accepted."""

    pulls: Records  # [n] each bracket's pulls of each arm
    earned: Array  # [R]
    outperformed: Array  # [] the set of brackets that are behind, which counts once a test is over


class ScreenState(NamedTuple):
    arms: Table  # of candidates, ranked by whom to pull and by who has the least p-value
    schedule: Schedule
    has_arms: Array  # [] the set of brackets with an arm that is neither accepted nor withheld
    test: BracketTest
    costs: _turns.Costs
    points: PruningPoints | None
    shortlist: Any = None  # a `_shortlist.Shortlist`, under FWER-FWPD


@dataclasses.dataclass(frozen=True)
class Screen(Steps):
    brackets: Brackets
    sampling: UpperBoundPriority
    acceptance: Bonferroni
    bound: Bound

    goal = DISCOVERY

    @property
    def capabilities(self) -> Capabilities:
        index = None
        if isinstance(self.sampling, IndexPriority):
            index = UsersIndex(self.sampling.index, self.with_index, has_nan_priority)
        return Capabilities(
            pending=Work(self.has_pending_work, self.do_pending_step),
            refresh=Work(self.is_stale, self.refresh),
            plates=Plates(self.withhold),
            tags=Tags(lambda state, tag: state.arms.arm_in(_turns.unpack(state.arms.plan, tag)[1])),
            sizing=Sizing(
                self.brackets.horizon, functools.partial(self.brackets.slots, early=True)
            ),
            index=index,
            judging=Judging(
                turn=lambda context, state: self._turn(context, state).bracket,
                request=lambda context, state, slot: self._request(
                    state, self._turn(context, state), slot
                ),
                tally=lambda state, pull: (
                    state.arms[_turns.unpack(state.arms.plan, pull.tag)[1]].seen
                ),
            ),
            brackets=BracketAccess(
                plan=functools.partial(self.brackets.plan, early=True),
                schedule=self._pruned,
                members=lambda context, state: state.arms.members(),
                bracket_of=lambda state, pull: _turns.unpack(state.arms.plan, pull.tag)[0].bracket,
            ),
        )

    def select(self, context: Context, state: ScreenState) -> Pull:
        """The arm I_t: the unaccepted one with the highest priority in the bracket R_t."""
        turn = self._turn(context, state)
        return self._request(state, turn, state.arms.best("priority", within=turn.bracket).slot)

    def absorb(
        self, context: Context, state: ScreenState, pull: Pull, reward: Array
    ) -> ScreenState:
        state = self._learn(context, state, pull, reward)
        return state._replace(schedule=state.schedule.next_round(state.arms.plan))

    def has_pending_work(self, context: Context, state: ScreenState) -> Array:
        """Whether the least p-value of the tested bracket's unaccepted arms passes the cutoff."""
        pvalue = -state.arms.best("evidence", within=state.test.bracket).score
        return rank(pvalue, take(state.test.scales, state.test.bracket)) <= state.test.cutoff

    def do_pending_step(self, context: Context, state: ScreenState) -> ScreenState:
        """Accept that arm if the cutoff is p̂, and otherwise lower the cutoff toward p̂."""
        test, confirmed = self.acceptance.refine_cutoff(state.arms.plan, state.test)
        slot = state.arms.best("evidence", within=test.bracket).slot
        return layout_of(context).when(
            confirmed, lambda x: self._on_passing(context, x, slot), state._replace(test=test)
        )

    def report(self, context: Context, state: ScreenState) -> Discoveries:
        """The accepted set S_t. It has stopped once no bracket has an unaccepted arm."""
        accepted_at = state.arms.by_arm(context.n, jnp.maximum(state.arms.all().status, 0))
        return Discoveries(accepted_at, state.has_arms == 0)

    def _scores(
        self, context: Context, state: ScreenState, arm: ScreenedArm, bracket: Array
    ) -> dict[str, Array]:
        """An arm's "priority" for a pull, and its "evidence", which is its p-value negated."""
        level, waiting = -jnp.log(context.params["delta"]), arm.status == WAITING
        priority = self.sampling.priority(context, self.bound, level, arm.seen, waiting)
        return {"priority": priority, "evidence": jnp.where(waiting, -arm.pvalue, -jnp.inf)}

    def _learn(
        self, context: Context, state: ScreenState, pull: Pull, reward: Array
    ) -> ScreenState:
        """Add a reward, and begin the test of the bracket that asked for it."""
        plan, (turn, slot) = state.arms.plan, _turns.unpack(state.arms.plan, pull.tag)
        before = state.arms[slot]
        seen, place = before.seen.add(reward), state.arms.sharing(before.arm, slot)
        after = ScreenedArm(seen, self._pvalue(context, seen), before.status)
        arms = state.arms.set(place, after, **self._scores(context, state, after, place.bracket))
        test = layout_of(context).when(
            before.pvalue != after.pvalue,
            lambda x: self.acceptance.update_ranks(
                plan, x, before.pvalue, after.pvalue, arms.holders(place)
            ),
            state.test,
        )
        schedule, points = _turns.taken(self._pruned(state), turn), state.points
        if points is not None:
            pulls = points.pulls.words(seen.arm) + (plan.numbers == turn.bracket)
            points = points._replace(pulls=points.pulls.set(seen.arm, list(pulls)))
        test = self.acceptance.begin_test(plan, test, turn.bracket)
        return state._replace(arms=arms, schedule=schedule, test=test, points=points)

    def _pvalue(self, context: Context, seen: Tally) -> Array:
        """The anytime p-value, worked out only if it is below δ: no test passes a larger one."""
        samples, threshold = seen.samples(context), context.params["threshold"]
        return layout_of(context).when(
            self.bound.lower(samples, -jnp.log(context.params["delta"])) >= threshold,
            lambda one: one * jnp.exp(-self.bound.evidence(samples, threshold)).astype(jnp.float32),
            jnp.float32(1),
        )

    def _accept(self, context: Context, state: ScreenState, slot: Array) -> ScreenState:
        """Accept the arm in a slot, and give a point to the bracket that pulled it most."""
        state = self._with_status(context, state, slot, context.pulls)
        arm, plan, points = state.arms.arm_in(slot), state.arms.plan, state.points
        if points is not None:
            earned = points.earned + (plan.numbers == points.pulls.words(arm).argmax())
            points = PruningPoints(points.pulls, earned, outperformed(plan, earned))
        return state._replace(has_arms=self._has_arms(state.arms), points=points)

    _on_passing = _accept  # Under FWER-FWPD, an arm that passes is only shortlisted.

    def _with_status(
        self, context: Context, state: ScreenState, slot: Array, status: Array | np.int32
    ) -> ScreenState:
        """Set the status of the arm in a slot, in every bracket that holds it."""
        place = state.arms.everywhere(state.arms.arm_in(slot), slot)
        arm = state.arms[slot if state.arms.plan.shared else place.slot]._replace(status=status)
        scores = self._scores(context, state, arm, place.bracket)
        return state._replace(arms=state.arms.set(place, arm, **scores))

    def _has_arms(self, arms: Table) -> Array:
        return arms.brackets_with_arms("evidence")

    def _pruned(self, state: ScreenState) -> Schedule:
        """The schedule, without the brackets that a larger one has outperformed."""
        outperformed = 0 if state.points is None else state.points.outperformed
        return state.schedule._replace(pruned=state.schedule.pruned | outperformed)

    def _turn(self, context: Context, state: ScreenState) -> _turns.Turn:
        if (plan := state.arms.plan).count == 1:
            return _turns.Turn(jnp.int32(0), jnp.bool_(True), jnp.bool_(False))
        greedy = context.coin < context.params["greedy"]
        return _turns.choose(plan, self._pruned(state), state.has_arms, state.costs.pulls, greedy)

    def _request(self, state: ScreenState, turn: _turns.Turn, slot: Array) -> Pull:
        """A pull of the arm in a slot, with the turn in its tag; NO_ARM if none is left."""
        found, tag = state.has_arms != 0, _turns.pack(state.arms.plan, turn, slot)
        return Pull(jnp.where(found, state.arms.arm_in(slot), NO_ARM), jnp.where(found, tag, 0))

    def is_stale(self, context: Context, state: ScreenState) -> Array | bool:
        """Whether it is time to estimate again which bracket is closest to more discoveries."""
        return state.arms.plan.count > 1 and _turns.costs_are_due(context, state.costs)

    def refresh(self, context: Context, state: ScreenState) -> ScreenState:
        wanted = bits_below(state.schedule.opened) & ~self._pruned(state).pruned
        return state._replace(
            costs=_turns.estimated_costs(context, state.arms, state.costs, wanted)
        )

    def init(self, context: Context, key: Array, **more_scores: Any) -> ScreenState:
        plan = self.brackets.plan(context.n, context.horizon, early=True)
        layout = layout_of(context)
        fresh, points = ScreenedArm(Tally(plan.draw(key))), None
        if self.brackets.prune and plan.count > 1:
            pulls = Records.of(layout, context.n, [jnp.int32(0)] * plan.count)
            points = PruningPoints(pulls, jnp.zeros(plan.count, jnp.int32), jnp.int32(0))
        return ScreenState(
            arms=Table.of(context, plan, fresh, priority=jnp.inf, evidence=-1, **more_scores),
            schedule=Schedule.start(plan, self.brackets.pace(context.params), bracket=-1),
            has_arms=bits_below(plan.count),
            test=self.acceptance.start(layout, plan, context.params["delta"]),
            costs=_turns.unknown_costs(plan),
            points=points,
        )

    def withhold(self, context: Context, state: ScreenState, pull: Pull) -> ScreenState:
        state = self._without(state, pull)
        return state._replace(schedule=state.schedule.next_round(state.arms.plan))

    def _without(self, state: ScreenState, pull: Pull) -> ScreenState:
        turn, slot = _turns.unpack(state.arms.plan, pull.tag)
        arms, schedule = state.arms.without(slot), _turns.taken(state.schedule, turn)
        return state._replace(arms=arms, schedule=schedule, has_arms=self._has_arms(arms))

    def with_index(self, index: Index | None) -> Screen:
        """These steps, sampling by a user's `index`; with None, as the judge of a `policy`.

        A judge's table must still rank by some priority, so it keeps the cheapest.
        """
        return dataclasses.replace(
            self, sampling=IndexPriority(index) if index else EligibleInTurn()
        )


@dataclasses.dataclass(frozen=True)
class UpperBoundPriority:
    """A sampling rule: the eligible arm with the highest upper bound. Unpulled arms go first."""

    def priority(
        self, context: Context, bound: Bound, level: Array, seen: Tally, eligible: Array
    ) -> Array:
        upper = jnp.where(seen.pulled, bound.upper(seen.samples(context), level), jnp.inf)
        return jnp.where(eligible, upper, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class IndexPriority(UpperBoundPriority):
    """The eligible arm with the highest value of a user's index."""

    index: Index

    def priority(
        self, context: Context, bound: Bound, level: Array, seen: Tally, eligible: Array
    ) -> Array:
        return jnp.where(eligible, priority(self.index, context, seen), -jnp.inf)


class EligibleInTurn(UpperBoundPriority):
    """The eligible arms in turn."""

    def priority(
        self, context: Context, bound: Bound, level: Array, seen: Tally, eligible: Array
    ) -> Array:
        return jnp.where(eligible, seen.least_pulled_score, -jnp.inf)


class AllInTurn(UpperBoundPriority):
    """All arms in turn, accepted ones too."""

    def priority(
        self, context: Context, bound: Bound, level: Array, seen: Tally, eligible: Array
    ) -> Array:
        return seen.least_pulled_score
