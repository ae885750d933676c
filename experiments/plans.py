"""Whether plans come true: budgets from noisy pilots, tried on the truths behind those pilots.

python -m experiments.plans [budgets] [plates]
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxbandit as jb
from experiments._shared import cell, run_sections, table
from jaxbandit.planning import _api
from jaxbandit.results import intervals

ARMS, K, MAX_PULLS, PLATE = 300, 10, 144_000, 384


class Family(NamedTuple):
    draw: Callable[[np.random.Generator], np.ndarray]  # [ARMS] true means
    kind: str
    epsilon: float
    threshold: float
    pilots: dict[str, int]  # measurements of each arm


def spike_and_slab(rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(ARMS) < 0.1, rng.normal(1.5, 0.5, ARMS), 0)


REPLICATES = {"thin": 3, "rich": 30}
FAMILIES = {
    "beta": Family(lambda r: r.beta(2, 6, ARMS), "bernoulli", 0.05, 0.35, {"thin": 8, "rich": 80}),
    "normal": Family(lambda r: r.normal(0, 0.6, ARMS), "gaussian", 0.2, 0.3, REPLICATES),
    "skewed": Family(lambda r: r.gamma(2, 0.4, ARMS), "gaussian", 0.2, 1.0, REPLICATES),
    "spike and slab": Family(spike_and_slab, "gaussian", 0.2, 0.0, REPLICATES),
}


def pilot_of(truth: jb.Arms, count: int, rng: np.random.Generator) -> jb.Arms:
    means, counts = np.asarray(truth.means), np.full(truth.n, count)
    if truth.kind == "bernoulli":
        return jb.bernoulli(rng.binomial(count, means) / count, counts=counts)
    return jb.gaussian(rng.normal(means, count**-0.5), counts=counts)


def plan(arms: jb.Arms, **question: Any) -> Any:
    """`jb.plan` without its comparison with uniform sampling, which takes most of its time."""
    with mock.patch.object(_api, "_rivals", lambda algorithm: {"planned": algorithm}):
        return jb.plan(arms, max_pulls=MAX_PULLS, progress=False, **question)


def budgets(truths: int = 20, seed: int = 0) -> None:
    rows, pooled = [], []
    for number, (name, family) in enumerate(FAMILIES.items()):
        goals: dict[str, dict[str, Any]] = {
            "a good arm": {"epsilon": family.epsilon},
            f"{K} discoveries": {"threshold": family.threshold, "k": K},
        }
        for title, goal in goals.items():
            tried: dict[str, list[tuple[float, float]]] = {size: [] for size in family.pilots}
            for repeat in range(truths):
                rng = np.random.default_rng([seed, number, repeat])
                truth = getattr(jb, family.kind)(family.draw(rng))
                seeds = iter(rng.integers(2**32, size=4).tolist())
                need = plan(truth, seed=next(seeds), **goal).pulls or MAX_PULLS
                trial_seed = next(seeds)
                for size, count in family.pilots.items():
                    pulls = plan(pilot_of(truth, count, rng), seed=next(seeds), **goal).pulls
                    if pulls:
                        tried[size].append((success(truth, goal, pulls, trial_seed), pulls / need))
            for size, pairs in tried.items():
                rows.append([name, title, size, *judged(pairs, truths)])
                print(*rows[-1], sep=", ", file=sys.stderr)
                pooled += pairs
    header = ["family", "goal", "pilot", "no budget", "success", "median budget / need"]
    every = ["all", "", "", *judged(pooled, truths * len(rows))]
    table(f"90% budgets on {truths} truths of {ARMS} arms each", header, [*rows, every])


def success(truth: jb.Arms, goal: dict[str, Any], pulls: int, seed: int) -> float:
    """The share of fresh trials on the truth that hold the goal after `pulls`."""
    job: dict[str, Any] = {"pulls": pulls, "trials": 200, "seed": seed, "progress": False}
    if "k" in goal:
        result = jb.simulate(jb.discovery.evalue_search(goal["threshold"]), truth, **job)
        return float(np.mean(result.true_discoveries() >= goal["k"]))
    result = jb.simulate(jb.good_arm.empirical_bayes(), truth, **job)
    return float(np.mean(result.simple_regret() < goal["epsilon"]))


def judged(pairs: list[tuple[float, float]], asked: int) -> list[Any]:
    if len(pairs) < 2:
        return [asked - len(pairs), "", ""]
    successes, ratios = np.transpose(pairs)
    success = cell(intervals.mean(successes, within=(0, 1), step=0), ".3f")
    return [asked - len(pairs), success, f"{np.median(ratios):.2f}"]


def live_run(truth: jb.Arms, planned: Any, seed: int) -> int:
    """The true discoveries of a real experiment that does as the plan says."""
    means, rng = np.asarray(truth.means), np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        search, path = jb.discovery.evalue_search(0.0), Path(folder, "screen.db")
        experiment = jb.Experiment.create(path, search, truth, rounds=planned.plates, seed=seed)
        for _ in range(planned.plates):
            plate = experiment.ask(PLATE, repeats=True)
            experiment.tell({request: rng.normal(means[request.arm]) for request in plate})
        return int((means[list(map(int, experiment.status().discoveries or []))] > 0).sum())


def plates(runs: int = 300) -> None:
    truth = jb.gaussian(np.repeat([1.5, 0.0], [100, 1_900]))
    planned = plan(truth, threshold=0.0, k=2 * K, plate=PLATE, trials=1_000)
    found = {
        "planned": planned.results["planned"].true_discoveries(),
        "live": np.array([live_run(truth, planned, seed) for seed in range(runs)]),
    }
    rows = (
        [name, len(x), cell(intervals.mean(x), ".1f"), cell(intervals.rate(x >= 2 * K), ".2f")]
        for name, x in found.items()
    )
    header = ["", "runs", "true discoveries", f"chance of {2 * K}"]
    table(f"{planned.plates} plates of {PLATE}", header, rows)


if __name__ == "__main__":
    run_sections(budgets, plates)
