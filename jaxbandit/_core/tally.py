"""The count and the sum of an arm's rewards."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.confidence import Samples
from jaxbandit.protocol import Context


class CompensatedSum(NamedTuple):
    """A float32 sum that stays accurate over many terms, by Kahan's method."""

    total: Any = np.float32(0)  # [...]
    error: Any = np.float32(0)  # [...] of its rounding

    def add(self, value: Array) -> CompensatedSum:
        term = value - self.error
        total = self.total + term
        return CompensatedSum(total, (total - self.total) - term)


class Tally(NamedTuple):
    arm: Array  # [...] int32
    count: Array = np.int32(0)  # type: ignore[assignment]  # [...]
    total: Array = np.float32(0)  # type: ignore[assignment]  # [...] of the rewards
    error: Array = np.float32(0)  # type: ignore[assignment]  # [...] the rounding error of that sum

    @property
    def pulled(self) -> Array:
        return self.count > 0

    @property
    def mean(self) -> Array:
        """0 before the first pull."""
        return self.total / jnp.maximum(self.count, 1).astype(jnp.float32)

    @property
    def least_pulled_score(self) -> Array:
        """A score that is highest for the arm with the fewest pulls.

        It is not -count, since float32 cannot tell counts past 2²⁴ apart. Positive floats are
        ordered as their bits are, so the count is used as the bits, kept between the least normal
        float and infinity.
        """
        bits = jnp.minimum(self.count, 0x7E000000) + 0x00800000
        return -lax.bitcast_convert_type(bits, jnp.float32)

    def add(self, reward: Array) -> Tally:
        return Tally(self.arm, self.count + 1, *CompensatedSum(self.total, self.error).add(reward))

    def samples(self, context: Context) -> Samples:
        """The arm as a confidence bound sees it. The caller masks the result for unpulled arms."""
        sigma = context.sigma_of(self.arm)
        return Samples(jnp.maximum(self.count, 1), self.mean, sigma, context.low, context.high)
