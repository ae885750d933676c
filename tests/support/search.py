"""A small search, which the tests of `search` share."""

import math

import numpy as np

import jaxbandit as jb
from jaxbandit.live.session import LabSession
from jaxbandit.log.design import DesignOptions

N, ITEMS = 6, 80  # in all the tests of search, which then share their compiled programs
SKILLS = np.array([0.2, 0.3, 0.9, 0.4, 0.1, 0.5])
SCORES = np.random.default_rng(0).random((N, ITEMS)) < SKILLS[:, None]
MEANS = SCORES.mean(axis=1)


class Recorded:
    """A function that keeps the arguments of its calls."""

    def __init__(self, function=lambda candidate, item: SCORES[candidate, item]):
        self.function, self.calls = function, []

    def __call__(self, *arguments):
        self.calls.append(arguments)
        return self.function(*arguments)


def search(evaluate, candidates=range(N), **options):
    usual = {"items": range(ITEMS), "budget": 150, "reward_range": (0, 1)}
    return jb.search(evaluate, candidates, **usual | options)


def search_fixed(evaluate, candidates=range(N), **options):
    """A search that scores no pair again."""
    return search(evaluate, candidates, **{"noisy": False} | options)


def failing_on(is_broken, error=None):
    def evaluate(candidate, item):
        if not is_broken(candidate, item):
            return SCORES[candidate, item]
        if error is None:
            return math.nan
        raise error

    return Recorded(evaluate)


def experiment_on(path, algorithm, arms, **options):
    """An `Experiment` with what only a search can ask for: items, or no file."""
    experiment = jb.Experiment.__new__(jb.Experiment)
    experiment._session = LabSession.create(path, algorithm, arms, DesignOptions(**options))
    return experiment
