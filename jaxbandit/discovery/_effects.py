"""A prior on the arms' effects that is learnt during a screen, and the scores that it gives.

An arm's *effect* is its mean's distance past the threshold, in units of the noise's scale. The
prior gives a share to each of 16 effects. It only decides whom to pull, so it need not be right.

Arrays have the 16 effects as their first axis, and may have arms as their second.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import put, take
from jaxbandit.discovery._logs import exp, higher, pairwise

GRID = np.array(
    [-3, -1.5, -0.7, -0.25, 0, 0.005, 0.015, 0.04, 0.1, 0.2, 0.35, 0.55, 0.85, 1.3, 2, 3.5],
    np.float32,
)
"""The effects. The smallest are for few arms with very many pulls each, such as clicks."""
_IS_HIT = GRID > 0
# Before any fit a tenth of the arms are hits, of which the strong ones are the rarest.
_HITS = _IS_HIT / (1 + GRID**2)
_FIRST_SHARES = np.select([GRID < 0, GRID == 0], [0.015, 0.84], 0.1 * _HITS / _HITS.sum())
_FIRST_SHARES = _FIRST_SHARES.astype(np.float32)
_FIRST_WEIGHT = 50  # arms, as which the first shares count in every fit
_EM_STEPS = 12
_LEAST_WEALTH = 0.1  # so a hit that a pilot misses needs at most ten times the evidence
_DECISIVE = 35.0  # logs are clipped to this, which spares a pull the search for the largest


class Signal(NamedTuple):
    """What some rewards of an arm say about its effect. Signals add up."""

    excess: tuple[Any, ...]  # [...] for each side that is sought: past the threshold, in scales
    count: Any  # [...] float32, in rewards with a variance of one scale

    @classmethod
    def none(cls, sides: int) -> Signal:
        return cls((np.float32(0),) * sides, np.float32(0))

    def plus(self, other: Signal) -> Signal:
        sums = (own + more for own, more in zip(self.excess, other.excess, strict=True))
        return Signal(tuple(sums), self.count + other.count)


class EffectPrior(NamedTuple):
    """How common each effect is, and how its rewards differ from those of an arm at the threshold.

    An effect d multiplies a signal's likelihood by exp(d · excess - count · cost). For normal noise
    the cost is d²/2, which is also the *rate* at which pulls of such an arm add to its log e-value.
    """

    log_shares: Array  # [16]
    costs: tuple[Array, ...]  # [16] for each side
    rates: Array  # [16] 0 for an effect that is no hit

    @classmethod
    def first(cls, costs: list[Array]) -> EffectPrior:
        rates = jnp.where(_IS_HIT, sum(costs) / len(costs), 0)
        return cls(jnp.log(_FIRST_SHARES), tuple(costs), rates)

    def score(self, signal: Signal) -> Array:
        """[...] the log of the rate at which a pull is expected to add evidence."""
        return self._log_gain(signal, over=np.ones(len(GRID), np.float32))

    def log_odds(self, signal: Signal) -> Array:
        """[...] the log odds of a hit, with each effect counted by its rate."""
        return self._log_gain(signal, over=(~_IS_HIT).astype(np.float32))

    def starting_wealth(self, pilot: Signal) -> Array:
        """[arms] weights that average 1, and are highest for the arms that a `pilot` shows as hits.

        An effect counts as a hit so far as a pilot of this size can tell it from none. An arm that
        the pilot lacks has a weight of 1.
        """
        is_known, logs = pilot.count > 0, self._log_likelihoods(pilot)
        visible = jnp.minimum(self.rates * pilot.count.mean(where=is_known), 1)
        posterior = jax.nn.softmax(logs + self.log_shares[:, None], axis=0)
        chances = (visible[:, None] * posterior).sum(axis=0) + 1e-30
        shares = chances / chances.mean(where=is_known)
        return jnp.where(is_known, _LEAST_WEALTH + (1 - _LEAST_WEALTH) * shares, 1)

    def fitted(self, signals: Signal, blocks: Array) -> EffectPrior:
        """The prior that fits some arms, by steps of expectation-maximisation from this one.

        `signals` are [blocks, arms in a block], and those after the first `blocks` are not read.
        Sampling that depends on earlier rewards leaves an arm's likelihood as it is.
        """

        def likelihoods_of(block: Array, known: Array) -> Array:
            signal = jax.tree.map(lambda x: take(x, block), signals)
            logs = self._log_likelihoods(signal)
            relative = exp(logs - pairwise(higher, logs))
            return put(known, block, jnp.where(signal.count > 0, relative, 0))

        size, width = signals.count.shape
        blank = jnp.zeros((size, len(GRID), width), jnp.float32)
        likelihoods = lax.fori_loop(np.int32(0), blocks, likelihoods_of, blank)

        def step(_: Array, shares: Array) -> Array:
            def add_posteriors(block: Array, sums: Array) -> Array:
                joint = shares[:, None] * take(likelihoods, block)
                return sums + joint * (1 / (pairwise(jnp.add, joint) + 1e-30))

            sums = lax.fori_loop(np.int32(0), blocks, add_posteriors, blank[0])
            arms = sums.sum(axis=1) + _FIRST_WEIGHT * _FIRST_SHARES
            return arms / arms.sum()

        shares = lax.fori_loop(np.int32(0), np.int32(_EM_STEPS), step, jnp.exp(self.log_shares))
        return self._replace(log_shares=jnp.log(shares))

    def _log_gain(self, signal: Signal, over: Any) -> Array:
        """The posterior's sum of rates, over its sum of [16] other weights."""
        logs = self._log_likelihoods(signal)
        posterior = exp(jnp.clip(logs + _along(self.log_shares, logs), -_DECISIVE, _DECISIVE))
        gain, whole = ((posterior * _along(x, logs)).sum(axis=0) for x in (self.rates, over))
        return jnp.log(gain / whole)

    def _log_likelihoods(self, signal: Signal) -> Array:
        """[16, ...] against an effect of 0."""
        shape = (len(GRID), *[1] * jnp.ndim(signal.count))
        logs, *other = (
            GRID.reshape(shape) * excess - costs.reshape(shape) * signal.count
            for excess, costs in zip(signal.excess, self.costs, strict=True)
        )
        if not other:
            return logs
        # A hit is as likely on either side. A miss has to fall short on the side that is nearer.
        either = higher(logs, *other) + jnp.log1p(exp(-jnp.abs(logs - other[0]))) - math.log(2)
        return jnp.where(_along(_IS_HIT, logs), either, jnp.minimum(logs, *other))


def each_block(of: Callable[[Signal], Array], signals: Signal, blocks: Array) -> Array:
    """A function `of` [blocks, arms in a block] `signals`. Only the first `blocks` have any."""
    fresh = of(Signal.none(len(signals.excess)))

    def one(block: Array, values: Array) -> Array:
        signal = jax.tree.map(lambda x: take(x, block), signals)
        # Vector lanes round differently, and arms without a signal must tie exactly.
        return put(values, block, jnp.where(signal.count > 0, of(signal), fresh))

    return lax.fori_loop(np.int32(0), blocks, one, jnp.full_like(signals.count, fresh))


def _along(values: Any, like: Array) -> Any:
    """[16] `values`, shaped to broadcast along the first axis of `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
