"""Whether a device gives the CPU's results, on a small job of every algorithm."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxbandit as jb
from jaxbandit import _catalog, _text
from jaxbandit._goals import GOALS
from jaxbandit.results import intervals

TRIALS, PULLS = 128, 600
ARM_COUNTS = (10, 200)  # one for the dense layout, and one for trees
_REQUIRED = {"threshold": 0.0, "epsilon": 0.5, "budget": PULLS, "k": 3}  # that have no default
_LEVEL = 1 - 1e-5  # of each test for a bias, of which there are some hundreds


class Check(NamedTuple):
    """One job, run on both devices."""

    algorithm: str
    arms: int
    same_trials: int  # of `TRIALS`, in which every arm had the same pulls and the outcome is equal
    biased: list[str]  # the outcomes whose means differ by more than chance would make them
    error: str | None = None  # that the device raised

    @property
    def agrees(self) -> bool:
        """Rounding may break a near-tie the other way, and so change a few trials at random."""
        return self.error is None and not self.biased and 2 * self.same_trials >= TRIALS

    def line(self) -> str:
        found = self.error or f"{self.same_trials} of {TRIALS} trials are the same"
        if self.biased:
            found += f", and the means of {', '.join(self.biased)} differ"
        verdict = "agrees" if self.agrees else "DISAGREES"
        return f"{self.algorithm:<30}{self.arms:>4} arms  {verdict}: {found}"


def algorithms() -> Iterator[jb.Algorithm]:
    """Each of the package's algorithms, with its defaults."""
    for goal in GOALS:
        for factory in _catalog.factories(goal).values():
            keywords = inspect.signature(factory).parameters.values()
            yield factory(**{x.name: _REQUIRED[x.name] for x in keywords if x.default is x.empty})


def checks(devices: Sequence[Any], cpu: Sequence[Any]) -> Iterator[Check]:
    job: dict[str, Any] = {"pulls": PULLS, "trials": TRIALS, "keep_counts": True, "progress": False}
    for algorithm in algorithms():
        for n in ARM_COUNTS:
            arms = jb.gaussian(np.linspace(-2, 2, n), sigma=1.0)
            expected = jb.simulate(algorithm, arms, devices=cpu, **job)
            try:
                found = jb.simulate(algorithm, arms, devices=devices, **job)
            except Exception as error:  # Whatever it is, it belongs in the report.
                yield Check(algorithm.name, n, 0, [], _text.shorten(repr(error), 200))
            else:
                yield Check(algorithm.name, n, *_compared(found, expected))


def _compared(found: jb.Result, expected: jb.Result) -> tuple[int, list[str]]:
    """The number of trials that are the same, and the outcomes that are biased."""
    same, biased = (found.pull_counts() == expected.pull_counts()).all(axis=1), []
    outcomes = expected.to_frame().select_dtypes(["number", "bool"])
    for name, column in found.to_frame().reindex(columns=outcomes.columns).items():
        own, usual = column.to_numpy(float), outcomes[name].to_numpy(float)
        differs = ~np.isclose(own, usual, rtol=1e-3, atol=1e-3, equal_nan=True)
        same &= ~differs
        differences = np.subtract(own, usual, out=np.zeros(TRIALS), where=differs)
        finite = np.nan_to_num(differences, posinf=1, neginf=-1)  # A bound may be infinite.
        _, low, high = intervals.mean(finite, level=_LEVEL)
        if low > 0 or high < 0:
            biased.append(name)
    return int(same.sum()), biased
