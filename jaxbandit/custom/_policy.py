"""The steps of a `policy`: a user's function scores all the arms, and the highest is pulled.

One of the package's own algorithms, the *judge*, takes the same pulls and does the recommending or
the accepting. With brackets it also says whose turn it is, and the best score within that bracket
wins. The judge keeps its arms in a random order of slots, which breaks the policy's ties.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core import threefry
from jaxbandit._core.arrays import either, key_of, pick
from jaxbandit._core.brackets import BracketPlan
from jaxbandit._core.capabilities import (
    BracketAccess,
    Capabilities,
    Index,
    Judging,
    UsersIndex,
    Work,
)
from jaxbandit._core.index import ArmStatistics
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.layouts.dense import trials_last
from jaxbandit._core.records import Records
from jaxbandit._core.steps import Steps
from jaxbandit._core.tally import CompensatedSum
from jaxbandit.engine.user_code import TracedFunction
from jaxbandit.protocol import Context, Pull

# Scores are compared by `key_of`, which leaves room for these above and below every number.
_NOT_A_NUMBER = np.int32(2**31 - 1)  # leads, so that it is noticed
_UNPULLED = np.int32(2**31 - 2)
_OUT = np.int32(-(2**31))  # of the running
_NO_SLOT = np.int32(2**31 - 1)


class Moments(NamedTuple):
    count: Array  # type: ignore[assignment]  # [...] float32
    mean: Array  # [...] in the user's units, or 0 before the first pull
    squares: Any  # [...] a `CompensatedSum` of squared deviations from it; None if none is read


class PolicyState(NamedTuple):
    """S is the number of sets of samples: one, or one for each bracket if they share none."""

    judge: Any  # the state of the algorithm that recommends or accepts
    moments: Records  # [S · n] by arm
    slots: Records  # [n] each arm's slots in the judge's table; `_NO_SLOT` once it is accepted
    scores: Records | None  # [S · n] the `key_of` each, where brackets make `select` look again
    best_score: Array  # [] the highest of those keys
    best_slot: Array  # [] and the lowest slot that has it, if there is one bracket
    key: threefry.Key


@dataclasses.dataclass(frozen=True)
class Policy(Steps):
    judge: Steps
    score: Index
    pulls_each_once: bool
    has_brackets: bool

    @property
    def capabilities(self) -> Capabilities:
        """Those of the judge, on its part of the state."""
        own = self.judge.capabilities
        assert own.brackets is not None
        plan, schedule, members, bracket_of = own.brackets
        return Capabilities(
            pending=own.pending and _of_judge(own.pending)._replace(do=self._accept_one),
            refresh=own.refresh and _of_judge(own.refresh),
            sizing=own.sizing,
            index=UsersIndex(
                function=self.score,
                replaced=lambda score: dataclasses.replace(self, score=score),
                gave_nan=lambda state: state.best_score == _NOT_A_NUMBER,
            ),
            scores_all_arms=True,
            brackets=BracketAccess(
                plan=plan,
                schedule=lambda state: schedule(state.judge),
                members=lambda context, state: members(context, state.judge),
                bracket_of=lambda state, pull: bracket_of(state.judge, pull),
            ),
        )

    def init(self, context: Context, key: Array) -> PolicyState:
        judge, layout, zero = self.judge.init(context, key), layout_of(context), jnp.float32(0)
        size = _sample_sets(judge.arms.plan) * context.n
        squares = CompensatedSum(zero, zero) if self._reads_variance else None
        slots = [jnp.where(x < 0, _NO_SLOT, x) for x in judge.arms.slots_by_arm(context.n)]
        state = PolicyState(
            judge=judge,
            moments=Records.of(layout, size, Moments(zero, zero, squares)),
            slots=Records.of(layout, context.n, slots),
            scores=Records.of(layout, size, jnp.int32(0)) if self.has_brackets else None,
            best_score=jnp.int32(0),
            best_slot=jnp.int32(0),
            # The judge's shuffles take the numbers of its brackets: 0, or up to 31.
            key=threefry.fold_in(threefry.from_jax(key), 32 if self.has_brackets else 1),
        )
        return self._rescored(context, state, context.pulls)

    def select(self, context: Context, state: PolicyState) -> Pull:
        """The arm with the highest score, in the bracket whose turn it is."""
        plan, slot = state.judge.arms.plan, state.best_slot
        if state.scores is not None:
            turn, slots = self._judging.turn(context, state.judge), state.slots.all()
            scores, (first, bits) = state.scores.all().reshape(-1, context.n), plan.segment(turn)
            slots = slots[0] if plan.nested else pick(slots, turn)
            is_held = (slots - first) >> bits == 0
            _, slot = _leader(jnp.where(is_held, pick(scores, turn), _OUT), slots)
        return self._judging.request(context, state.judge, jnp.minimum(slot, plan.slots - 1))

    def absorb(
        self, context: Context, state: PolicyState, pull: Pull, reward: Array
    ) -> PolicyState:
        row, before = jnp.maximum(pull.arm, 0), self._judging.tally(state.judge, pull)
        if _sample_sets(state.judge.arms.plan) > 1:
            assert self.capabilities.brackets is not None
            row += context.n * self.capabilities.brackets.bracket_of(state, pull)
        after = before.add(reward)  # whose compensated sum keeps the mean accurate in long runs
        if (squares := state.moments[row].squares) is not None:
            squares = squares.add((reward - before.mean) * (reward - after.mean))
        moments = Moments(
            after.count.astype(jnp.float32), context.in_user_units(after.mean), squares
        )
        state = state._replace(
            judge=self.judge.absorb(context, state.judge, pull, reward),
            moments=state.moments.set(row, moments),
        )
        return self._rescored(context, state, context.pulls + 1)

    def report(self, context: Context, state: PolicyState) -> Any:
        return self.judge.report(context, state.judge)

    def _accept_one(self, context: Context, state: PolicyState) -> PolicyState:
        """Let the judge accept an arm, which is then pulled no more."""
        pending = self.judge.capabilities.pending
        assert pending is not None
        judge = pending.do(context, state.judge)
        is_accepted = self.judge.report(context, judge).accepted_at > 0
        slots = state.slots.replaced(
            [jnp.where(is_accepted, _NO_SLOT, x) for x in state.slots.all()]
        )
        return self._rescored(context, state._replace(judge=judge, slots=slots), context.pulls)

    def _rescored(self, context: Context, state: PolicyState, pulls: Array) -> PolicyState:
        """The state with the scores for the next pull, after this many `pulls`."""
        key, moments = threefry.to_jax(threefry.fold_in(state.key, pulls)), state.moments.all()
        if _sample_sets(state.judge.arms.plan) == 1:
            scores = self._scores(context, moments, pulls, key)
        else:
            each_set = jax.tree.map(lambda x: x.reshape(-1, context.n), moments)
            scores = jax.vmap(lambda x: self._scores(context, x, pulls, key))(each_set).ravel()
        if state.scores is not None:
            if self.pulls_each_once:  # Until an arm has been pulled, its score may well be NaN.
                scores = jnp.where(moments.count == 0, _UNPULLED, scores)
            return state._replace(scores=state.scores.replaced(scores), best_score=scores.max())
        (slots,) = state.slots.all()
        if self.pulls_each_once:  # Until all have been pulled, any score may be NaN.
            scores = jnp.where(pulls < context.n, jnp.int32(moments.count == 0), scores)
        if self.judge.goal.tests_arms:
            scores = jnp.where(slots == _NO_SLOT, _OUT, scores)
        best_score, best_slot = _leader(scores, slots)
        return state._replace(best_score=best_score, best_slot=best_slot)

    def _scores(self, context: Context, moments: Moments, pulls: Array, key: Array) -> Array:
        """[n] the `key_of` what the user's function gives for one set of samples."""
        count, mean, squares = moments
        ends = context.in_user_units(context.low), context.in_user_units(context.high)
        arms = ArmStatistics(
            count=count,
            mean=mean,
            variance=jnp.maximum(squares.total, 0) / jnp.maximum(count, 1) if squares else count,
            sigma=jnp.broadcast_to(context.sigma, context.n),
            low=jnp.minimum(*ends),
            high=jnp.maximum(*ends),
            pulls=pulls.astype(jnp.float32),
            key=key,
        )
        params = dict(context.params)
        if "threshold" in params:
            params["threshold"] = context.in_user_units(params["threshold"])
        scores = jnp.asarray(self.score(arms, params), jnp.float32)
        return jnp.where(jnp.isnan(scores), _NOT_A_NUMBER, key_of(scores))

    @property
    def _judging(self) -> Judging:
        judging = self.judge.capabilities.judging
        assert judging is not None
        return judging

    @property
    def _reads_variance(self) -> bool:
        place = ArmStatistics._fields.index("variance")
        return not isinstance(self.score, TracedFunction) or self.score.reads(place)


def _sample_sets(plan: BracketPlan) -> int:
    return 1 if plan.shared else plan.count


def _of_judge(work: Work) -> Work:
    """The judge's work, as work on the whole state."""
    return Work(
        lambda context, state: work.is_needed(context, state.judge),
        lambda context, state: state._replace(judge=work.do(context, state.judge)),
    )


@trials_last
def _leader(keys: Array, slots: Array) -> tuple[Array, Array]:
    """The highest of the [n] `keys`, and the lowest of the `slots` that have it.

    It takes one pass. In two, XLA could work out the scores twice, and round them differently.
    """

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return either((a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

    return lax.reduce(tuple(jnp.broadcast_arrays(keys, slots)), (_OUT, _NO_SLOT), better, (0,))
