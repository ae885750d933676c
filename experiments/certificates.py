"""How soon `certify` stops, and how often it is wrong.

python -m experiments.certificates [contest] [errors]
"""

import numpy as np

import jaxbandit as jb
from experiments._shared import cell, run, run_sections, table

EPSILON, NEAR_TIES, ITEMS = 0.1, 10, 400


def contest() -> None:
    arms, early = jb.datasets.caption_contest(641), (10_000, 100_000)
    entries = {
        "certify": (jb.good_arm.certify(0.05), 1_000_000, 100),
        "lucb, bound='bernoulli'": (jb.good_arm.lucb(0.05, bound="bernoulli"), 4_000_000, 10),
        "lucb": (jb.good_arm.lucb(0.05), 20_000_000, 10),
    }
    rows = []
    for name, (algorithm, pulls, trials) in entries.items():
        result = run(algorithm, arms, pulls=pulls, trials=trials)
        regrets = (f"{result.simple_regret(t).mean():.3f}" for t in early)
        rows.append([name, trials, cell(result.estimate("stopping_time")), *regrets])
    header = ["algorithm", "trials", "median pulls to stop", *(f"regret at {t:,}" for t in early)]
    table("Certifying ε = 0.05 on contest 641", header, rows)


def near_ties(
    n: int = NEAR_TIES, items: int = ITEMS, best: int = 1, spread: float = 0.39
) -> list[jb.Arms]:
    """All arms but the `best` few just fail to be ε-good. Grades are within `spread` of a mean."""
    rng = np.random.default_rng(0)
    means = np.r_[[0.5 + EPSILON + 1 / items] * best, [0.5] * (n - best)]
    ease = rng.normal(size=items) + rng.normal(size=(n, items))
    solved = ease.argsort().argsort() >= np.round(items * (1 - means))[:, None]
    ease -= ease.mean(axis=1, keepdims=True)
    graded = means[:, None] + spread * ease / np.abs(ease).max()
    return [
        jb.bernoulli(means, name="Bernoulli"),
        jb.gaussian(means, 0.5, name="Gaussian"),
        jb.replay(solved, name="0/1 on shared items"),
        jb.replay(solved, shared=False, name="0/1, an order each"),
        jb.replay(graded, name="graded, on shared items"),
    ]


def errors() -> None:
    rows = []
    for arms in near_ties():
        for delta in (0.05, 0.5):
            result = run(jb.good_arm.certify(EPSILON, delta=delta), arms, pulls=10**5, trials=2_000)
            chosen = np.asarray(arms.means)[result.recommendation()]
            counts = result.simple_regret() > EPSILON, result.lower_bound > chosen
            stops = cell(result.estimate("stopping_time"))
            unstopped = int((~result.stopped).sum())
            rows.append([arms.name, delta, *(int(x.sum()) for x in counts), unstopped, stops])
    header = ["arms", "δ", "wrong arm", "bound too high", "did not stop", "median pulls"]
    table("Of 2,000 trials with near ties", header, rows)


if __name__ == "__main__":
    run_sections(contest, errors)
