"""`search` beside Optuna and equal shares on SWE-bench, and what `search` itself costs.

The part "optuna" needs `pip install optuna`, which nothing else uses. Time on an idle machine.
"""

import argparse
import functools
import itertools
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import jaxbandit as jb
from experiments._shared import cell, table
from jaxbandit.results import intervals

Scores = NDArray[np.float64]  # [agents, tasks]
Method = Callable[[Scores, int, int], int]  # (scores, budget, seed) -> the agent that it picks
SHARES = 0.02, 0.05
TUNING_SEEDS = range(10_000, 10_100)
WILCOXON = stats.wilcoxon


class Pruning(NamedTuple):
    tasks: int  # A trial that is not pruned takes them all, so a subset stretches the budget.
    p_threshold: float
    n_startup_steps: int


GRID = (15, 25, 40, 60, 100, 150, 250, 500), (0.02, 0.1, 0.2, 0.35, 0.5, 1.0), (2, 4, 8, 16)


def searched(scores: Scores, budget: int, seed: int) -> int:
    agents, tasks = map(range, scores.shape)
    options: Any = {"items": tasks, "budget": budget, "seed": seed, "progress": False}
    options["noisy"] = False
    return jb.search(lambda a, t: scores[a, t], agents, reward_range=(0, 1), **options).best


def equal_shares(scores: Scores, budget: int, seed: int) -> int:
    rng = np.random.default_rng(seed)
    agents = rng.permutation(len(scores))  # for ties
    tasks = rng.permutation(scores.shape[1])[: budget // len(scores)]
    return agents[scores[np.ix_(agents, tasks)].sum(axis=1).argmax()]


def trials(scores: Scores, size: int, seed: int) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """Each agent once, as by a grid sampler, and the tasks shuffled as the pruner's docs advise."""
    rng = np.random.default_rng(seed)
    tasks = rng.permutation(scores.shape[1])[:size]
    for agent in rng.permutation(len(scores)).tolist():
        yield agent, rng.permutation(tasks)


@functools.cache
def signed_rank(losses: int, ties: int, wins: int) -> Any:
    """The pruner's test, for scores of 0 and 1. SciPy's would take most of the time."""
    differences = np.repeat([-1.0, 0.0, 1.0], [losses, ties, wins])
    return WILCOXON(differences, alternative="less", zero_method="zsplit")


def with_optuna(pruning: Pruning, scores: Scores, budget: int, seed: int) -> int:
    """A trial that is pruned gives its mean so far. One that the budget cuts off is dropped."""
    import optuna  # type: ignore[import-not-found]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    pruner = optuna.pruners.WilcoxonPruner(
        p_threshold=pruning.p_threshold, n_startup_steps=pruning.n_startup_steps
    )
    study, agents = optuna.create_study(direction="maximize", pruner=pruner), []
    for agent, tasks in trials(scores, pruning.tasks, seed):
        trial, seen = study.ask(), []
        agents.append(agent)
        for task in tasks.tolist():
            if (budget := budget - 1) < 0:
                return agents[study.best_trial.number]
            seen.append(scores[agent, task])
            trial.report(seen[-1], task)
            if trial.should_prune():
                break
        study.tell(trial, sum(seen) / len(seen))
    return agents[study.best_trial.number]


def as_optuna_would(pruning: Pruning, scores: Scores, budget: int, seed: int) -> int:
    """The same picks, quickly enough to try many settings."""
    best, best_mean = -1, -1.0
    for agent, tasks in trials(scores, pruning.tasks, seed):
        signs, total = [0, 0, 0], 0
        pairs = scores[[[agent], [best]], tasks].astype(int).tolist()
        for step, (mine, theirs) in enumerate(zip(*pairs, strict=True), 1):
            if (budget := budget - 1) < 0:
                return best
            signs[1 + mine - theirs] += 1
            total += mine
            is_tested = step >= pruning.n_startup_steps and total / step < best_mean
            if is_tested and signed_rank(*signs).pvalue < pruning.p_threshold:
                break
        if total / step > best_mean:
            best, best_mean = agent, total / step
    return best


