"""What a run leaves behind: plain NumPy arrays in the user's arm order and units."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setup:
    """What was run."""

    algorithm: str  # `Algorithm.name`
    settings: dict[str, Any]  # `Algorithm.settings`; threshold, below and minimize define truth
    guarantee: str
    arms_name: str
    n: int
    means: NDArray[np.float64] | None  # [n]; None if they are unknown, or `Drawn`
    labels: NDArray[np.object_] | None  # [n] text; None for arms that go by their number
    pulls: int  # made by each trial
    seed: int
    version: str  # of jaxbandit
    interrupted: bool = False  # by Ctrl-C: there are fewer trials or pulls than were asked for
    plate: int | None = None  # how many answers came back at a time


class Events(NamedTuple):
    """The nonzero entries of a [trials, n] array of times, sorted by trial and then by arm."""

    trial: NDArray[np.int32]  # [events]
    arm: NDArray[np.int32]  # [events]
    time: NDArray[np.int32]  # [events] a pull, from 1


class Drawn(NamedTuple):
    """What is kept of each trial's own means, under a prior. They have the prior's precision."""

    lowest: NDArray[np.floating]  # [trials]
    average: NDArray[np.float64]  # [trials]
    highest: NDArray[np.floating]  # [trials]
    positives: NDArray[np.int32]  # [trials] how many are beyond the threshold, if there is one
    event_mean: NDArray[np.floating]  # [events] that of each event's arm
    means: NDArray[np.floating] | None = None  # [trials, n] all of them, where counts are kept


class RegretCurve(NamedTuple):
    """Cumulative regret over time, kept with the counts if the true means are known."""

    times: NDArray[np.int32]  # [T] increasing, ending at `Setup.pulls`
    values: NDArray[np.float32]  # [trials, T]; NaN in a trial that release 1.1 ran


class GoodArmRecord(NamedTuple):
    times: NDArray[np.int32]  # [T] increasing, ending at `Setup.pulls`
    recommended: NDArray[np.int32]  # [trials, T] the arm recommended after each of `times`
    last_recommended: Events  # the last pull after which an arm was recommended; a stopped trial
    # goes on recommending its arm up to `Setup.pulls`
    mean: NDArray[np.float64]  # [trials] estimated mean of the final recommendation
    lower_bound: NDArray[np.float64]  # [trials] on that arm's mean; -inf if there is none. With
    # the setting minimize, it is the upper bound, and inf if there is none
    stopped_at: NDArray[np.int32]  # [trials] the pull at which it stopped by its own rule, or 0
    counts: NDArray[np.int32] | None = None  # [trials, n] pulls, with keep_counts
    drawn: Drawn | None = None
    regret: RegretCurve | None = None


class DiscoveryRecord(NamedTuple):
    accepted: Events  # the pull at which an arm was accepted
    log_evalue: NDArray[np.float64] | None  # [events] at acceptance
    stopped_at: NDArray[np.int32]  # [trials] the pull after which no arm was left to pull, or 0
    counts: NDArray[np.int32] | None = None  # [trials, n] pulls, with keep_counts
    drawn: Drawn | None = None
    below: NDArray[np.bool_] | None = None  # [events] the side that was claimed, if two_sided
    regret: RegretCurve | None = None
