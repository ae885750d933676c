"""Simulations in which each trial has a truth of its own."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxbandit.engine._prior import OnHost
from jaxbandit.engine.api import simulate
from jaxbandit.planning._truths import Truths
from jaxbandit.protocol import Algorithm
from jaxbandit.results._metrics import beyond
from jaxbandit.results.records import Drawn, Events


def simulate_truths(algorithm: Algorithm, truths: Truths, **job: Any) -> Any:
    """`simulate`, where trial i meets truth i."""
    arms = truths.arms(truths.means(0))
    if arms.kind == "categorical":  # which the engine cannot draw from a prior
        return _trial_by_trial(algorithm, truths, **job)
    drawn = dataclasses.replace(arms, means=None, prior=OnHost(truths.means))
    return simulate(algorithm, drawn, **job)


def _trial_by_trial(
    algorithm: Algorithm, truths: Truths, trials: int, seed: int, progress: bool | None, **job: Any
) -> Any:
    from tqdm import tqdm

    seeds = np.random.SeedSequence(seed).generate_state(trials).tolist()
    hidden, records = None if progress is None else not progress, []
    for trial, own in enumerate(tqdm(seeds, unit=" trials", disable=hidden)):
        means = truths.means(trial)
        run = simulate(algorithm, truths.arms(means), trials=1, seed=own, progress=False, **job)
        records.append(_as_under_a_prior(run, means, trial))
    record = jax.tree.map(lambda *arrays: np.concatenate(arrays), *records)
    if run.goal == "good_arm":
        record = record._replace(times=run.record.times)
    return type(run)(dataclasses.replace(run.setup, means=None, seed=seed), record)


def _as_under_a_prior(run: Any, means: np.ndarray, trial: int) -> Any:
    """The record of a run of one trial, had that been trial number `trial`."""
    name = "accepted" if run.goal == "discovery" else "last_recommended"
    events: Events = getattr(run.record, name)
    hits = beyond(means, run.settings).sum() if run.goal == "discovery" else 0
    drawn = Drawn(
        lowest=means.min(keepdims=True),
        average=means.mean(keepdims=True),
        highest=means.max(keepdims=True),
        positives=np.array([hits], np.int32),
        event_mean=means[events.arm],
    )
    return run.record._replace(drawn=drawn, **{name: events._replace(trial=events.trial + trial)})
