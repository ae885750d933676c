"""The working frame: the units in which an algorithm sees rewards, thresholds and bounds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit.protocol import Algorithm, objective_of

_SIGMA_RANGE = (1e-30, 1e30)
_CENTER_BEYOND = 64  # σ from 0: past this, float32 loses digits that small gaps need

StaticContext = dict[str, Any]
"""The fields of a `Context` that stay fixed through a trial: params, sigma, low and high."""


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
    return {"params": params, "sigma": sigma.astype(np.float32), "low": low, "high": high}
