"""Plausible true means, given a pilot's noisy ones, and simulations with one such truth a trial."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.arms import Arms, with_residual_sums
from jaxbandit.engine.api import simulate
from jaxbandit.engine.assembly import simulate_each
from jaxbandit.engine.priors import OnHost
from jaxbandit.planning import _likelihood, _noise_law, _population
from jaxbandit.planning._assumptions import squares_to_learn_from
from jaxbandit.protocol import Algorithm

_LEAST_EVIDENCE = 3.0
"""Log-likelihood that a spread of means must gain over one common mean, for arms to differ."""
_DETECTABLE = 1.96 * math.sqrt(2)
"""Standard errors of one mean by which two must differ, for a test at 5% to tell them apart."""
_LEAST_LIKELIHOOD = 1e-20  # of a row's greatest; it keeps products normal in float32
_KEPT_MEANS = 2**24
_TYPICAL_OF = 15


class Truth(NamedTuple):
    means: Floats  # [n]
    sigmas: Floats | None  # [n], if the noise is learnt from replicates


class Truths:
    """The posterior of a pilot's true means and, where replicates show it, of its noise.

    A truth takes one plausible population and one plausible law of the noise. It draws each arm's
    mean and σ given those and the arm's own observations.

    Attributes:
        null: The mean that many arms may share exactly: the threshold or, against a reference, the
            mean about which most arms lie. None if there is none within the pilot's reach.
    """

    def __init__(
        self, pilot: Arms, threshold: float | None, seed: int, *, has_reference: bool = False
    ) -> None:
        self.pilot, self._seed, rng = pilot, seed, np.random.default_rng(seed)
        self._seen = seen = _likelihood.observed(pilot, squares_to_learn_from(pilot))
        self._rows, self._row_of = seen.pooled()
        self._sizes = np.bincount(self._row_of).astype(float)
        edges, self.null = seen.edges(rng), None
        null = edges[0]
        if has_reference:
            threshold = float(seen.mean_at(np.array(seen.mode())))
        if threshold is not None and seen.mean_at(edges[0]) <= threshold <= seen.mean_at(edges[-1]):
            self.null, null = threshold, seen.place_of(threshold)
        edges = np.union1d(edges, null)
        spike = seen.around(null)
        self._lows, self._highs = np.append(edges[:-1], spike[0]), np.append(edges[1:], spike[1])
        self._laws = []
        if seen.squares is not None:
            nulls = _noise_law.NO_NULLS if self.null is None else (spike[0].item(), spike[1].item())
            self._laws = _noise_law.posterior(self._rows, self._sizes, edges, nulls, rng)

        logs = self._log_likelihoods(self._lows, self._highs)
        self._log_peaks = logs.max(axis=(0, 2))[:, None]
        self._likelihoods = self._scaled(logs)
        error = float(np.median(seen.errors))
        family = _population.Family(edges, error, pilot.n, self.null is not None)
        overall = self._likelihoods.mean(axis=0)
        shares, scores = _population.posterior(family, overall, self._sizes, rng)
        self._populations, self._best_score = rng.permutation(shares), scores.max()
        self._truth = functools.lru_cache(max(_KEPT_MEANS // pilot.n, 1))(self._drawn)

    @property
    def learns_noise(self) -> bool:
        return bool(self._laws)

    def means(self, number: int) -> Floats:
        """[n] the means of the truth of that number."""
        return self._truth(number).means

    def sigmas(self, number: int) -> Floats:
        """[n] its σ of each arm, where it `learns_noise`."""
        sigmas = self._truth(number).sigmas
        assert sigmas is not None
        return sigmas

    def truth(self, number: int) -> Arms:
        return self.arms(*self._truth(number))

    def _log_likelihoods(self, lows: Floats, highs: Floats) -> Floats:
        """[laws, rows, cells] under each law of the noise, or under the one that is known."""
        if self._laws:
            return np.array([law.log_likelihood(self._rows, lows, highs) for law in self._laws])
        return np.log(np.maximum(self._rows.likelihood(lows, highs), 1e-300))[None]

    def _scaled(self, logs: Floats) -> NDArray[np.float32]:
        return np.maximum(np.exp(logs - self._log_peaks), _LEAST_LIKELIHOOD).astype("f4")

    def _drawn(self, number: int) -> Truth:
        rng, rows = np.random.default_rng([self._seed, 1, number]), np.arange(len(self._rows))
        population = self._populations[number % len(self._populations)]
        likelihood = self._likelihoods[number % len(self._likelihoods)]
        reach = np.cumsum(likelihood * population, axis=1, dtype=np.float64)
        reach = reach / reach[:, -1:] + rows[:, None]  # one increasing list serves all the rows
        cell = np.searchsorted(reach.ravel(), self._row_of + rng.random(self.pilot.n), "right")
        cell %= len(population)
        seen, lows, highs = self._seen, self._lows[cell], self._highs[cell]
        if law := self._laws[number % len(self._laws)] if self._laws else None:
            seen = dataclasses.replace(seen, errors=law.errors(seen, (lows + highs) / 2))
        means = seen.mean_at(seen.within(lows, highs, rng))
        if self.null is not None:
            means[cell == len(population) - 1] = self.null
        return Truth(means, law.sigmas(seen, means, rng) if law else None)

    def typical(self) -> Arms:
        """Arms whose lowest mean, next lowest and so on are typical, in the pilot's order.

        A σ that is learnt is the root mean square of that arm's plausible ones.
        """
        assert self.pilot.means is not None
        ranked = np.median([np.sort(self.means(number)) for number in range(_TYPICAL_OF)], axis=0)
        means = np.empty(self.pilot.n)
        means[np.argsort(self.pilot.means, kind="stable")] = ranked
        if not self.learns_noise:
            return self.arms(means)
        squares = [self.sigmas(number) ** 2 for number in range(_TYPICAL_OF)]
        return self.arms(means, np.sqrt(np.mean(squares, axis=0)))

    def noise_by_mean(self) -> tuple[float, float, float]:
        """The median σ of the lowest twentieth of the true means, of all, and of the highest."""
        orders = (np.argsort(self.means(x), kind="stable") for x in range(_TYPICAL_OF))
        ranked = np.array([self.sigmas(x)[order] for x, order in enumerate(orders)])
        few = math.ceil(self.pilot.n / 20)
        low, usual, high = (
            float(np.median(x)) for x in (ranked[:, :few], ranked, ranked[:, -few:])
        )
        return low, usual, high

    def arms(self, means: Floats, sigma: Floats | None = None) -> Arms:
        """The pilot's arms with these means. Ratings keep their pooled shape, tilted to each."""
        pilot, name = with_residual_sums(self.pilot, None), f"{self.pilot.name}, deconvolved"
        if pilot.kind == "categorical":
            shares = self._tilted(np.interp(means, *self._tilts))
            pilot = dataclasses.replace(pilot, probabilities=shares)
        sigma = pilot.sigma if sigma is None else sigma
        return dataclasses.replace(pilot, means=means, sigma=sigma, counts=None, name=name)

    def hidden_gap(self) -> float | None:
        """If the pilot cannot tell its arms apart, the gap that its noise could hide."""
        pilot, errors = self.pilot, self._seen.errors
        assert pilot.means is not None and pilot.counts is not None
        common = np.average(pilot.means, weights=errors**-2)
        if_equal = self._log_likelihoods(*self._seen.around(self._seen.place_of(common)))
        scores = np.log(self._scaled(if_equal).mean(axis=0)).ravel()
        if pilot.n == 1 or self._best_score - scores @ self._sizes >= _LEAST_EVIDENCE:
            return None
        if pilot.kind == "bernoulli":
            errors = np.sqrt(common * (1 - common) / pilot.counts)
        if (
            pilot.reward_range is not None
        ):  # Rewards that were all alike do not show a lack of noise.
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


def simulate_truths(algorithm: Algorithm, truths: Truths, trials: int, **job: Any) -> Any:
    """`simulate`, where trial i meets truth i. An algorithm that uses σ is told that truth's."""
    arms = truths.arms(truths.means(0))
    if arms.kind == "categorical" or truths.learns_noise:  # The engine's priors draw only means.
        return simulate_each(algorithm, truths.truth, _seeds(trials, job["seed"]), **job)
    drawn = dataclasses.replace(arms, means=None, prior=OnHost(truths.means))
    return simulate(algorithm, drawn, trials=trials, **job)


def each_trial(trials: int, seed: int, progress: bool | None) -> Iterator[tuple[int, int]]:
    """Each trial's number and a seed of its own, with a bar as `simulate` would show."""
    from tqdm import tqdm

    hidden = None if progress is None else not progress
    return enumerate(tqdm(_seeds(trials, seed), unit=" trials", disable=hidden))


def _seeds(trials: int, seed: int) -> list[int]:
    return np.random.SeedSequence(seed).generate_state(trials).tolist()
