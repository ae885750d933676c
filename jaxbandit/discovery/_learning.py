"""Steering `evalue_search` by a prior that it learns, and starting it from a pilot."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit._core.arrays import either, take
from jaxbandit._core.capabilities import Capabilities, HeadStart, Work
from jaxbandit._core.steps import FOREVER
from jaxbandit._core.table import Table
from jaxbandit.discovery._effects import EffectPrior, Signal, each_block
from jaxbandit.discovery._evalue_steps import EvalueArm, EvalueSearch, EvalueState, Outlook
from jaxbandit.protocol import Context, Pull

_FIRST_FIT = 128  # the pull at which the prior is first fitted; then at 256, 512 and so on
_FITTED_ARMS = 1024  # at most. They are a random sample, so that a fit's cost does not grow with n


@dataclasses.dataclass(frozen=True)
class LearningSearch(EvalueSearch):
    """Steered by a learnt prior: it pulls the arm that is expected to add evidence fastest."""

    insurance = 5.0

    @property
    def capabilities(self) -> Capabilities:
        refit = Work(self.is_stale, self.refresh)
        return super().capabilities._replace(refresh=refit, head_start=self.with_head_start)

    def select(self, context: Context, state: EvalueState) -> Pull:
        return state.arms.pull(state.arms.best("score"))

    def absorb(self, context: Context, state: EvalueState, pull: Pull, reward: Any) -> EvalueState:
        evalue, before = self._evalue(context), state.arms[pull.tag]
        common, evidence = evalue.add(context, state.common, before.evidence, reward)
        signal = before.signal.plus(evalue.signal(context, state.common, before.arm, reward))
        after = self._judged(context, common, evidence)._replace(signal=signal)
        if (wealth := before.log_wealth) is not None:
            after = after._replace(log_evalue=after.log_evalue + wealth, log_wealth=wealth)
        after = either(before.accepted_at > 0, before, after)  # as for a late answer
        arms = state.arms.set(pull.tag, after, **_ranks(after, state.prior.score(signal)))
        return state._replace(
            arms=arms, common=common, reach=jnp.maximum(state.reach, pull.tag + 1)
        )

    def is_stale(self, context: Context, state: EvalueState) -> Array:
        return context.pulls >= state.next_fit

    def refresh(self, context: Context, state: EvalueState) -> EvalueState:
        """Fit the prior again, and score every arm afresh."""
        arms = state.arms.all()
        signals, blocks = _in_blocks(state, arms.signal)
        most = _FITTED_ARMS // signals.count.shape[1]
        sample = jax.tree.map(lambda x: x[:most], signals)
        prior = state.prior.fitted(sample, jnp.minimum(blocks, most))
        doublings = 32 - lax.clz(context.pulls)
        next_fit = jnp.where(doublings < 31, jnp.int32(1) << doublings, FOREVER)
        return _rescored(state._replace(prior=prior, next_fit=next_fit), arms)

    def init(self, context: Context, key: Array) -> EvalueState:
        prior = EffectPrior.first(self._evalue(context).signal_costs(context))
        none = Signal.none(len(self.evalue.signs))
        state = self._unpulled(context, key, {"score": prior.score(none)}, signal=none)
        return state._replace(prior=prior, next_fit=jnp.int32(_FIRST_FIT), reach=jnp.int32(0))

    def with_head_start(
        self, context: Context, state: EvalueState, pilot: HeadStart
    ) -> EvalueState:
        """The pilot is each arm's first signal, and sets the wealth that its e-value starts at."""
        arms = state.arms.all()
        signal = Signal(tuple(take(x, arms.arm) for x in pilot.excess), take(pilot.count, arms.arm))
        prior = state.prior.fitted(jax.tree.map(lambda x: x[None], signal), jnp.int32(1))
        wealth = jnp.log(prior.starting_wealth(signal))
        arms = arms._replace(signal=signal, log_evalue=arms.log_evalue + wealth, log_wealth=wealth)
        table = Table.of(context, state.arms.plan, arms, evalue=0, score=0)
        state = state._replace(arms=table, prior=prior, reach=jnp.int32(context.n))
        return _rescored(state, arms)

    def _outlook(self, context: Context, state: EvalueState, arms: EvalueArm) -> Outlook:
        signal, none = arms.signal, Signal.none(len(self.evalue.signs))
        odds = each_block(state.prior.log_odds, *_in_blocks(state, signal)).ravel()[: context.n]
        odds -= state.prior.log_odds(none)
        excess = functools.reduce(jnp.maximum, signal.excess)
        return Outlook(jnp.where(signal.count > 0, odds, 0), excess, signal.count)


def _rescored(state: EvalueState, arms: EvalueArm) -> EvalueState:
    """The state with its [slots] `arms` ranked under its prior."""
    scores = each_block(state.prior.score, *_in_blocks(state, arms.signal)).ravel()
    return state._replace(arms=state.arms.rescored(**_ranks(arms, scores[: len(arms.arm)])))


def _in_blocks(state: EvalueState, signals: Signal) -> tuple[Signal, Array]:
    """The [slots] `signals` as [blocks, arms in a block], and how many blocks have any.

    Fresh arms are tried in the order of their slots, so a pass over the signals can end early.
    """
    layout, n = state.arms.layout, len(signals.count)
    width = min(layout.stride, n)
    blocks = -layout.least_of_all(-state.reach // width)  # rounded up, and the most of any trial
    return jax.tree.map(lambda x: jnp.pad(x, (0, -n % width)).reshape(-1, width), signals), blocks


def _ranks(arm: EvalueArm, score: Array) -> dict[str, Array]:
    """By what an arm is ranked for acceptance, and for the next pull."""
    evalue = arm.log_evalue
    if arm.log_wealth is not None:  # Whatever its wealth, an arm's own rewards must speak for it.
        evalue = jnp.where(evalue > arm.log_wealth, evalue, jnp.minimum(evalue, 0))
    ranks = {"evalue": evalue, "score": score}
    return {name: jnp.where(arm.is_open, rank, -jnp.inf) for name, rank in ranks.items()}
