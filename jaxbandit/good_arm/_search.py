"""Algorithm 1 for a good arm. UCB, LUCB and uniform sampling are its one-bracket cases."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit import _checks, confidence
from jaxbandit._core import brackets, tally, tournament
from jaxbandit._core.brackets import Layout, Members
from jaxbandit._core.rows import take
from jaxbandit._core.scores import fewest_pulls, samples_of
from jaxbandit._core.tournament import Tree, Winner
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Recommendation

# Channels of the tournament: which arm to explore, which to recommend, and (last) which leads.
PRIORITY, MERIT, MEAN = 0, 1, -1


class State(NamedTuple):
    members: Members
    tallies: Array  # [n, 3] if brackets hold copies of an arm, else [slots, 3]
    tree: Tree
    explore_level: Array  # [] ln(1/δ) of the upper bounds
    lower_levels: Array  # [R] ln(|A_r| r² / δ)
    round: Array  # [] from 1
    opened: Array  # [] how many brackets
    pruned: Array  # [R] bool
    bracket: Array  # [] whose turn it is
    challenging: Array  # [] bool, whether the next pull is the second of its round
    slot: Array  # [] to pull next, or -1


@dataclasses.dataclass(frozen=True)
class Search:
    options: Mapping[str, Any]  # as from `brackets.resolve`
    bound: confidence.Bound
    sampling: str  # "ucb", "lucb" or "uniform"
    recommend: str = "lower-bound"  # or "mean"

    def plan(self, context: Context) -> Layout:
        return brackets.layout(self.options, context.n, context.horizon)

    def init(self, context: Context, key: Array, explore_level: Array | None = None) -> State:
        plan = self.plan(context)
        level = -jnp.log(context.params["delta"])
        unions = np.log(plan.sizes * (plan.ranks + 1.0) ** 2).astype(np.float32)
        state = State(
            members=brackets.draw(plan, key),
            tallies=tally.empty(context.n if plan.copies else plan.slots),
            tree=None,  # type: ignore[arg-type]
            explore_level=level if explore_level is None else explore_level,
            lower_levels=level + unions,
            round=jnp.int32(1),
            opened=jnp.int32(1),
            pruned=jnp.zeros(plan.count, bool),
            bracket=jnp.int32(0),
            challenging=jnp.bool_(False),
            slot=jnp.int32(0),
        )
        return self.rerank(context, state)

    def rerank(self, context: Context, state: State) -> State:
        """Score every slot afresh. It costs O(slots)."""
        plan = self.plan(context)
        arms = jnp.maximum(state.members.arm, 0)
        seen = tally.read(state.tallies, arms) if plan.copies else tally.unpack(state.tallies)
        levels = jnp.repeat(state.lower_levels, np.diff([*plan.starts, plan.slots]))
        scores = self._scores(context, state, arms, seen, levels)
        scores = jnp.where(state.members.arm[:, None] == NO_ARM, -jnp.inf, scores)
        return state._replace(tree=brackets.rank(plan, scores, context.fan_out))

    def select(self, context: Context, state: State) -> Pull:
        slot = jnp.maximum(state.slot, 0)
        return Pull(jnp.where(state.slot < 0, NO_ARM, take(state.members.arm, slot)), slot)

    def observe(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        return self.absorb(context, state, pull, reward)[0]

    def absorb(
        self, context: Context, state: State, pull: Pull, reward: Array, real: Array | bool = True
    ) -> tuple[State, Winner]:
        """`observe`, unless the pull is not `real`. Also gives its bracket's best other arm."""
        plan, arm = self.plan(context), jnp.maximum(pull.arm, 0)
        if plan.copies:
            assert state.members.slots is not None
            row, slot, level = arm, take(state.members.slots, arm), state.lower_levels
        else:
            row = slot = pull.tag
            level = take(state.lower_levels, brackets.segment_of(plan, slot))
        tallies = tally.add(state.tallies, row, reward, real)
        scores = self._scores(context, state, arm, tally.read(tallies, row), level)
        tree = brackets.rescore(state.tree, slot, scores)
        state = state._replace(tallies=tallies, tree=tree)
        challenger = _challenger(plan, state, slot)
        moved = self._move_on(plan, state, pull, challenger)
        if real is not True:
            moved = jax.tree.map(lambda a, b: a if a is b else jnp.where(real, a, b), moved, state)
        return moved, challenger

    def withhold(self, context: Context, state: State, pull: Pull) -> State:
        plan, slots = self.plan(context), state.members.slots
        slot = pull.tag if slots is None else slots[pull.arm]
        masked = jnp.full((*slot.shape, *state.tree.channels), -jnp.inf)
        state = state._replace(tree=brackets.rescore(state.tree, slot, masked))
        return self._move_on(plan, state, pull, _challenger(plan, state, slot), masks=True)

    def report(self, context: Context, state: State) -> Recommendation:
        plan = self.plan(context)
        slot = _recommended(plan, state.tree, state.opened)
        return self.assess(
            context, state, slot, state.lower_levels[brackets.segment_of(plan, slot)]
        )

    def assess(self, context: Context, state: State, slot: Array, level: Array) -> Recommendation:
        """The arm in a slot, with its mean and its lower bound at `level`."""
        arm = take(state.members.arm, slot)
        seen = tally.read(state.tallies, arm if self.plan(context).copies else slot)
        lower = self.bound.lower(samples_of(context, arm, seen), level)
        pulled = seen.count > 0
        mean, lower = jnp.where(pulled, seen.mean, jnp.nan), jnp.where(pulled, lower, -jnp.inf)
        return Recommendation(arm, mean, lower, jnp.bool_(False))

    def _scores(
        self, context: Context, state: State, arm: Array, seen: tally.Tally, level: Array
    ) -> Array:
        """[..., C] the channels of arms whose lower bounds are taken at `level`."""
        samples, pulled = samples_of(context, arm, seen), seen.count > 0
        if self.sampling == "uniform":
            priority = fewest_pulls(seen.count)
        else:
            bonus = self.bound.upper(samples, state.explore_level) - seen.mean
            priority = seen.mean + context.params.get("exploration", 1.0) * bonus
        merits = [seen.mean] if self.recommend == "mean" else [self.bound.lower(samples, level)]
        if self.sampling == "lucb" and self.recommend != "mean":
            merits.append(seen.mean)
        channels = [jnp.where(pulled, priority, jnp.inf)]
        channels += [jnp.where(pulled, merit, -jnp.inf) for merit in merits]
        return jnp.stack(jnp.broadcast_arrays(*channels), axis=-1)

    def _move_on(
        self, plan: Layout, state: State, pull: Pull, challenger: Winner, masks: bool = False
    ) -> State:
        """Choose the slot to pull after `pull`. Only with `masks` can a bracket be out of arms."""
        challenging = ~state.challenging & (challenger.score[PRIORITY] > -jnp.inf)
        challenging &= self.sampling == "lucb"
        round_ = state.round + ~challenging

        # A live plate can reach into a bracket before its time, which opens it.
        opened = jnp.maximum(state.opened, brackets.segment_of(plan, pull.tag) + 1)
        pruned, bracket = state.pruned, state.bracket
        if plan.count > 1:
            if self.options["prune"]:
                pruned |= _outdone(plan, state.tree, opened) & ~challenging
            opened = jnp.maximum(opened, brackets.opened_by(plan, round_))
            usable = ~pruned
            if masks:
                usable &= brackets.leaders(plan, state.tree).score[:, PRIORITY] > -jnp.inf
                opened = jnp.maximum(opened, usable.argmax().astype(jnp.int32) + 1)
            turn = brackets.next_in_turn(plan, usable & (plan.ranks < opened), bracket)
            bracket = jnp.where(challenging, bracket, turn)

        leader = brackets.leader_of(plan, state.tree, bracket)
        slot = leader.slot[PRIORITY]
        if self.sampling == "lucb":  # unpulled arms go first
            slot = jnp.where(leader.score[PRIORITY] == jnp.inf, slot, leader.slot[MEAN])
            slot = jnp.where(challenging, challenger.slot[PRIORITY], slot)
        if masks:
            slot = jnp.where(leader.score[PRIORITY] > -jnp.inf, slot, -1)
        return state._replace(
            round=round_,
            opened=opened,
            pruned=pruned,
            bracket=bracket,
            challenging=challenging,
            slot=slot,
        )


