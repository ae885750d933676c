"""An arm in `paired` or `certify`, and their model where no order of items is shared."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit.good_arm import _prior
from jaxbandit.good_arm._empirical_bayes import _HEADROOM, _LEVEL_PER_LOG_PULL
from jaxbandit.protocol import Context


class Standing(NamedTuple):
    seen: Tally
    reach: Any = np.int32(0)  # [...] one past its last place in its order of items
    upper: Any = None  # [...] the least that its upper bound has been, if one is kept

    @property
    def arm(self) -> Array:
        return self.seen.arm


class LearntPrior(NamedTuple):
    """The model of `empirical_bayes`, with the methods of `ItemEffects`."""

    prior: _prior.Prior
    evidence: _prior.Evidence
    level: Array  # [] of the indices

    @property
    def overall(self) -> float:
        """What `scores` leaves out of a mean."""
        return 0.0

    @classmethod
    def start(cls, context: Context) -> LearntPrior:
        return cls(*_prior.start(context), jnp.float32(1))

    @staticmethod
    def lasts(pulls: Array) -> Array:
        return pulls

    def learn(self, context: Context, before: Standing, reward: Array) -> LearntPrior:
        seen, weight = before.seen, _prior.precision(context, self.prior, before.arm)
        count = weight * seen.count.astype(jnp.float32)
        evidence = _prior.weigh(self.evidence, self.prior, count, seen.mean, reward, weight)
        return self._replace(evidence=evidence)

    def scores(self, context: Context, arm: Standing) -> tuple[Array, Array]:
        count, mean = self._count(context, arm), arm.seen.mean
        index = _prior.optimism(context, self.prior, count, mean, self.level)
        return _prior.posterior_mean(self.prior, count, mean), index

    def refit(self, context: Context, arms: Table) -> LearntPrior:
        prior, evidence = _prior.refit(context, self.prior, self.evidence)
        growth = _LEVEL_PER_LOG_PULL * jnp.log(context.pulls.astype(jnp.float32) + 2)
        leader = arms[arms.best("mean").slot]
        best = _prior.posterior_mean(prior, self._count(context, leader), leader.seen.mean)
        prior = _prior.covering(context, prior, best, growth / _HEADROOM)
        return LearntPrior(prior, evidence, context.params["exploration"] ** 2 * growth)

    def _count(self, context: Context, arm: Standing) -> Array:
        """How many independent pulls of the noisiest arm would tell as much."""
        count = arm.seen.count.astype(jnp.float32)
        if context.items:
            count *= context.items / jnp.maximum(context.items - count, 1e-9)
        return count * _prior.precision(context, self.prior, arm.arm)
