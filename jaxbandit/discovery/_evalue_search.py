"""Pull the arm with the largest e-value, and accept by e-BH.

An arm's e-value is a weighted mean over bets λ > 0 of exp(N·(λ·(mean - threshold) - cost(λ))),
where the cost bounds the log moment-generating function of a null arm's reward less the threshold.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit import _checks
from jaxbandit._core import tally
from jaxbandit._core.rows import put, take
from jaxbandit.discovery import _queue
from jaxbandit.protocol import Algorithm, Context, Discoveries, Pull, repeat_while

# The bets λσ, each best for an effect of that many σ. They run from 4 to 0.0005, closest together
# among strong effects. Their weights are a half-normal density of scale 2 times their spacing.
_STEPS = np.arange(16)
_EFFECTS = (4 * np.exp(-0.3 * _STEPS - 0.02 * _STEPS**2)).astype(np.float32)
_WEIGHTS = np.exp(-(_EFFECTS**2) / 8) * _EFFECTS * (0.3 + 0.04 * _STEPS)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()).astype(np.float32)


class _State(NamedTuple):
    queue: _queue.Queue  # scored by log e-value
    tallies: Array  # [n, 3] by slot
    verdicts: Array  # [n, 2] int32 by slot: the pull of acceptance or 0, and the log e-value's bits
    accepted: Array  # [] int32
    costs: Array  # [bets], if all arms have one σ


@dataclasses.dataclass(frozen=True)
class _Search:
    control: str
    evalue: str

    def init(self, context: Context, key: Array) -> _State:
        return _State(
            _queue.start(context, key, 0.0),
            tally.empty(context.n),
            jnp.zeros((context.n, 2), jnp.int32),
            jnp.int32(0),
            self._costs(context, self._sigma(context, jnp.int32(0))),
        )

    def observe(self, context: Context, state: _State, pull: Pull, reward: Array) -> _State:
        tallies = tally.add(state.tallies, pull.tag, reward)
        count, mean = tally.read(tallies, pull.tag)
        sigma = self._sigma(context, pull.arm)
        costs = state.costs if context.sigma.ndim == 0 else self._costs(context, sigma)
        gap = (mean - context.params["threshold"]) / sigma
        terms = _LOG_WEIGHTS + count.astype(jnp.float32) * (_EFFECTS * gap - costs)
        top = _pairwise(jnp.maximum, terms)
        log_evalue = top + jnp.log(_pairwise(jnp.add, jnp.exp(terms - top)))
        state = self._judge(context, state._replace(tallies=tallies), pull.tag, log_evalue)
        if self.control == "fwer":
            return state
        return repeat_while(  # an acceptance lowers the bar, which others may then clear
            lambda state: state.queue.score >= self._bar(context, state),
            lambda state: self._judge(context, state, state.queue.slot, state.queue.score),
            state,
        )

    def report(self, context: Context, state: _State) -> Discoveries:
        verdicts = state.queue.by_arm(state.verdicts)
        log_evalue = lax.bitcast_convert_type(verdicts[:, 1], jnp.float32)
        return Discoveries(verdicts[:, 0], state.accepted == context.n, log_evalue)

    def _judge(self, context: Context, state: _State, slot: Array, log_evalue: Array) -> _State:
        """Record an arm's e-value and accept it if that clears the bar, unless it is accepted."""
        passes = log_evalue >= self._bar(context, state)
        bits = lax.bitcast_convert_type(log_evalue, jnp.int32)
        verdict = jnp.stack([jnp.where(passes, context.pulls + 1, 0), bits])
        earlier = take(state.verdicts, slot)
        verdicts = put(state.verdicts, slot, jnp.where(earlier[0] > 0, earlier, verdict))
        accepted_at = take(verdicts, slot)[0]  # reading `earlier` again would copy the table
        return state._replace(
            queue=state.queue.rescore(slot, jnp.where(accepted_at > 0, -jnp.inf, log_evalue)),
            verdicts=verdicts,
            accepted=state.accepted + (passes & (accepted_at == context.pulls + 1)),
        )

    def _bar(self, context: Context, state: _State) -> Array:
        bonferroni = math.log(context.n) - jnp.log(context.params["delta"])
        if self.control == "fwer":
            return bonferroni
        return bonferroni - jnp.log((state.accepted + 1).astype(jnp.float32))

    def _sigma(self, context: Context, arm: Array) -> Array:
        if self.evalue == "bernoulli":
            return (context.high - context.low) / 2
        return context.sigma_of(arm)

    def _costs(self, context: Context, sigma: Array) -> Array:
        """[bets] the sub-Gaussian cost or, if it is less, that of rewards at the range's ends."""
        normal = jnp.asarray(_EFFECTS**2 / 2)
        if self.evalue == "normal" or not context.bounded:
            return normal
        span = context.high - context.low
        rate = jnp.clip((context.params["threshold"] - context.low) / span, 1e-20, 1)
        tilts = _EFFECTS * (span / sigma)
        return jnp.clip(jnp.log1p(rate * jnp.expm1(tilts)) - rate * tilts, 0, normal)


def _pairwise(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """Reduce by halves, whose steps overlap, where XLA would take one term after another."""
    while len(terms) > 1:
        terms = combine(*jnp.split(terms, 2))
    return terms[0]


def evalue_search(
    threshold: float,
    *,
    delta: float = 0.05,
    control: str = "fdr",
    evalue: str = "auto",
    below: bool = False,
) -> Algorithm:
    """Pull the unaccepted arm with the largest e-value against the threshold.

    An arm starts at e = 1, so the search leaves one that disappoints for a fresh one. With K arms
    accepted, the next needs e ≥ n / (δ(K + 1)). Its e-value is then frozen, and reported.

    Args:
        threshold: Arms are sought whose means exceed it.
        delta: The error level δ.
        control: "fdr", or "fwer", which keeps the bar at n / δ.
        evalue: "normal" relies on σ alone. "bernoulli" relies on the rewards' range alone, and is
            far stronger for rare events. "auto" relies on σ and, if it is known, on the range.
        below: Seek means below the threshold instead.

    >>> evalue_search(0.0).guarantee
    'At any stopping time the false discovery rate is at most 0.05.'
    """
    delta = _checks.probability("delta", delta)
    search = _Search(
        _checks.choice("control", control, ("fdr", "fwer")),
        _checks.choice("evalue", evalue, ("auto", "normal", "bernoulli")),
    )
    promise = {
        "fdr": "At any stopping time the false discovery rate",
        "fwer": "The probability of ever making a false discovery",
    }
    return Algorithm(
        name="discovery.evalue_search",
        goal="discovery",
        init=search.init,
        select=_queue.select,
        observe=search.observe,
        report=search.report,
        withhold=_queue.withhold,
        params={"threshold": _checks.number("threshold", threshold), "delta": delta},
        options={**dataclasses.asdict(search), "below": _checks.flag("below", below)},
        guarantee=f"{promise[control]} is at most {delta:g}.",
        needs_range=evalue == "bernoulli",
    )