def _challenger(plan: Layout, state: State, slot: Array) -> Winner:
    """[C] the best of the current bracket, leaving out the arm in `slot` [] or [R]."""
    if plan.count == 1:
        return tournament.rival(state.tree, slot.reshape(()))
    slot = take(slot, state.bracket) if slot.ndim else slot
    first, extent = take(np.stack([plan.firsts, plan.extents], 1), state.bracket)
    rival = tournament.rival(state.tree, slot, extent)
    inside = (slot >= first) & (slot < first + extent)  # a late answer need not be
    leader = brackets.leader_of(plan, state.tree, state.bracket)
    return jax.tree.map(lambda a, b: jnp.where(inside, a, b), rival, leader)


def _recommended(plan: Layout, tree: Tree, opened: Array) -> Array:
    if plan.nested:
        return brackets.leader_of(plan, tree, opened - 1).slot[MERIT]
    return tournament.best(brackets.leaders(plan, tree), plan.ranks < opened).slot[MERIT]


def _outdone(plan: Layout, tree: Tree, opened: Array) -> Array:
    """[R] whether an open, larger bracket has a better lower bound."""
    if plan.nested:  # true of just those brackets that do not hold the recommended arm
        return _recommended(plan, tree, opened) >= plan.sizes
    merits = brackets.leaders(plan, tree).score[:, MERIT]
    return brackets.outdone(plan, merits, plan.ranks < opened)


def checked_params(delta: float, exploration: float) -> dict[str, float]:
    return {
        "delta": _checks.probability("delta", delta),
        "exploration": _checks.positive("exploration", exploration),
    }


def checked_rule(recommend: str) -> str:
    return _checks.choice("recommend", recommend, ("mean", "lower-bound"))


def as_algorithm(
    name: str, steps: Any, minimize: bool, options: Any, **description: Any
) -> Algorithm:
    """Wrap an object whose methods are the protocol's functions."""
    return Algorithm(
        name=f"good_arm.{name}",
        goal="good_arm",
        init=steps.init,
        select=steps.select,
        observe=steps.observe,
        report=steps.report,
        withhold=steps.withhold,
        needs_range=steps.bound.needs_range,
        options={**options, **direction(minimize)},
        **description,
    )


def direction(minimize: bool) -> dict[str, bool]:
    return {"minimize": True} if _checks.flag("minimize", minimize) else {}


def only_the_bound(risk: float) -> str:
    """The guarantee of a configuration whose search is not analysed."""
    return (
        f"With probability at least {max(1 - risk, 0):.4g} the reported lower bound is below the "
        "recommended arm's mean at all times. Nothing is proven about how soon that arm is good."
    )
