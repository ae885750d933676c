"""Simulate an algorithm and uniform sampling for as long as it takes to answer."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from jaxbandit import _checks, discovery, good_arm
from jaxbandit.arms import Arms
from jaxbandit.engine._job import MAX_PULLS
from jaxbandit.engine.api import simulate
from jaxbandit.planning._answer import Plan, Question
from jaxbandit.planning._pilot import Pilot, denoised
from jaxbandit.protocol import Algorithm

_FIRST_HORIZON = 4_000
_GROWTH = 6
_TIMES_PER_DECADE = 100


def plan(
    arms: Any,
    *,
    threshold: float | None = None,
    k: int | None = None,
    epsilon: float | None = None,
    minimize: bool = False,
    budget: float | None = None,
    probability: float = 0.9,
    algorithm: Algorithm | None = None,
    deconvolve: bool = True,
    max_pulls: float = 1e6,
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
        probability: With which the goal is to be reached.
        algorithm: By default `evalue_search` with a threshold, and otherwise `empirical_bayes`.
            It brings its own threshold, or its own `minimize`.
        deconvolve: Whether to take the pilot's noise out of the means, where `arms.counts` is set.
        max_pulls: Stop looking for the goal here.
        trials: More of them narrow the intervals.
        seed: Of the simulation.
        progress: As in `simulate`.
    """
    algorithm = _algorithm(algorithm, threshold, _checks.flag("minimize", minimize))
    question = _question(algorithm, k, epsilon, budget, probability, max_pulls)
    trials = _checks.integer("trials", trials, minimum=20)
    if isinstance(arms, str | os.PathLike) or hasattr(arms, "columns"):
        from jaxbandit.data.tables import read_arms

        arms = read_arms(arms)
    if not isinstance(arms, Arms) or arms.means is None:
        raise ValueError("arms must be a table, or Arms with known means")
    deconvolved = _checks.flag("deconvolve", deconvolve) and arms.counts is not None
    arms, hidden_gap = denoised(arms) if deconvolved else Pilot(arms, None)
    if hidden_gap and question.epsilon and question.epsilon < hidden_gap:
        return Plan(question, {}, arms, deconvolved, hidden_gap)

    rivals = {algorithm.name.rpartition(".")[2]: algorithm}
    rivals.setdefault("uniform", _uniform_like(algorithm))
    job = {"trials": trials, "seed": seed, "progress": progress}
    results = {name: _long_enough(rival, arms, question, job) for name, rival in rivals.items()}
    return Plan(question, results, arms, deconvolved, hidden_gap)


def _algorithm(given: Any, threshold: float | None, minimize: bool) -> Algorithm:
    if minimize and threshold is not None:
        raise ValueError(
            "minimize is for a good arm: for the arms under a threshold, give "
            "algorithm=discovery.evalue_search(threshold, below=True)"
        )
    if given is None:
        if threshold is None:
            return good_arm.empirical_bayes(minimize=minimize)
        return discovery.evalue_search(threshold)
    if not isinstance(given, Algorithm):
        raise ValueError(f"algorithm must be one such as good_arm.ucb(), got {given!r}")
    if threshold is not None and threshold != given.params.get("threshold"):
        raise ValueError(f"threshold is {threshold}, which is not that of {given.name}")
    if minimize and not given.settings.get("minimize"):
        raise ValueError(f"minimize is set, but {given.name} was made without minimize=True")
    return given


def _question(
    algorithm: Algorithm, k: Any, epsilon: Any, budget: Any, probability: Any, max_pulls: Any
) -> Question:
    if algorithm.goal == "discovery" and epsilon is not None:
        raise ValueError("epsilon is for a good arm, so it does not go with a threshold")
    if algorithm.goal == "good_arm" and k is not None:
        raise ValueError("k counts discoveries, so it needs a threshold")
    if k is None and epsilon is None and budget is None:
        raise ValueError("a plan needs k (with a threshold), epsilon or budget")
    return Question(
        k=None if k is None else _checks.integer("k", k),
        epsilon=None if epsilon is None else _checks.positive("epsilon", epsilon),
        minimize=bool(algorithm.settings.get("minimize")),
        budget=None if budget is None else _checks.integer("budget", budget, maximum=MAX_PULLS),
        probability=_checks.probability("probability", probability),
        max_pulls=_checks.integer("max_pulls", max_pulls, maximum=MAX_PULLS),
    )


def _uniform_like(algorithm: Algorithm) -> Algorithm:
    settings = algorithm.settings
    if algorithm.goal == "good_arm":
        return good_arm.uniform(minimize=bool(settings.get("minimize")))
    shared = {key: settings[key] for key in ("threshold", "delta", "below") if key in settings}
    return discovery.uniform(
        control="fdr" if settings.get("control") == "fdr" else "fwer", **shared
    )


def _long_enough(algorithm: Algorithm, arms: Arms, question: Question, job: dict[str, Any]) -> Any:
    budgets = [question.budget] if question.budget else []
    horizon = max([*budgets, min(_FIRST_HORIZON, question.max_pulls) * question.has_goal])
    while True:
        result = simulate(algorithm, arms, pulls=horizon, at=[*_times(horizon), *budgets], **job)
        if not question.has_goal or horizon >= question.max_pulls or question.impossible(result):
            return result
        if np.isfinite(question.pulls_needed(result).high):
            return result
        horizon = min(horizon * _GROWTH, question.max_pulls)


def _times(horizon: int) -> list[int]:
    steps = np.arange(np.log10(horizon) * _TIMES_PER_DECADE)
    return np.unique(10 ** (steps / _TIMES_PER_DECADE) // 1).astype(int).tolist()
