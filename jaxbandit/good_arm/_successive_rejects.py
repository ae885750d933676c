"""Successive Rejects (Audibert, Bubeck and Munos, 2010)."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._claims import Claim, Promise
from jaxbandit._core.arrays import either, take
from jaxbandit._core.capabilities import (
    SLOT_TAGS,
    Capabilities,
    Plates,
    Work,
)
from jaxbandit._core.steps import FOREVER, Steps
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import GOOD_ARM
from jaxbandit._traits import Traits
from jaxbandit.good_arm._settings import declared
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Recommendation


class RejectsState(NamedTuple):
    arms: Table  # of tallies; only survivors are in the running
    survivors: Array  # [] how many


@dataclasses.dataclass(frozen=True)
class SuccessiveRejects(Steps):
    budget: int
    keep: int = 1  # how many arms are left at the end: more for `top_k`, which has its own report

    goal = GOOD_ARM

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            pending=Work(self.has_pending_work, self.do_pending_step),
            plates=Plates(self.withhold),
            tags=SLOT_TAGS,
        )

    def select(self, context: Context, state: RejectsState) -> Pull:
        """The survivor with the fewest pulls, unless it has had its quota."""
        arm, slot = state.arms.pull(state.arms.best("least_pulled"))
        return Pull(jnp.where(self._phase_is_over(context, state), NO_ARM, arm), slot)

    def absorb(
        self, context: Context, state: RejectsState, pull: Pull, reward: Array
    ) -> RejectsState:
        before = state.arms[pull.tag]
        seen = either(pull.arm == NO_ARM, before, before.add(reward))
        scores = {
            "least_pulled": seen.least_pulled_score,
            "mean": seen.mean,
            "shortfall": -seen.mean,
        }
        return state._replace(arms=state.arms.set(pull.tag, seen, **scores))

    def has_pending_work(self, context: Context, state: RejectsState) -> Array:
        """Whether every survivor has had its quota, so that one is to be rejected."""
        return (state.survivors > self.keep) & self._phase_is_over(context, state)

    def do_pending_step(self, context: Context, state: RejectsState) -> RejectsState:
        return RejectsState(state.arms.without(self.last(state)), state.survivors - 1)

    def last(self, state: RejectsState) -> Array:
        """The slot of the survivor with the lowest mean, which is the next to be rejected."""
        return state.arms.best("shortfall").slot

    def report(self, context: Context, state: RejectsState) -> Recommendation:
        mean, slot = state.arms.best("mean")
        pulled = mean > -jnp.inf
        mean, stopped = jnp.where(pulled, mean, jnp.nan), pulled & (state.survivors == 1)
        return Recommendation(state.arms.arm_in(slot), mean, jnp.float32(-jnp.inf), stopped)

    def init(self, context: Context, key: Array) -> RejectsState:
        size, unpulled = min(context.n, self.budget), Tally(jnp.int32(0))
        scores = {
            "least_pulled": unpulled.least_pulled_score,
            "mean": -jnp.inf,
            "shortfall": -jnp.inf,
        }
        return RejectsState(Table.shuffled(context, key, size, Tally, **scores), jnp.int32(size))

    def withhold(self, context: Context, state: RejectsState, pull: Pull) -> RejectsState:
        return state._replace(arms=state.arms.without(pull.tag))

    def _phase_is_over(self, context: Context, state: RejectsState) -> Array:
        quotas = _quotas(state.arms.plan.slots, self.budget, context.items, self.keep)
        quota = take(quotas, state.survivors - self.keep)
        return (
            state.arms.best("least_pulled").score <= Tally(jnp.int32(0), quota).least_pulled_score
        )


@functools.lru_cache(maxsize=4)
def _quotas(n: int, budget: int, items: int = 0, keep: int = 1) -> NDArray[np.int32]:
    """The pulls that each arm is brought to while `keep`, `keep` + 1, ..., n of them survive."""
    contenders = np.arange(1, n - keep + 2)  # the survivors that vie for the last place

    def at(scale: float) -> NDArray[np.float64]:
        quotas = np.ceil(scale / contenders * (1 - 1e-14))  # so that rounding adds no pull
        return np.where(contenders == 1, 1, np.clip(quotas, 1, items or FOREVER))

    scale = (budget - n) / (keep / 2 + (1 / contenders[1:]).sum())
    if n > 1 and items and scale > 2 * items:
        too_high = float(n * items + budget)
        for _ in range(64):
            quotas = at(middle := (scale + too_high) / 2)
            fits = quotas[1:].sum() + keep * quotas[1] <= budget
            scale, too_high = (middle, too_high) if fits else (scale, middle)
    return at(scale).astype(np.int32)


def successive_rejects(budget: float, *, minimize: bool = False) -> Algorithm:
    """Spend a fixed budget in n - 1 phases, each of which rejects the arm with the lowest mean.

    While k arms survive, each is brought to ⌈(budget - n) / (L·k)⌉ pulls, where
    L = 1/2 + 1/2 + 1/3 + ... + 1/n. It recommends the survivor with the best mean, and stops when
    one is left. Where items run out, no arm is brought past its last, and the earlier phases
    grow by one factor to spend what that saves.

    Args:
        budget: The most pulls that it makes. With no more than n, it tries that many arms once.
            Each budget compiles a program of its own.
        minimize: Seek the lowest mean instead.

    >>> successive_rejects(1e4)
    good_arm.successive_rejects(budget=10000)
    """
    budget = _checks.integer("budget", budget, maximum=FOREVER)
    traits = Traits(
        claim=_error_bound(4),
        item_claim=_error_bound(8),  # On one item, two arms' scores may move in opposite ways.
        shared_draw_claim=_error_bound(8),
        needs_own_pull_order=True,
        most_pulls=budget,
    )
    steps, options = SuccessiveRejects(budget), {"budget": budget}
    return declared("successive_rejects", steps, traits, {}, options, minimize=minimize)


def _error_bound(factor: int) -> Claim:
    """The chance of an error depends on the unknown gaps, so this certifies no result."""
    return Claim(
        Promise.OTHER,
        None,
        "If the budget exceeds n, rewards are σ-sub-Gaussian and one arm is best, it stops with "
        f"another with probability at most n(n - 1)/2 · exp(-(budget - n) / ({factor}σ²·L·H)), "
        "where L ≤ ln(n) + 1/2 and H is the largest i / gap² of an i-th best arm, for i ≥ 2.",
    )
