"""Algorithm 1 for a good arm. UCB, LUCB and uniform sampling are its one-bracket cases.

for each round t:
    open the next bracket if it is due            Schedule.next_round
    R_t = the next open bracket, going round      _move_on
    I_t = its arm with the highest upper bound    select, by a sampling rule
    pull I_t and update its bounds                absorb
    O_t = the arm with the highest lower bound    report
"""

from __future__ import annotations

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core.arrays import bits_below, either, lowest_bit, take
from jaxbandit._core.brackets import Brackets
from jaxbandit._core.capabilities import (
    SLOT_TAGS,
    BracketAccess,
    Capabilities,
    Index,
    Judging,
    Plates,
    Sizing,
    UsersIndex,
)
from jaxbandit._core.index import has_nan_priority, priority
from jaxbandit._core.layouts.base import Leader
from jaxbandit._core.schedule import Schedule, outperformed
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import NO_SLOT, Place, Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import GOOD_ARM
from jaxbandit.confidence import Bound
from jaxbandit.protocol import Context, Pull, Recommendation

_UNPULLED = dict.fromkeys(("upper", "least_pulled", "priority"), np.inf)
_UNPULLED |= dict.fromkeys(("lower", "mean"), -np.inf)


class SearchState(NamedTuple):
    arms: Table  # of tallies
    schedule: Schedule
    challenging: Array  # [] bool, whether the next pull is the second of its round
    first: Array  # [] the slot that the round began with
    upper_level: Array  # [] ln(1/δ)
    lower_levels: Array  # [R] ln(|A_r| r² / δ)


@dataclasses.dataclass(frozen=True)
class BracketedSearch(Steps):
    brackets: Brackets
    sampling: Ucb
    bound: Bound
    recommend_by: str = "lower"  # the score whose leader is recommended
    indexed: bool = False  # whether arms can be found by number, to take pulls chosen elsewhere

    goal = GOOD_ARM

    @property
    def capabilities(self) -> Capabilities:
        index = None
        if isinstance(self.sampling, ByIndex):
            index = UsersIndex(self.sampling.index, self.with_index, has_nan_priority)
        return Capabilities(
            plates=Plates(self.withhold),
            tags=SLOT_TAGS,
            sizing=Sizing(self.brackets.horizon, self.brackets.slots),
            index=index,
            judging=Judging(
                turn=lambda context, state: state.schedule.bracket,
                request=lambda context, state, slot: Pull(state.arms.arm_in(slot), slot),
                tally=lambda state, pull: state.arms[pull.tag],
            ),
            brackets=BracketAccess(
                plan=self.brackets.plan,
                schedule=lambda state: state.schedule,
                members=lambda context, state: state.arms.members(),
                bracket_of=lambda state, pull: state.schedule.bracket,
            ),
        )

    def select(self, context: Context, state: SearchState) -> Pull:
        """The arm I_t that the sampling rule picks from the bracket R_t."""
        arms, bracket = state.arms, state.schedule.bracket
        return arms.pull(self.sampling.choose(arms, bracket, state.challenging, state.first))

    def absorb(
        self, context: Context, state: SearchState, pull: Pull, reward: Array
    ) -> SearchState:
        seen = state.arms[pull.tag].add(reward)
        place = state.arms.sharing(seen.arm, pull.tag)
        state = self.learn(context, state, place, seen)
        first = state.arms.slot_within(place, state.schedule.bracket)
        return self._move_on(state._replace(first=first), pull, has_rival=context.n > 1)

    def report(self, context: Context, state: SearchState) -> Recommendation:
        """The recommendation O_t: the leader of all the open brackets."""
        slot = state.arms.best_of_first(self.recommend_by, state.schedule.opened).slot
        return self.assess(context, state, slot)

    def scores(
        self, context: Context, state: SearchState, seen: Tally, bracket: Array
    ) -> dict[str, Array]:
        """All that an arm may be ranked by. Its lower bound pays for a union over its `bracket`."""
        samples = seen.samples(context)
        bonus = self.bound.upper(samples, state.upper_level) - seen.mean
        scores = {
            "upper": seen.mean + context.params.get("exploration", 1.0) * bonus,
            "lower": self.bound.lower(samples, take(state.lower_levels, bracket)),
            "mean": seen.mean,
            "least_pulled": seen.least_pulled_score,
            **self.sampling.scores(context, seen),
        }
        return {name: jnp.where(seen.pulled, x, _UNPULLED[name]) for name, x in scores.items()}

    def _move_on(
        self, state: SearchState, pull: Pull, has_rival: Array | bool, has_arms: Array | int = -1
    ) -> SearchState:
        """Go on to the round's second pull if it has one, and otherwise to the next bracket."""
        plan = state.arms.plan
        challenging = ~state.challenging & has_rival & self.sampling.challenges
        schedule = ended = state.schedule.reaching(
            plan.bracket_of(pull.tag)
        )  # a plate may run ahead
        if self.brackets.prune and plan.count > 1:
            ended = ended._replace(
                pruned=ended.pruned | self._outperformed(state.arms, ended.opened)
            )
        ended = ended.next_round(plan)
        if plan.count > 1:
            ended = ended.reaching(lowest_bit(ended.usable(has_arms)))
            ended = ended._replace(bracket=ended.next_turn(ended.usable(has_arms)))
        return state._replace(
            schedule=either(challenging, schedule, ended), challenging=challenging
        )

    def _outperformed(self, arms: Table, opened: Array) -> Array:
        """The brackets whose best lower bound is beaten by that of a larger, open one."""
        if arms.plan.nested:  # just those that do not hold the recommended arm
            return bits_below(arms.plan.bracket_of(arms.best_of_first("lower", opened).slot))
        merit = jnp.where(arms.plan.numbers < opened, arms.leaders("lower").score, -jnp.inf)
        return outperformed(arms.plan, merit)

    def init(self, context: Context, key: Array) -> SearchState:
        plan = self.brackets.plan(context.n, context.horizon)
        scores = {name: _UNPULLED[name] for name in (*self.sampling.ranks_by, self.recommend_by)}
        arms = Table.of(context, plan, Tally(plan.draw(key)), indexed=self.indexed, **scores)
        level = -jnp.log(context.params["delta"])
        unions = np.log(plan.sizes * (plan.numbers + 1.0) ** 2).astype(np.float32)
        schedule = Schedule.start(plan, self.brackets.pace(context.params))
        return SearchState(
            arms, schedule, jnp.bool_(False), jnp.int32(NO_SLOT), level, level + unions
        )

    def learn(self, context: Context, state: SearchState, place: Place, seen: Tally) -> SearchState:
        """Write an arm's tally and its scores at each of its slots."""
        scores = self.scores(context, state, seen, place.bracket)
        return state._replace(arms=state.arms.set(place, seen, **scores))

    def assess(self, context: Context, state: SearchState, slot: Array) -> Recommendation:
        """The arm in a slot, with its mean and its lower bound."""
        seen = state.arms[slot]
        lower = self.scores(context, state, seen, state.arms.plan.bracket_of(slot))["lower"]
        mean = jnp.where(seen.pulled, seen.mean, jnp.nan)
        return Recommendation(state.arms.arm_in(slot), mean, lower, jnp.bool_(False))

    def withhold(self, context: Context, state: SearchState, pull: Pull) -> SearchState:
        state = state._replace(arms=state.arms.without(pull.tag), first=jnp.int32(NO_SLOT))
        has_arms = state.arms.brackets_with_arms(self.sampling.ranks_by[0])
        return self._move_on(state, pull, (has_arms >> state.schedule.bracket) & 1 == 1, has_arms)

    def with_index(self, index: Index | None) -> BracketedSearch:
        """These steps, sampling by a user's `index`; with None, as the judge of a `policy`."""
        return dataclasses.replace(self, sampling=ByIndex(index) if index else ChosenElsewhere())


