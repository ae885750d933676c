"""Plausible true means, given a pilot's noisy ones, and simulations with one such truth a trial."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxbandit._checks import Floats
from jaxbandit._objective import Objective
from jaxbandit.arms import Arms
from jaxbandit.engine.api import simulate
from jaxbandit.engine.priors import OnHost
from jaxbandit.planning import _likelihood, _population
from jaxbandit.protocol import Algorithm
from jaxbandit.results.records import Drawn, Events

_LEAST_EVIDENCE = 3.0
"""Log-likelihood that a spread of means must gain over one common mean, for arms to differ."""
_DETECTABLE = 1.96 * math.sqrt(2)
"""Standard errors of one mean by which two must differ, for a test at 5% to tell them apart."""
_LEAST_LIKELIHOOD = 1e-20  # of a row's greatest; it keeps products normal in float32
_KEPT_MEANS = 2**24
_TYPICAL_OF = 15


class Truths:
    """The posterior of a pilot's true means.

    A truth takes one plausible population, and draws each arm's mean given that population and
    the arm's own observations.
    """

    def __init__(self, pilot: Arms, threshold: float | None, seed: int) -> None:
        self.pilot, self._seed, rng = (
            _likelihood.moderated(pilot),
            seed,
            np.random.default_rng(seed),
        )
        self._seen = seen = _likelihood.observed(self.pilot)
        self._rows, self._row_of = seen.pooled()
        edges, self._null = seen.edges(rng), None
        null = edges[0]
        if threshold is not None and seen.mean_at(edges[0]) <= threshold <= seen.mean_at(edges[-1]):
            self._null, null = threshold, seen.place_of(threshold)
        edges = np.union1d(edges, null)
        spike = seen.around(null)
        self._lows, self._highs = np.append(edges[:-1], spike[0]), np.append(edges[1:], spike[1])

        likelihood = self._rows.likelihood(self._lows, self._highs)
        self._peaks = likelihood.max(axis=1, keepdims=True)
        self._likelihood = np.maximum(likelihood / self._peaks, _LEAST_LIKELIHOOD).astype("f4")
        narrowest = float(np.median(seen.errors)) / 10
        family = _population.Family(edges, narrowest, pilot.n, self._null is not None)
        self._sizes = np.bincount(self._row_of).astype(float)
        shares, scores = _population.posterior(family, self._likelihood, self._sizes, rng)
        self._populations, self._best_score = rng.permutation(shares), scores.max()
        self.means = functools.lru_cache(max(_KEPT_MEANS // pilot.n, 1))(self._means)

    def _means(self, number: int) -> Floats:
        """[n] the truth of that number."""
        rng, rows = np.random.default_rng([self._seed, 1, number]), np.arange(len(self._rows))
        population = self._populations[number % len(self._populations)]
        reach = np.cumsum(self._likelihood * population, axis=1, dtype=np.float64)
        reach = reach / reach[:, -1:] + rows[:, None]  # one increasing list serves all the rows
        cell = np.searchsorted(reach.ravel(), self._row_of + rng.random(self.pilot.n), "right")
        cell %= len(population)
        means = self._seen.mean_at(self._seen.within(self._lows[cell], self._highs[cell], rng))
        if self._null is not None:
            means[cell == len(population) - 1] = self._null
        return means

    def typical(self) -> Arms:
        """Arms whose lowest mean, next lowest and so on are typical, in the pilot's order."""
        assert self.pilot.means is not None
        ranked = np.median([np.sort(self.means(number)) for number in range(_TYPICAL_OF)], axis=0)
        means = np.empty(self.pilot.n)
        means[np.argsort(self.pilot.means, kind="stable")] = ranked
        return self.arms(means)

    def arms(self, means: Floats) -> Arms:
        """The pilot's arms with these means. Ratings keep their pooled shape, tilted to each."""
        pilot, name = self.pilot, f"{self.pilot.name}, deconvolved"
        if pilot.kind == "categorical":
            shares = self._tilted(np.interp(means, *self._tilts))
            pilot = dataclasses.replace(pilot, probabilities=shares)
        return dataclasses.replace(pilot, means=means, counts=None, name=name)

    def hidden_gap(self) -> float | None:
        """If the pilot cannot tell its arms apart, the gap that its noise could hide."""
        pilot, errors = self.pilot, self._seen.errors
        assert pilot.means is not None and pilot.counts is not None
        common = np.average(pilot.means, weights=errors**-2)
        if_equal = self._rows.likelihood(*self._seen.around(self._seen.place_of(common)))
        scores = np.log(np.maximum(if_equal / self._peaks, _LEAST_LIKELIHOOD)).ravel()
        if pilot.n == 1 or self._best_score - scores @ self._sizes >= _LEAST_EVIDENCE:
            return None
        if pilot.kind == "bernoulli":
            errors = np.sqrt(common * (1 - common) / pilot.counts)
        if (
            pilot.reward_range is not None
        ):  # rewards that were all alike do not show a lack of noise
            errors = np.maximum(errors, np.ptp(pilot.reward_range) / pilot.counts)
        return _DETECTABLE * float(np.median(errors))

    @functools.cached_property
    def _tilts(self) -> tuple[Floats, Floats]:
        """Increasing means of the ratings, and the tilts that give them."""
        tilts = np.linspace(-60, 60, 24_001)
        return self._tilted(tilts) @ np.asarray(self.pilot.values), tilts

    def _tilted(self, tilts: Floats) -> Floats:
        """[tilts, ratings] the pooled shares of the ratings, tilted exponentially."""
        pilot = self.pilot
        assert pilot.probabilities is not None and pilot.values is not None
        pooled = np.average(pilot.probabilities, axis=0, weights=pilot.counts) + 1e-9
        scaled = (pilot.values - pilot.values.min()) / np.ptp(pilot.values)
        weights = pooled * np.exp(tilts[:, None] * scaled)
        return weights / weights.sum(axis=1, keepdims=True)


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
    hits = Objective.of(run.settings).is_beyond(means).sum() if run.goal == "discovery" else 0
    drawn = Drawn(
        lowest=means.min(keepdims=True),
        average=means.mean(keepdims=True),
        highest=means.max(keepdims=True),
        positives=np.array([hits], np.int32),
        event_mean=means[events.arm],
    )
    return run.record._replace(drawn=drawn, **{name: events._replace(trial=events.trial + trial)})
