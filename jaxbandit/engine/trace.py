"""One trial, pull by pull: for studying and testing an algorithm."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._core.steps import rounded
from jaxbandit.arms import Arms
from jaxbandit.engine import _devices, _job
from jaxbandit.engine._batch import Batch, PendingTrials
from jaxbandit.engine._placement import place
from jaxbandit.protocol import Algorithm

MAX_PULLS = 10**7


class Trace(NamedTuple):
    """Everything that happened in one trial.

    Attributes:
        arms: [pulls] the arm that was pulled; -1 once there is nothing to pull.
        rewards: [pulls] what each pull gave.
        coins: [pulls] the `Context.coin` of each pull.
        recommended: [pulls] the arm recommended after each pull; None for discovery.
        stopped_at: The pull at which the algorithm stopped by its own rule, or 0.
        report: The algorithm's last report, in the working frame (see `protocol`).
        initial_state: The algorithm's state before any pull. Its layout is private, and may change.
    """

    arms: NDArray[np.int32]
    rewards: NDArray[np.float64]
    coins: NDArray[np.float32]
    recommended: NDArray[np.int32] | None
    stopped_at: int
    report: Any
    initial_state: Any


def trace(
    algorithm: Algorithm,
    arms: Arms,
    *,
    pulls: int,
    seed: int = 0,
    trial: int = 0,
    plate: int | None = None,
    fan_out: int | str | None = None,
) -> Trace:
    """Replay trial number `trial` of `simulate(..., seed=seed)`, keeping up to 10⁷ pulls."""
    pulls = _checks.integer("pulls", pulls, maximum=MAX_PULLS)
    job = _job.build([(algorithm, arms)], pulls=pulls, seed=seed, fan_out=fan_out, plate=plate)
    (group,), trial = job.groups, _checks.integer("trial", trial, 0, 2**31 - 1)
    every_pull: Any = np.arange(1, max(rounded(pulls), 4096) + 1, dtype=np.int32)
    group = dataclasses.replace(
        group,
        program=functools.partial(group.program, logged=True),  # type: ignore[call-arg]
        key=group.key and (group.key, "logged", len(every_pull)),
        shared=group.shared._replace(times=every_pull),
    )
    placement = place(job, group, 1, _devices.chosen(None, group, 1)[:1], batch_size=1)
    batch = Batch(placement, PendingTrials(group.cells, np.array([trial], np.int32)))
    initial_state = jax.tree.map(lambda x: x[0], batch.copy().state)
    batch.advance(pulls)
    outcome = jax.tree.map(lambda x: np.asarray(x)[0], batch.outcome())
    pulled, rewards, coins = (column[:pulls] for column in outcome.log)
    recommended = None if outcome.recommended is None else outcome.recommended[:pulls]
    rewards, stopped_at = job.cells[0].frame.outward(rewards), int(outcome.stopped_at)
    return Trace(pulled, rewards, coins, recommended, stopped_at, outcome.report, initial_state)