@dataclasses.dataclass(frozen=True)
class Ucb:
    """A sampling rule: pull the arm with the highest upper bound. An unpulled arm's is infinite."""

    ranks_by: ClassVar[tuple[str, ...]] = ("upper",)
    challenges: ClassVar[bool] = False  # whether a round goes on to a second pull

    def choose(self, arms: Table, bracket: Array, challenging: Array, first: Array) -> Leader:
        """The arm to pull. If `challenging`, this is a round's second pull, after `first`."""
        return arms.best(self.ranks_by[0], within=bracket)

    def scores(self, context: Context, seen: Tally) -> dict[str, Array]:
        """Any scores that the rule ranks by, and that `BracketedSearch.scores` does not have."""
        return {}


@dataclasses.dataclass(frozen=True)
class ByIndex(Ucb):
    """The arm with the highest value of a user's index."""

    index: Index
    ranks_by = ("priority",)

    def scores(self, context: Context, seen: Tally) -> dict[str, Array]:
        return {"priority": priority(self.index, context, seen)}


class ChosenElsewhere(Ucb):
    """No rule, and so no score to keep for one."""

    ranks_by = ()


class Uniform(Ucb):
    """The arm with the fewest pulls."""

    ranks_by = ("least_pulled",)


class Lucb(Ucb):
    """The arm with the best mean, then its challenger: the other with the highest upper bound."""

    ranks_by = ("upper", "mean")
    challenges = True

    def choose(self, arms: Table, bracket: Array, challenging: Array, first: Array) -> Leader:
        challenger = arms.best(
            "upper", within=bracket, without=jnp.where(challenging, first, NO_SLOT)
        )
        explores = challenging | (challenger.score == jnp.inf)  # unpulled arms go first
        leader = arms.best("mean", within=bracket)
        return either(explores, challenger, leader)
