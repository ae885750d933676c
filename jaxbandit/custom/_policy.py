"""The steps of a `policy`: a user's function scores all the arms, and the highest is pulled.

One of the package's own one-bracket algorithms takes the same pulls, and does the recommending or
the accepting. It keeps its arms in a random order of slots, which also breaks the policy's ties.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core import threefry
from jaxbandit._core.arrays import either, key_of
from jaxbandit._core.index import ArmStatistics
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.layouts.dense import trials_last
from jaxbandit._core.records import Records
from jaxbandit._core.steps import Hook, Index, Steps
from jaxbandit.engine.user_code import TracedFunction
from jaxbandit.protocol import Context, Pull

_NOT_A_NUMBER = np.int32(2**31 - 1)  # the key of a NaN score, which leads so that it is noticed
_ACCEPTED = np.int32(-(2**31))  # and that of an arm that is out of the running


class Moments(NamedTuple):
    count: Array  # type: ignore[assignment]  # [...] float32
    mean: Array  # [...] in the user's units, or 0 before the first pull
    squares: Any  # [...] the sum of the squared deviations from it; None if nothing reads them


class PolicyState(NamedTuple):
    judge: Any  # the state of the algorithm that recommends or accepts
    moments: Records  # [n] by arm
    slots: Records  # [n] each arm's slot in the judge's table; n once it has been accepted
    best_score: Array  # [] the `key_of` the highest score for the next pull
    best_slot: Array  # [] and the lowest slot that has it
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
            moments=Records.of(
                layout, context.n, Moments(zero, zero, zero if self._reads_variance else None)
            ),
            slots=Records.of(layout, context.n, layout.inverse(judge.arms.all().arm, context.n)),
            best_score=jnp.int32(0),
            best_slot=jnp.int32(0),
            key=threefry.fold_in(threefry.from_jax(key), 1),  # the judge's shuffle takes 0
        )
        return self._rescored(context, state, context.pulls)

    def select(self, context: Context, state: PolicyState) -> Pull:
        return self.judge.request(context, state.judge, jnp.minimum(state.best_slot, context.n - 1))

    def absorb(
        self, context: Context, state: PolicyState, pull: Pull, reward: Array
    ) -> PolicyState:
        arm, before = jnp.maximum(pull.arm, 0), self.judge.tally(state.judge, pull)
        after = before.add(reward)  # whose compensated sum keeps the mean accurate in long runs
        if (squares := state.moments[arm].squares) is not None:
            squares += (reward - before.mean) * (reward - after.mean)
        moments = Moments(
            after.count.astype(jnp.float32), context.in_user_units(after.mean), squares
        )
        state = state._replace(
            judge=self.judge.absorb(context, state.judge, pull, reward),
            moments=state.moments.set(arm, moments),
        )
        return self._rescored(context, state, context.pulls + 1)

    def _rescored(self, context: Context, state: PolicyState, pulls: Array) -> PolicyState:
        """The state with the arm to pull next, after this many `pulls`."""
        count, mean, squares = state.moments.all()
        ends = context.in_user_units(context.low), context.in_user_units(context.high)
        arms = ArmStatistics(
            count=count,
            mean=mean,
            variance=count if squares is None else jnp.maximum(squares, 0) / jnp.maximum(count, 1),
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
        slots = state.slots.all()
        if self.deferred_work():
            keys = jnp.where(slots < context.n, keys, _ACCEPTED)
        best_score, best_slot = _leader(keys, slots)
        return state._replace(best_score=best_score, best_slot=best_slot)

    @property
    def _reads_variance(self) -> bool:
        place = ArmStatistics._fields.index("variance")
        return not isinstance(self.score, TracedFunction) or self.score.reads(place)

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
        return self._rescored(context, state._replace(judge=judge, slots=slots), context.pulls)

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
        return state.best_score == _NOT_A_NUMBER


@trials_last
def _leader(keys: Array, slots: Array) -> tuple[Array, Array]:
    """The highest of the [n] `keys`, and the lowest of the `slots` that have it.

    It takes one pass. In two, XLA could work out the scores twice, and round them differently.
    """

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return either((a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

    worst = _ACCEPTED, np.int32(2**31 - 1)
    return lax.reduce(tuple(jnp.broadcast_arrays(keys, slots)), worst, better, (0,))
