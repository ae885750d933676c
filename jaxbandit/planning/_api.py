"""`plan`: check the question, and put it to an algorithm and to uniform sampling."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbandit import _checks
from jaxbandit._catalog import default_algorithm, uniform_baseline
from jaxbandit._core.plates import MAX_WELLS
from jaxbandit._noise import Noise, resolve
from jaxbandit.arms import Arms
from jaxbandit.engine.api import MAX_PULLS, simulate
from jaxbandit.exceptions import TableWarning, warn
from jaxbandit.log.design import texts
from jaxbandit.planning._budgets import ByThePlate, OneAtATime, Question
from jaxbandit.planning._plan import Plan, with_pilot
from jaxbandit.planning._rehearsal import DRAWABLE, Rehearsals
from jaxbandit.planning._truths import Truths, simulate_truths
from jaxbandit.planning.commands import LiveSetup
from jaxbandit.protocol import Algorithm, goal_of, objective_of

if TYPE_CHECKING:
    from jaxbandit.tables.reading import LoadedArms

_USUAL_PULLS, _USUAL_PLATES = 10**6, 100  # at which a search ends, unless it is told otherwise
_TIMES_PER_DECADE = 100
_WITHOUT_OPTIONS = "plan takes no such options: give them to read_arms, and plan on its arms"


def plan(
    arms: Any,
    *,
    threshold: float | None = None,
    k: int | None = None,
    epsilon: float | None = None,
    minimize: bool = False,
    budget: float | None = None,
    plate: float | None = None,
    reference: str | Iterable[object] | None = None,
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
        reference: The labels of controls that each plate holds, as in `Experiment.create`. The
            threshold then applies to an arm's mean less theirs. A control that is not among `arms`
            is taken to be like most of the arms.
        probability: With which the goal is to be reached.
        algorithm: By default `evalue_search` with a threshold, and otherwise `empirical_bayes`.
            It brings its own threshold, or its own `minimize`.
        deconvolve: Whether each trial has its own true means and noise, plausible given the
            pilot, where `arms.counts` is set. Otherwise the means are taken as exact.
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
    deconvolve = _checks.flag("deconvolve", deconvolve)
    source = (str(Path(arms).expanduser()),) if isinstance(arms, str | os.PathLike) else ()
    arms, table = _read(arms)
    controls = _controls(reference, arms, question)
    # The plan is for the algorithm that a live experiment on these arms would run.
    noise = dataclasses.replace(Noise.measured(arms), has_reference=bool(controls))
    live, truths = resolve(algorithm, noise), None
    if deconvolve and arms.counts is not None:
        threshold = objective_of(algorithm).threshold
        truths = Truths(arms, threshold, seed, has_reference=bool(controls))
    typical, hidden_gap = (truths.typical(), truths.hidden_gap()) if truths else (arms, None)

    def run(rival: Algorithm, pulls: int) -> Any:
        job: Any = {
            "pulls": pulls,
            "at": [t for t in (*_times(pulls), question.budget) if t and t <= pulls],
            # Uniform sampling waits for no answer, so plates would only slow its simulation.
            "plate": question.plate if rival is live.algorithm else None,
            "trials": trials,
            "seed": seed,
            "progress": progress,
        }
        return simulate_truths(rival, truths, **job) if truths else simulate(rival, arms, **job)

    rehearsals = Rehearsals(
        algorithm, arms, truths, controls, question.plate or 1, trials, seed, progress
    )
    runs = {name: functools.partial(run, rival) for name, rival in _rivals(live.algorithm).items()}
    if controls:  # The simulator has none, and uniform sampling has no test against them.
        runs = {next(iter(runs)): functools.partial(rehearsals.run, None)}
    if hidden_gap and question.epsilon and question.epsilon < hidden_gap:
        runs = {}
    search = ByThePlate if question.plate else OneAtATime
    planned = Plan(
        _question=question,
        _experiment=LiveSetup(algorithm, live, arms, controls, source),
        _budgets={name: search(question, run) for name, run in runs.items()},
        arms=typical,
        deconvolved=truths is not None,
        _hidden_gap=hidden_gap,
        _noise_by_mean=truths.noise_by_mean() if truths and truths.learns_noise else None,
    )
    return with_pilot(planned, rehearsals, table)


def _read(given: Any) -> tuple[Arms, LoadedArms | None]:
    """The arms, and the table that they were read from, if it is at hand."""
    table = None
    if not isinstance(given, Arms):
        from jaxbandit.tables.reading import LoadedArms, read_table

        if isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
            given = read_table(given, workaround=_WITHOUT_OPTIONS)
            for doubt in given.warnings:
                warn(f"{given.arms.name}: {doubt}", TableWarning)
        if isinstance(given, LoadedArms):
            table, given = given, given.arms
    if not isinstance(given, Arms) or given.means is None:
        raise ValueError("arms must be a table, or Arms with known means")
    return given, table


def _controls(reference: Any, arms: Arms, question: Question) -> list[str]:
    if not (controls := list(dict.fromkeys(texts(reference)))):
        return []
    if (question.plate or 0) < 2:
        raise ValueError("reference needs plate, of 2 wells or more: each plate holds its controls")
    if arms.kind not in DRAWABLE:
        raise ValueError(f"reference needs arms of kind {', '.join(DRAWABLE)}, got {arms.kind}")
    if set(controls).issuperset(arms.labels):
        raise ValueError("arms needs at least one label that is not a reference")
    return controls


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
    if objective_of(given).k is not None:
        raise ValueError(
            f"a plan cannot be made for the best k, which {given.name} seeks. To see what a budget "
            "buys, simulate it with jb.simulate or `jaxbandit run`"
        )
    if threshold is not None and threshold != objective_of(given).threshold:
        raise ValueError(f"threshold is {threshold}, which is not that of {given.name}")
    if minimize and not _minimizes(given):
        raise ValueError(f"minimize is set, but {given.name} was made without minimize=True")
    return given


def _minimizes(algorithm: Algorithm) -> bool:
    return not goal_of(algorithm).tests_arms and objective_of(algorithm).seeks_low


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
    if goal_of(algorithm).tests_arms and epsilon is not None:
        raise ValueError("epsilon is for a good arm, so it does not go with a threshold")
    if not goal_of(algorithm).tests_arms and k is not None:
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
        minimize=_minimizes(algorithm),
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
