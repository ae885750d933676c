"""Pull the arm with the largest e-value, and accept by e-BH.

An arm's e-value is a weighted mean over bets λ > 0 of exp(N·(λ·(mean - threshold) - cost(λ))),
where the cost bounds the log moment-generating function of a null arm's reward less the threshold.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit import _checks
from jaxbandit._core.arrays import either
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit.protocol import Algorithm, Context, Discoveries, Pull

# The bets λσ, each best for an effect of that many σ. They run from 4 to 0.0005, closest together
# among strong effects. Their weights are a half-normal density of scale 2 times their spacing.
_STEPS = np.arange(16)
_EFFECTS = (4 * np.exp(-0.3 * _STEPS - 0.02 * _STEPS**2)).astype(np.float32)
_WEIGHTS = np.exp(-(_EFFECTS**2) / 8) * _EFFECTS * (0.3 + 0.04 * _STEPS)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()).astype(np.float32)
_EXP2_SERIES: Any = [math.log(2) ** k / math.factorial(k) for k in range(6, -1, -1)]

# At an end of the range a null's bets are free, so its e-value would stay at 1, level with the
# unpulled arms'. A higher cost keeps an e-value valid, and this share makes it fall.
_LEAST_COST = 1e-5


class _Candidate(NamedTuple):
    seen: Tally
    log_evalue: Any = np.float32(0)  # []
    accepted_at: Any = np.int32(0)  # [] or 0

    @property
    def arm(self) -> Array:
        return self.seen.arm


class _State(NamedTuple):
    arms: Table  # of candidates, ranked by e-value until they are accepted
    accepted: Array  # [] int32
    bar: Array  # [] the log e-value that the next acceptance needs
    costs: Array  # [bets], if all arms have one σ


@dataclasses.dataclass(frozen=True)
class _Search(Steps):
    lowers_the_bar: bool  # with each acceptance: e-BH, and not Bonferroni
    relies_on_sigma: bool
    relies_on_range: bool  # if there is one

    def select(self, context: Context, state: _State) -> Pull:
        return state.arms.pull(state.arms.best("evalue"))

    def absorb(self, context: Context, state: _State, pull: Pull, reward: Array) -> _State:
        before = state.arms[pull.tag]
        seen, frozen = before.seen.add(reward), before.accepted_at > 0  # as for a late answer
        after = either(frozen, before, _Candidate(seen, self._log_evalue(context, state, seen)))
        score = jnp.where(frozen, -jnp.inf, after.log_evalue)
        return state._replace(arms=state.arms.set(pull.tag, after, evalue=score))

    def owes(self, context: Context, state: _State) -> Array:
        return state.arms.best("evalue").score >= state.bar

    def settle(self, context: Context, state: _State) -> _State:
        """Accept the leader. That lowers the bar, which others may then clear."""
        slot, accepted = state.arms.best("evalue").slot, state.accepted + 1
        arms = state.arms.set(
            slot, state.arms[slot]._replace(accepted_at=context.pulls), evalue=-jnp.inf
        )
        return _State(arms, accepted, self._bar(context, accepted), state.costs)

    def report(self, context: Context, state: _State) -> Discoveries:
        _, log_evalue, accepted_at = state.arms.all()
        accepted_at, log_evalue = (
            state.arms.by_arm(context.n, x) for x in (accepted_at, log_evalue)
        )
        return Discoveries(accepted_at, state.accepted == context.n, log_evalue)

    def init(self, context: Context, key: Array) -> _State:
        arms = Table.shuffled(context, key, context.n, lambda arm: _Candidate(Tally(arm)), evalue=0)
        none, costs = jnp.int32(0), self._costs(context, self._sigma(context, jnp.int32(0)))
        return _State(arms, none, self._bar(context, none), costs)

    def withhold(self, context: Context, state: _State, pull: Pull) -> _State:
        return state._replace(arms=state.arms.without(pull.tag))

    def _bar(self, context: Context, accepted: Array) -> Array:
        bonferroni = math.log(context.n) - jnp.log(context.params["delta"])
        return bonferroni - self.lowers_the_bar * jnp.log((accepted + 1).astype(jnp.float32))

    def _log_evalue(self, context: Context, state: _State, seen: Tally) -> Array:
        sigma = self._sigma(context, seen.arm)
        costs = state.costs if context.sigma.ndim == 0 else self._costs(context, sigma)
        count = seen.count.astype(jnp.float32)
        excess = (seen.total - count * context.params["threshold"]) * (1 / sigma)
        terms = _EFFECTS * excess + (_LOG_WEIGHTS - count * costs)
        top = _pairwise(lambda a, b: jnp.where(a > b, a, b), terms)
        return top + jnp.log(_pairwise(jnp.add, _exp(terms - top)))

    def _sigma(self, context: Context, arm: Array) -> Array:
        if not self.relies_on_sigma:
            return (context.high - context.low) / 2
        return context.sigma_of(arm)

    def _costs(self, context: Context, sigma: Array) -> Array:
        """[bets] the sub-Gaussian cost or, if it is less, that of rewards at the range's ends."""
        normal = jnp.asarray(_EFFECTS**2 / 2)
        if not (self.relies_on_range and context.bounded):
            return normal
        span = context.high - context.low
        rate = jnp.clip((context.params["threshold"] - context.low) / span, 1e-20, 1)
        tilts = _EFFECTS * (span / sigma)
        return jnp.clip(
            jnp.log1p(rate * jnp.expm1(tilts)) - rate * tilts, _LEAST_COST * normal, normal
        )


def _exp(x: Array) -> Array:
    """e^x for x ≤ 0, to float32 precision. Unlike `jnp.exp`, a CPU kernel takes it 8 at a time."""
    twos = jnp.maximum(x, -80) * math.log2(math.e)
    whole = jnp.floor(twos + 0.5)
    rest = twos - whole
    odd, even = (
        functools.reduce(lambda total, term: total * rest**2 + term, terms)
        for terms in (_EXP2_SERIES[1::2], _EXP2_SERIES[::2])
    )
    series = even + rest * odd  # two short chains, which overlap
    return series * lax.bitcast_convert_type((whole.astype(jnp.int32) + 127) << 23, jnp.float32)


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
    control = _checks.choice("control", control, ("fdr", "fwer"))
    evalue = _checks.choice("evalue", evalue, ("auto", "normal", "bernoulli"))
    search = _Search(control == "fdr", evalue != "bernoulli", evalue != "normal")
    promise = {
        "fdr": "At any stopping time the false discovery rate",
        "fwer": "The probability of ever making a false discovery",
    }
    return search.algorithm(
        "discovery.evalue_search",
        params={"threshold": _checks.number("threshold", threshold), "delta": delta},
        options={"control": control, "evalue": evalue, "below": _checks.flag("below", below)},
        guarantee=f"{promise[control]} is at most {delta:g}.",
        needs_range=evalue == "bernoulli",
    )
