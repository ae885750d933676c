"""The steps of a `policy`: a user's function scores all the arms, and the highest is pulled.

One of the package's own one-bracket algorithms takes the same pulls, and does the recommending or
the accepting. It keeps its arms in a random order of slots, which also breaks the policy's ties.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core import threefry
from jaxbandit._core.arrays import key_of
from jaxbandit._core.index import ArmStatistics
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit._core.steps import Hook, Index, Steps
from jaxbandit.protocol import Context, Pull

_NOT_A_NUMBER = np.int32(2**31 - 1)  # the key of a NaN score, which leads so that it is noticed
_ACCEPTED = np.int32(-(2**31))  # and that of an arm that is out of the running


class Moments(NamedTuple):
    count: Array  # type: ignore[assignment]  # [...] float32
    mean: Array  # [...] in the working frame
    squares: Array  # [...] the sum of the squared deviations from it


class PolicyState(NamedTuple):
    judge: Any  # the state of the algorithm that recommends or accepts
    moments: Records  # [n] by arm
    slots: Records  # [n] each arm's slot in the judge's table; n once it has been accepted
    scores: Records  # [n] the `key_of` each arm's score for the next pull
    key: threefry.Key


@dataclasses.dataclass(frozen=True)
class Policy(Steps):
    judge: Steps
    score: Index
    pulls_each_once: bool

    def init(self, context: Context, key: Array) -> PolicyState:
        judge, layout, zero = self.judge.init(context, key), layout_of(context), jnp.float32(0)
        state = PolicyState(
            judge=judge,
            moments=Records.of(layout, context.n, Moments(zero, zero, zero)),
            slots=Records.of(layout, context.n, layout.inverse(judge.arms.all().arm, context.n)),
            scores=Records.of(layout, context.n, jnp.int32(0)),
            key=threefry.fold_in(threefry.from_jax(key), 1),  # the judge's shuffle takes 0
        )
        return self._rescored(context, state, context.pulls)

    def select(self, context: Context, state: PolicyState) -> Pull:
        """Of the arms with the highest score, the one in the lowest slot."""
        slots = state.slots.all()
        scores = jnp.where(slots < context.n, state.scores.all(), _ACCEPTED)
        slot = jnp.where(scores == scores.max(), slots, context.n).min()
        return self.judge.request(context, state.judge, jnp.minimum(slot, context.n - 1))

    def absorb(
        self, context: Context, state: PolicyState, pull: Pull, reward: Array
    ) -> PolicyState:
        arm, before = jnp.maximum(pull.arm, 0), self.judge.tally(state.judge, pull)
        after = before.add(reward)  # whose compensated sum keeps the mean accurate in long runs
        squares = state.moments[arm].squares + (reward - before.mean) * (reward - after.mean)
        moments = Moments(after.count.astype(jnp.float32), after.mean, squares)
        state = state._replace(
            judge=self.judge.absorb(context, state.judge, pull, reward),
            moments=state.moments.set(arm, moments),
        )
        return self._rescored(context, state, context.pulls + 1)

    def _rescored(self, context: Context, state: PolicyState, pulls: Array) -> PolicyState:
        """Scores are stored, or XLA could round them differently for each use in `select`."""
        count, mean, squares = state.moments.all()
        ends = context.in_user_units(context.low), context.in_user_units(context.high)
        arms = ArmStatistics(
            count=count,
            mean=jnp.where(count > 0, context.in_user_units(mean), 0),
            variance=jnp.maximum(squares, 0) / jnp.maximum(count, 1),
            sigma=jnp.broadcast_to(context.sigma, context.n),
            low=jnp.minimum(*ends),
            high=jnp.maximum(*ends),
            pulls=pulls.astype(jnp.float32),
            key=threefry.to_jax(threefry.fold_in(state.key, pulls)),
        )
        params = dict(context.params)
        if "threshold" in params:
            params["threshold"] = context.in_user_units(params["threshold"])
        scores = jnp.asarray(self.score(arms, params), jnp.float32)
        keys = jnp.where(jnp.isnan(scores), _NOT_A_NUMBER, key_of(scores))
        if self.pulls_each_once:  # Until all have been pulled, the scores may well be NaN.
            keys = jnp.where(pulls < context.n, jnp.int32(count == 0), keys)
        return state._replace(scores=state.scores.replaced(keys))

    def report(self, context: Context, state: PolicyState) -> Any:
        return self.judge.report(context, state.judge)

    def has_pending_work(self, context: Context, state: PolicyState) -> Array | bool:
        return self.judge.has_pending_work(context, state.judge)

    def do_pending_step(self, context: Context, state: PolicyState) -> PolicyState:
        """Let the judge accept an arm, which is then pulled no more."""
        if not self.deferred_work():
            return state
        judge = self.judge.do_pending_step(context, state.judge)
        is_accepted = self.judge.report(context, judge).accepted_at > 0
        slots = state.slots.replaced(jnp.where(is_accepted, context.n, state.slots.all()))
        return state._replace(judge=judge, slots=slots)

    def deferred_work(self) -> list[tuple[Hook, Hook]]:
        return super().deferred_work() if self.judge.deferred_work() else []

    @property
    def scans_all_arms(self) -> bool:
        return True

    @property
    def index(self) -> Index:
        return self.score

    def with_index(self, index: Index) -> Steps:
        return dataclasses.replace(self, score=index)

    def has_nan_index(self, state: PolicyState) -> Array:
        return state.scores.all().max() == _NOT_A_NUMBER
