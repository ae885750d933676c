"""The best k: regret on SWE-bench, wrong certificates among near ties, and the cost of a pull.

python -m experiments.top_k [regret] [searches] [errors] [search_errors] [cost]
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxbandit as jb
from experiments import certificates
from experiments._shared import cell, run, run_sections, table
from jaxbandit.results import intervals

SHARES, BEST = (0.02, 0.05, 0.1), 5  # of the matrix of SWE-bench; and how many agents to select
K, EPSILON, NEAR_TIES, ITEMS = 3, certificates.EPSILON, 30, 200


def regret() -> None:
    arms = jb.datasets.swe_bench()
    rows: list[list[Any]] = [["successive_rejects"], ["uniform"], ["certify, ε = 0"]]
    for share in SHARES:
        budget = round(share * np.asarray(arms.scores).size)
        algorithms = jb.top_k.successive_rejects(BEST, budget), jb.top_k.uniform(BEST)
        for row, algorithm in zip(rows, [*algorithms, jb.top_k.certify(BEST, 0)], strict=True):
            result = run(algorithm, arms, pulls=budget, trials=1_000)
            row.append(cell(intervals.mean(100 * result.simple_regret()), ".2f"))
    table("Regret in points, of 1,000 trials", ["algorithm", *map("{:.0%}".format, SHARES)], rows)


def searches() -> None:
    scores = np.asarray(jb.datasets.swe_bench().scores)
    (agents, tasks), means = map(range, scores.shape), scores.mean(axis=1)
    options: Any = {"items": tasks, "top": BEST, "noisy": False, "reward_range": (0, 1)}
    options |= {"budget": round(0.05 * scores.size), "progress": False}
    tops = [jb.search(lambda a, t: scores[a, t], agents, seed=x, **options).top for x in range(40)]
    gaps = np.sort(means)[-BEST:].mean() - means[np.array(tops)].mean(axis=1)
    rows = [["search", cell(intervals.mean(100 * gaps), ".2f")]]
    table("Regret in points, of 40 searches", ["algorithm", "5%"], rows)


def near_ties(n: int = NEAR_TIES, items: int = ITEMS) -> list[jb.Arms]:
    """Every arm but the best K just fails to be ε-good."""
    return certificates.near_ties(n, items, best=K, spread=0.38)


def errors() -> None:
    rows = []
    for arms in near_ties():
        for delta in (0.05, 0.5):
            algorithm = jb.top_k.certify(K, EPSILON, delta=delta)
            result = run(algorithm, arms, pulls=2 * 10**5, trials=200)
            wrong = result.stopped & (result.shortfall() > EPSILON)
            stops = cell(result.estimate("stopping_time"))
            rows.append([arms.name, delta, int(wrong.sum()), int((~result.stopped).sum()), stops])
    header = ["arms", "δ", "wrong certificates", "did not stop", "median pulls"]
    table("Of 200 trials with near ties", header, rows)


def search_errors(runs: int = 5) -> None:
    """Through `search`, at δ = 0.2. A call fails just where its score would show the truth."""
    scores = np.asarray(near_ties(12, 100)[2].scores)
    (candidates, items), rng = map(range, scores.shape), np.random.default_rng(0)

    def hiding(chance: float, score_of: Callable[[int, int], float]) -> Callable[..., float | None]:
        def evaluate(candidate: int, item: int) -> float | None:
            score = score_of(candidate, item)
            return None if score == (candidate < K) and rng.random() < chance else score

        return evaluate

    def fixed(candidate: int, item: int) -> float:
        return float(scores[candidate, item])

    def random(candidate: int, item: int) -> float:
        return float(rng.random() < 0.25 + scores[candidate, item] / 2 + 0.055 * (candidate < K))

    cases = {
        "items that run out": (fixed, False),
        "the same, and 5% of telling calls fail": (hiding(0.05, fixed), False),
        "the same, and 40% of telling calls fail": (hiding(0.4, fixed), False),
        "noisy=True": (random, True),
        "the same, and 2% of telling calls fail": (hiding(0.02, random), True),
    }
    options: Any = {"items": items, "top": K, "epsilon": EPSILON, "delta": 0.2, "retries": 0}
    options |= {"reward_range": (0, 1), "budget": 15_000, "outage": 0, "progress": False}
    rows = []
    for name, (evaluate, noisy) in cases.items():
        outcomes = []
        for seed in range(runs):
            with warnings.catch_warnings(action="ignore"):
                found = jb.search(evaluate, candidates, noisy=noisy, seed=seed, **options)
            is_wrong = max(found.top or []) >= K
            outcomes.append([is_wrong, found.certified, is_wrong and found.certified])
        rows.append([name, *np.sum(outcomes, axis=0).tolist()])
    table(f"Of {runs} searches", ["scores", "wrong", "certified", "wrongly certified"], rows)


def cost() -> None:
    """No trial stops, as all arms tie. Time it on an idle machine."""
    rows, pulls = [], 10**6
    for n, k in (100, 5), (1_000, 5), (10_000, 5), (100_000, 5), (10_000, 1_000):
        job = jb.top_k.certify(k, 0), jb.gaussian(np.zeros(n))
        seconds = []
        for _ in range(3):  # The first compiles.
            start = time.perf_counter()
            jb.simulate(*job, pulls=pulls, trials=1, progress=False)
            seconds.append(time.perf_counter() - start)
        rows.append([f"{n:,}", f"{k:,}", f"{1e9 * min(seconds) / pulls:.0f}"])
    table("top_k.certify on one core", ["arms", "k", "ns a pull"], rows)


if __name__ == "__main__":
    run_sections(regret, searches, errors, search_errors, cost)
