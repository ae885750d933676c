"""Algorithm 1 for a good arm. UCB, LUCB and uniform sampling are its one-bracket cases."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core.arrays import bits_below, either, lowest_bit, take
from jaxbandit._core.brackets import Brackets
from jaxbandit._core.schedule import Schedule, outdone
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import NO_SLOT, Place, Table
from jaxbandit._core.tally import Tally
from jaxbandit.confidence import Bound
from jaxbandit.good_arm._sampling import Ucb
from jaxbandit.protocol import Context, Pull, Recommendation

_UNPULLED = dict.fromkeys(("upper", "neglect", "priority"), np.inf)
_UNPULLED |= dict.fromkeys(("lower", "mean"), -np.inf)


class State(NamedTuple):
    arms: Table  # of tallies
    schedule: Schedule
    challenging: Array  # [] bool, whether the next pull is the second of its round
    first: Array  # [] the slot that the round began with
    upper_level: Array  # [] ln(1/δ)
    lower_levels: Array  # [R] ln(|A_r| r² / δ)


@dataclasses.dataclass(frozen=True)
class Search(Steps):
    brackets: Brackets
    sampling: Ucb
    bound: Bound
    recommend_by: str = "lower"  # the score that O_t has the most of
    indexed: bool = False  # whether it is also told of pulls that it did not choose

    def select(self, context: Context, state: State) -> Pull:
        """I_t, from the bracket R_t."""
        arms, bracket = state.arms, state.schedule.bracket
        return arms.pull(self.sampling.choose(arms, bracket, state.challenging, state.first))

    def tagged(self, state: State) -> Array:
        return state.arms.all().arm

    def absorb(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        seen = state.arms[pull.tag].add(reward)
        place = state.arms.sharing(seen.arm, pull.tag)
        state = self.learn(context, state, place, seen)
        first = state.arms.slot_within(place, state.schedule.bracket)
        return self._move_on(state._replace(first=first), pull, has_rival=context.n > 1)

    def report(self, context: Context, state: State) -> Recommendation:
        """O_t, over all open brackets."""
        slot = state.arms.best_of_first(self.recommend_by, state.schedule.opened).slot
        return self.assess(context, state, slot)

    def scores(
        self, context: Context, state: State, seen: Tally, bracket: Array
    ) -> dict[str, Array]:
        samples = seen.samples(context)
        bonus = self.bound.upper(samples, state.upper_level) - seen.mean
        scores = {
            "upper": seen.mean + context.params.get("exploration", 1.0) * bonus,
            "lower": self.bound.lower(samples, take(state.lower_levels, bracket)),
            "mean": seen.mean,
            "neglect": seen.neglect,
            **self.sampling.scores(context, seen),
        }
        return {name: jnp.where(seen.pulled, x, _UNPULLED[name]) for name, x in scores.items()}

    def _move_on(self, state: State, pull: Pull, has_rival: Any, has_arms: Any = -1) -> State:
        """Go on to the round's second pull if it has one, and otherwise to the next bracket."""
        plan, challenging = (
            state.arms.plan,
            ~state.challenging & has_rival & self.sampling.challenges,
        )
        schedule = ended = state.schedule.reaching(plan.bracket_of(pull.tag))  # as a plate can
        if self.brackets.prune and plan.count > 1:
            ended = ended._replace(pruned=ended.pruned | self._outdone(state.arms, ended.opened))
        ended = ended.next_round(plan)
        if plan.count > 1:
            ended = ended.reaching(lowest_bit(ended.usable(has_arms)))
            ended = ended._replace(bracket=ended.next_turn(ended.usable(has_arms)))
        return state._replace(
            schedule=either(challenging, schedule, ended), challenging=challenging
        )

    def _outdone(self, arms: Table, opened: Array) -> Array:
        """The brackets whose best lower bound is beaten by that of a larger, open one."""
        if arms.plan.nested:  # just those that do not hold the recommended arm
            return bits_below(arms.plan.bracket_of(arms.best_of_first("lower", opened).slot))
        merit = jnp.where(arms.plan.ranks < opened, arms.leaders("lower").score, -jnp.inf)
        return outdone(arms.plan, merit)

    def init(self, context: Context, key: Array) -> State:
        plan = self.brackets.plan(context.n, context.horizon)
        scores = {name: _UNPULLED[name] for name in (*self.sampling.ranks_by, self.recommend_by)}
        arms = Table.of(context, plan, Tally(plan.draw(key)), indexed=self.indexed, **scores)
        level = -jnp.log(context.params["delta"])
        unions = np.log(plan.sizes * (plan.ranks + 1.0) ** 2).astype(np.float32)
        return State(
            arms, Schedule.start(), jnp.bool_(False), jnp.int32(NO_SLOT), level, level + unions
        )

    def learn(self, context: Context, state: State, place: Place, seen: Tally) -> State:
        scores = self.scores(context, state, seen, place.bracket)
        return state._replace(arms=state.arms.set(place, seen, **scores))

    def assess(self, context: Context, state: State, slot: Array) -> Recommendation:
        """The arm in a slot, with its mean and its lower bound."""
        seen = state.arms[slot]
        lower = self.scores(context, state, seen, state.arms.plan.bracket_of(slot))["lower"]
        mean = jnp.where(seen.pulled, seen.mean, jnp.nan)
        return Recommendation(state.arms.arm_in(slot), mean, lower, jnp.bool_(False))

    def withhold(self, context: Context, state: State, pull: Pull) -> State:
        state = state._replace(arms=state.arms.without(pull.tag), first=jnp.int32(NO_SLOT))
        has_arms = state.arms.running(self.sampling.ranks_by[0])
        return self._move_on(state, pull, (has_arms >> state.schedule.bracket) & 1 == 1, has_arms)

    def horizon(self, n: int, pulls: int) -> int:
        return self.brackets.horizon(n, pulls)
