"""Whether plans come true: budgets from noisy pilots, tried on the truths behind those pilots."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxbandit as jb
from experiments._shared import cell, table
from jaxbandit.planning import _search
from jaxbandit.results import intervals

ARMS, K, MAX_PULLS = 300, 10, 144_000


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
    counts = np.full(truth.n, count)
    if truth.kind == "bernoulli":
        return jb.bernoulli(rng.binomial(count, truth.means) / count, counts=counts)
    return jb.gaussian(rng.normal(truth.means, count**-0.5), counts=counts)


def plan(arms: jb.Arms, **question: Any) -> Any:
    """`jb.plan` without its comparison with uniform sampling, which takes most of its time."""
    with mock.patch.object(_search, "_rivals", lambda algorithm: {"planned": algorithm}):
        return jb.plan(arms, max_pulls=MAX_PULLS, progress=False, **question)


def budgets(truths: int, seed: int) -> None:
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    budgets(args.truths, args.seed)


if __name__ == "__main__":
    main()
