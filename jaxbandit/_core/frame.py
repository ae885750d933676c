"""The working frame: the units in which an algorithm sees rewards, thresholds and bounds."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxbandit._core.kernel import Style
from jaxbandit.protocol import Algorithm, Context, objective_of

_SIGMA_RANGE = (1e-30, 1e30)
_CENTER_BEYOND = 64  # σ from 0: past this, float32 loses digits that small gaps need

StaticContext = dict[str, Any]
"""The fields of a `Context` that stay fixed through a trial: its parameters, noise and frame."""


class Dimensions(NamedTuple):
    """The fields of a `Context` that are known while tracing."""

    n: int
    horizon: int
    bounded: bool
    items: int
    shared_items: bool
    style: Style

    def context(
        self, known: StaticContext, pulls: Any, coin: Any = None, item: Any = None
    ) -> Context:
        """The context of a trial that has made this many `pulls`."""
        return Context(
            n=self.n,
            horizon=self.horizon,
            fan_out=self.style.fan_out,
            layout=self.style.layout,
            bounded=self.bounded,
            items=self.items,
            shared_items=self.shared_items,
            pulls=jnp.int32(pulls),
            coin=jnp.float32(0 if coin is None else coin),
            item=None if item is None else jnp.int32(item),
            **known,
        )


class Frame(NamedTuple):
    """Algorithms see sign · (reward - center), so that higher is better and small gaps survive."""

    sign: float
    center: float

    def inward(self, value: Any) -> Any:
        """From the user's units to the algorithm's."""
        return self.sign * (value - self.center)

    def outward(self, value: Any) -> Any:
        """From the algorithm's units to the user's."""
        return self.sign * np.asarray(value, np.float64) + self.center


def frame_for(algorithm: Algorithm, typical_reward: float, sigma: float) -> Frame:
    """Center the rewards only where their offset would cost float32 precision."""
    if not _SIGMA_RANGE[0] <= sigma <= _SIGMA_RANGE[1]:
        raise ValueError(f"sigma must be in {list(_SIGMA_RANGE)}, for float32: rescale the rewards")
    center = (
        float(np.float32(typical_reward)) if abs(typical_reward) > _CENTER_BEYOND * sigma else 0.0
    )
    return Frame(float(objective_of(algorithm).sign), center)


def blind_center(
    algorithm: Algorithm, first_mean: float, sigma: float, reward_range: tuple[float, float] | None
) -> float:
    """A typical reward to centre a user's code on, which does not tell it which arm is best.

    It is the threshold or the middle of the range, which the algorithm is told anyway. Failing
    those, it is the mean of arm 0, whatever its rank, rounded to a multiple of at least 64σ.
    """
    if (threshold := objective_of(algorithm).threshold) is not None:
        return threshold
    if reward_range is not None:
        return (reward_range[0] + reward_range[1]) / 2
    step = 2.0 ** math.ceil(math.log2(_CENTER_BEYOND * sigma))
    return step * round(first_mean / step)


def static_context(
    algorithm: Algorithm,
    frame: Frame,
    sigma: NDArray[np.float64],
    reward_range: tuple[float, float] | None,
) -> StaticContext:
    """The fields of a `Context` that stay fixed through a trial, in the frame and as float32."""

    params = {
        name: np.float32(frame.inward(value) if name == "threshold" else value)
        for name, value in algorithm.params.items()
    }
    low, high = np.sort(frame.inward(np.array(reward_range or (-np.inf, np.inf)))).astype("f4")
    return {
        "params": params,
        "sigma": sigma.astype(np.float32),
        "low": low,
        "high": high,
        "sign": np.float32(frame.sign),
        "center": np.float32(frame.center),
    }
