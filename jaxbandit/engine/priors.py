"""Each trial's own means, for arms that come from a prior.

They are drawn by a program of their own, so that the loop over pulls holds no user's code.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbandit._core import threefry
from jaxbandit.arms import Arms
from jaxbandit.engine.user_code import TracedFunction, traced_prior

_MEANS_AT_ONCE, _TRIALS_AT_ONCE = 2**16, 1024


@dataclasses.dataclass(frozen=True)
class OnHost:
    """A prior that NumPy draws, in float64 and with nothing to compile. It has no checkpoints."""

    of_trial: Callable[[int], NDArray[np.float64]]  # the [n] means of a trial, the same each time

    def __call__(self, key: Array) -> Array:
        raise TypeError("these means are drawn outside JAX")


class PriorDraws:
    """Each trial's means, drawn for a block of trials at a time.

    A trial always has the same place in its block. Vector lanes may round differently, and this
    keeps its means the same whatever the batch size.
    """

    def __init__(self, arms: Arms, seed: int) -> None:
        assert arms.prior is not None
        self._arms = arms
        if isinstance(prior := arms.prior, OnHost):
            self.dtype, self._width = "f8", 1
            self._draw = lambda first: prior.of_trial(first)[None]
        else:
            self.traced = traced_prior(prior, arms.n)
            self.dtype = "f8" if self.traced.jaxpr.out_avals[0].dtype == np.float64 else "f4"
            self._width = min(max(_MEANS_AT_ONCE // arms.n, 1), _TRIALS_AT_ONCE)
            draw = _compiled(self.traced, self._width)
            self._draw = lambda first: draw(np.uint32(seed), np.uint32(first))
        self._recent = functools.lru_cache(maxsize=8)(self._block)  # for the cells of a sweep

    def means(self, trials: NDArray[np.int32]) -> NDArray[np.floating]:
        """[trials, n]."""
        blocks, places = np.divmod(trials, self._width)
        numbers, which = np.unique(blocks, return_inverse=True)
        drawn = np.stack([self._recent(number) for number in numbers.tolist()])
        return drawn[which, places]

    def example(self) -> Arms:
        """The arms of the first trial."""
        return dataclasses.replace(self._arms, means=self._recent(0)[0].astype(float), prior=None)

    def _block(self, number: int) -> NDArray[np.floating]:
        means = np.asarray(self._draw(number * self._width))
        bounded = self._arms.kind == "bernoulli"
        valid = (means >= 0) & (means <= 1) if bounded else np.isfinite(means)
        if not valid.all():
            trial, arm = np.argwhere(~valid)[0]
            raise ValueError(
                f"prior must give means that are {'in [0, 1]' if bounded else 'finite'}, but gave "
                f"arm {arm} of trial {number * self._width + trial} the mean {means[trial, arm]:g}"
            )
        return means.astype(self.dtype)


@functools.lru_cache(maxsize=16)
def _compiled(prior: TracedFunction, width: int) -> Any:
    def draw(seed: Array, first: Array) -> Array:
        # The root of all the other streams has 0 for its first word.
        trials = first + jnp.arange(width, dtype=jnp.uint32)
        return jax.vmap(prior)(threefry.to_jax(threefry.fold_in((np.uint32(1), seed), trials)))

    return jax.jit(draw).lower(np.uint32(0), np.uint32(0)).compile()
