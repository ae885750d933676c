"""What a run leaves behind: plain NumPy arrays in the user's arm order and units."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit._objective import OBJECTIVE_SETTINGS, Objective


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setup:
    """What was run. It is a result's `setup`.

    Attributes:
        algorithm: `Algorithm.name`.
        settings: `Algorithm.settings`.
        guarantee: What is proven for these settings.
        arms_name: `Arms.name`.
        n: The number of arms.
        means: [n] true means; None if they are unknown, or are drawn for each trial.
        labels: [n] text; None for arms that go by their number.
        pulls: How many each trial made.
        seed: As given to `simulate`.
        version: That of jaxbandit.
        interrupted: Whether Ctrl-C left fewer trials or pulls than were asked for.
        plate: How many answers came back at a time; None if they came one by one.
        pairing: What the rewards' random numbers follow: the "pull", or the "arm".
        own_settings: Those `settings` that are spelt like a part of the objective, such as
            "epsilon", but that belong to a user's algorithm and mean nothing to the package.
    """

    algorithm: str
    settings: dict[str, Any]
    guarantee: str
    arms_name: str
    n: int
    means: NDArray[np.float64] | None
    labels: NDArray[np.object_] | None
    pulls: int
    seed: int
    version: str
    interrupted: bool = False
    plate: int | None = None
    pairing: str = "pull"
    own_settings: tuple[str, ...] = ()


def objective_in(setup: Setup) -> Objective:
    """What a run sought: any threshold or ε, δ, and whether low means are the good ones."""
    return Objective.of(setup.settings, {*OBJECTIVE_SETTINGS} - {*setup.own_settings})


class Events(NamedTuple):
    """The nonzero entries of a [trials, n] array of times, sorted by trial and then by arm.

    Attributes:
        trial: [events] each entry's row.
        arm: [events] its column.
        time: [events] its value, which is the number of a pull, from 1.
    """

    trial: NDArray[np.int32]
    arm: NDArray[np.int32]
    time: NDArray[np.int32]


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
    """The raw arrays behind a `GoodArmResult`, which are its `record`.

    Attributes:
        times: [T] increasing numbers of pulls, ending at `Setup.pulls`.
        recommended: [trials, T] the arm recommended after each of `times`.
        last_recommended: The last pull after which each arm was recommended. A stopped trial goes
            on recommending its arm up to `Setup.pulls`.
        mean: [trials] the estimated mean of the final recommendation.
        lower_bound: [trials] a bound on that arm's mean; -inf if there is none. With the setting
            minimize, it is the upper bound, and inf if there is none.
        stopped_at: [trials] the pull at which the algorithm stopped by its own rule, or 0.
        counts: [trials, n] each arm's pulls, with `keep_counts`.
        drawn: What is kept of each trial's own means, under a prior.
        regret: The cumulative regret over time, with `keep_counts` and known means.
    """

    times: NDArray[np.int32]
    recommended: NDArray[np.int32]
    last_recommended: Events
    mean: NDArray[np.float64]
    lower_bound: NDArray[np.float64]
    stopped_at: NDArray[np.int32]
    counts: NDArray[np.int32] | None = None
    drawn: Drawn | None = None
    regret: RegretCurve | None = None


class DiscoveryRecord(NamedTuple):
    """The raw arrays behind a `DiscoveryResult`, which are its `record`.

    Attributes:
        accepted: The pull at which each arm was accepted.
        log_evalue: [events] the logarithm of the arm's e-value then, if the algorithm keeps one.
        stopped_at: [trials] the pull after which no arm was left to pull, or 0.
        counts: [trials, n] each arm's pulls, with `keep_counts`.
        drawn: What is kept of each trial's own means, under a prior.
        below: [events] whether the arm was claimed to be below the threshold, with `two_sided`.
        regret: The cumulative regret over time, with `keep_counts` and known means.
    """

    accepted: Events
    log_evalue: NDArray[np.float64] | None
    stopped_at: NDArray[np.int32]
    counts: NDArray[np.int32] | None = None
    drawn: Drawn | None = None
    below: NDArray[np.bool_] | None = None
    regret: RegretCurve | None = None


class TopKRecord(NamedTuple):
    """The raw arrays behind a `TopKResult`, which are its `record`.

    Attributes:
        times: [T] increasing numbers of pulls, ending at `Setup.pulls`.
        selected: [trials, T, k] the arms selected after each of `times`, in increasing order.
        last_selected: The last of `times` at which each arm was selected.
        best_means: [trials, k] the best of each trial's own means, under a prior.
        stopped_at: [trials] the pull at which the algorithm stopped by its own rule, or 0.
        counts: [trials, n] each arm's pulls, with `keep_counts`.
        drawn: What else is kept of each trial's own means, under a prior.
        regret: The cumulative regret over time, with `keep_counts` and known means.
    """

    times: NDArray[np.int32]
    selected: NDArray[np.int32]
    last_selected: Events
    best_means: NDArray[np.floating] | None
    stopped_at: NDArray[np.int32]
    counts: NDArray[np.int32] | None = None
    drawn: Drawn | None = None
    regret: RegretCurve | None = None


Record = GoodArmRecord | DiscoveryRecord | TopKRecord
RECORDS: dict[str, Any] = {
    "good_arm": GoodArmRecord,
    "discovery": DiscoveryRecord,
    "top_k": TopKRecord,
}
"""The class of each goal's record, by the goal's name."""