def regrets(method: Method, scores: Scores, budget: int, seeds: range) -> Scores:
    """[seeds] in points of accuracy."""
    means = scores.mean(axis=1)
    return 100 * (means.max() - means[[method(scores, budget, seed) for seed in seeds]])


def tuned(scores: Scores, budget: int) -> Pruning:
    """The best of the grid for this very matrix and budget, on seeds of its own."""

    def loss(seeds: range, pruning: Pruning) -> float:
        return regrets(functools.partial(as_optuna_would, pruning), scores, budget, seeds).mean()

    settings = itertools.starmap(Pruning, itertools.product(*GRID))
    finalists = sorted(settings, key=functools.partial(loss, TUNING_SEEDS[:30]))[:24]
    return min(finalists, key=functools.partial(loss, range(20_000, 20_500)))


def report(name: str, runs: int, method_for: Callable[[Scores, int], Method]) -> None:
    scores: Any = jb.datasets.swe_bench().scores
    budgets, cells = [round(share * scores.size) for share in SHARES], []
    for budget in budgets:
        found = regrets(method_for(scores, budget), scores, budget, range(runs))
        cells.append(cell(intervals.mean(found), ".2f"))
    header = ["method", *(f"{budget:,} calls" for budget in budgets)]
    table(f"Mean regret in points, with 95% intervals; {runs:,} runs", header, [[name, *cells]])


def optuna_at(pruning: Pruning, checked: int) -> Method:
    """The quick version, which Optuna itself must agree with on the first seeds."""

    def remembered(differences: Scores, **_: str) -> Any:
        return signed_rank(*np.bincount(differences.astype(int) + 1, minlength=3).tolist())

    def pick(scores: Scores, budget: int, seed: int) -> int:
        agent = as_optuna_would(pruning, scores, budget, seed)
        if seed < checked:
            with mock.patch.object(stats, "wilcoxon", remembered), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "WilcoxonPruner is experimental")
                assert with_optuna(pruning, scores, budget, seed) == agent
        return agent

    print(pruning)
    return pick


def seconds(evaluate: Any, budget: int, **options: Any) -> float:
    start = time.perf_counter()
    found = jb.search(evaluate, range(500), budget=budget, progress=False, **options)
    assert found.calls == budget
    return time.perf_counter() - start


def timings() -> None:
    rng = np.random.default_rng(0)
    means = rng.beta(8, 8, 500)

    def evaluate(candidate: int, item: int = 0) -> bool:
        return rng.random() < means[candidate]

    def slow(candidate: int, item: int = 0) -> bool:
        time.sleep(0.05)
        return evaluate(candidate)

    rows = []
    for name, items in (("none", None), ("1,000", range(1_000))):
        timed = functools.partial(seconds, items=items, reward_range=(0, 1), noisy=False)
        start = timed(evaluate, 10)
        each = np.median([timed(evaluate, 3_000) for _ in range(5)]) / 3_000
        with tempfile.TemporaryDirectory() as folder:
            kept = timed(evaluate, 1_000, path=Path(folder, "search.db")) / 1_000
        speedup = timed(slow, 320) / timed(slow, 320, workers=8)
        rows.append(
            [name, f"{start:.1f}", f"{1e3 * each:.2f}", f"{1e3 * kept:.2f}", f"{speedup:.1f}"]
        )
    header = "items", "first search, s", "ms a call", "with a path", "8 workers against 1, at 50 ms"
    table("What search costs with 500 candidates", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["search", "equal", "optuna", "timings"])
    parser.add_argument("--runs", type=int, help="for each budget")
    arguments = parser.parse_args()
    runs = arguments.runs or (150 if arguments.part == "search" else 2_000)
    if arguments.part == "search":
        report("search", runs, lambda *_: searched)
    elif arguments.part == "equal":
        report("equal shares", runs, lambda *_: equal_shares)
    elif arguments.part == "optuna":
        report("Optuna, tuned", runs, lambda *problem: optuna_at(tuned(*problem), 25))
        report("Optuna's defaults", runs, lambda *_: optuna_at(Pruning(500, 0.1, 2), 5))
    else:
        timings()


if __name__ == "__main__":
    main()
