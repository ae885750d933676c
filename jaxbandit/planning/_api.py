"""`plan`: check the question, and put it to an algorithm and to uniform sampling."""

from __future__ import annotations

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxbandit import _checks
from jaxbandit._catalog import default_algorithm, uniform_baseline
from jaxbandit._core.plates import MAX_WELLS
from jaxbandit._noise import Noise, resolve
from jaxbandit.arms import Arms
from jaxbandit.engine.api import MAX_PULLS, simulate
from jaxbandit.planning._budgets import ByThePlate, OneAtATime, Question
from jaxbandit.planning._plan import Plan
from jaxbandit.planning._truths import Truths, simulate_truths
from jaxbandit.protocol import Algorithm, objective_of

_USUAL_PULLS, _USUAL_PLATES = 10**6, 100  # at which a search ends, unless it is told otherwise
_TIMES_PER_DECADE = 100


def plan(
    arms: Any,
    *,
    threshold: float | None = None,
    k: int | None = None,
    epsilon: float | None = None,
    minimize: bool = False,
    budget: float | None = None,
    plate: float | None = None,
    probability: float = 0.9,
    algorithm: Algorithm | None = None,
    deconvolve: bool = True,
    max_pulls: float | None = None,
    trials: float = 300,
    seed: int = 0,
    progress: bool | None = None,
) -> Plan:
    """How many measurements reach a goal with some probability, and what a budget buys.

    Args:
        arms: `Arms`, or a file or DataFrame that `read_arms` reads without help.
        threshold: Plan for discoveries above it. Without one, plan for a good arm.
        k: The goal is this many true discoveries.
        epsilon: The goal is to recommend an arm within this of the best.
        minimize: Whether the best arm is the one with the lowest mean.
        budget: Say what this many measurements buy. Give it, a goal, or both.
        plate: Answers come back this many at a time, as from `Experiment.ask(plate, repeats=True)`.
            The plan is then for whole plates, and `budget` is rounded down to them.
        probability: With which the goal is to be reached.
        algorithm: By default `evalue_search` with a threshold, and otherwise `empirical_bayes`.
            It brings its own threshold, or its own `minimize`.
        deconvolve: Whether each trial has its own true means, plausible given the pilot's noisy
            ones, where `arms.counts` is set. Otherwise the means are taken as exact.
        max_pulls: Stop looking for the goal here. By default at 10⁶, or at 100 plates.
        trials: More of them narrow the intervals.
        seed: Of the simulation, and of those means.
        progress: As in `simulate`.
    """
    algorithm = _algorithm(algorithm, threshold, _checks.flag("minimize", minimize))
    question = _question(
        algorithm,
        k=k,
        epsilon=epsilon,
        budget=budget,
        probability=probability,
        max_pulls=max_pulls,
        plate=plate,
    )
    trials = _checks.integer("trials", trials, minimum=20)
    seed = _checks.integer("seed", seed, 0, 2**32 - 1)
    source = (str(Path(arms).expanduser()),) if isinstance(arms, str | os.PathLike) else ()
    if source or hasattr(arms, "columns"):
        from jaxbandit.tables.reading import read_arms

        arms = read_arms(arms)
    if not isinstance(arms, Arms) or arms.means is None:
        raise ValueError("arms must be a table, or Arms with known means")
    # The plan is for the algorithm that a live experiment on these arms would run.
    live, truths, hidden_gap = resolve(algorithm, Noise.measured(arms)), None, None
    algorithm = live.algorithm
    if _checks.flag("deconvolve", deconvolve) and arms.counts is not None:
        truths = Truths(arms, objective_of(algorithm).threshold, seed)
        arms, hidden_gap = truths.typical(), truths.hidden_gap()

    def run(rival: Algorithm, pulls: int) -> Any:
        at = [t for t in (*_times(pulls), question.budget) if t and t <= pulls]
        # Uniform sampling waits for no answer, so plates would only slow its simulation.
        job: Any = {
            "pulls": pulls,
            "at": at,
            "plate": question.plate if rival is algorithm else None,
        }
        job |= {"trials": trials, "seed": seed, "progress": progress}
        return simulate_truths(rival, truths, **job) if truths else simulate(rival, arms, **job)

    too_thin = hidden_gap and question.epsilon and question.epsilon < hidden_gap
    search = ByThePlate if question.plate else OneAtATime
    budgets = {
        name: search(question, functools.partial(run, rival))
        for name, rival in ({} if too_thin else _rivals(algorithm)).items()
    }
    return Plan(
        _question=question,
        _live=live,
        _budgets=budgets,
        arms=arms,
        deconvolved=truths is not None,
        _hidden_gap=hidden_gap,
        _source=source,
    )


def _algorithm(given: Any, threshold: float | None, minimize: bool) -> Algorithm:
    if minimize and threshold is not None:
        raise ValueError(
            "minimize is for a good arm: for the arms under a threshold, give "
            "algorithm=discovery.evalue_search(threshold, below=True)"
        )
    if given is None:
        return default_algorithm(threshold=threshold, minimize=minimize)
    if not isinstance(given, Algorithm):
        raise ValueError(f"algorithm must be one such as good_arm.ucb(), got {given!r}")
    if threshold is not None and threshold != objective_of(given).threshold:
        raise ValueError(f"threshold is {threshold}, which is not that of {given.name}")
    if minimize and not (given.goal == "good_arm" and objective_of(given).seeks_low):
        raise ValueError(f"minimize is set, but {given.name} was made without minimize=True")
    return given


def _question(
    algorithm: Algorithm,
    *,
    k: int | None,
    epsilon: float | None,
    budget: float | None,
    probability: float,
    max_pulls: float | None,
    plate: float | None,
) -> Question:
    if algorithm.goal == "discovery" and epsilon is not None:
        raise ValueError("epsilon is for a good arm, so it does not go with a threshold")
    if algorithm.goal == "good_arm" and k is not None:
        raise ValueError("k counts discoveries, so it needs a threshold")
    if k is None and epsilon is None and budget is None:
        raise ValueError("a plan needs k (with a threshold), epsilon or budget")
    budget = None if budget is None else _checks.integer("budget", budget, maximum=MAX_PULLS)
    plate = None if plate is None else _checks.integer("plate", plate, maximum=MAX_WELLS)
    if max_pulls is None:
        max_pulls = min(_USUAL_PLATES * plate, MAX_PULLS) if plate else _USUAL_PULLS
    max_pulls = _checks.integer("max_pulls", max_pulls, maximum=MAX_PULLS)
    if plate:
        for name, pulls in {"budget": budget, "max_pulls": max_pulls}.items():
            if pulls and pulls < plate:
                raise ValueError(f"{name} must be at least one plate of {plate:,}, got {pulls:,}")
        budget = budget and budget - budget % plate
    return Question(
        k=None if k is None else _checks.integer("k", k),
        epsilon=None if epsilon is None else _checks.positive("epsilon", epsilon),
        minimize=algorithm.goal == "good_arm" and objective_of(algorithm).seeks_low,
        budget=budget,
        probability=_checks.probability("probability", probability),
        max_pulls=max_pulls,
        plate=plate,
    )


def _rivals(algorithm: Algorithm) -> dict[str, Algorithm]:
    rivals = {algorithm.name.rpartition(".")[2]: algorithm}
    if baseline := uniform_baseline(algorithm):
        rivals.setdefault("uniform", baseline)
    return rivals


def _times(horizon: int) -> list[int]:
    steps = np.arange(np.log10(horizon) * _TIMES_PER_DECADE)
    return np.unique(10 ** (steps / _TIMES_PER_DECADE) // 1).astype(int).tolist()
