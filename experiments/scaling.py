"""The paper's central claim: the cost of a good arm, or of k discoveries, goes as n/m, not as n.

python -m experiments.scaling
"""

from typing import Any

import numpy as np

import jaxbandit as jb
from experiments._shared import cell, panels, run, save, table
from jaxbandit.results import Estimate, style

# m of n Bernoulli arms are at BASELINE + GAP, and the rest at BASELINE, which is the threshold.
BASELINE, GAP, K = 0.25, 0.5, 5
FIXED_SHARE = [(n, n // 100) for n in (1_000, 10_000, 100_000, 1_000_000)]
FIXED_SIZE = [(10_000, m) for m in (1_000, 300, 100, 30, 10)]
PULLS, TRIALS = 400_000, 100
PULLS_PER_ARM = 4  # for runs that need more than PULLS because n is large
FEW_TRIALS = 20  # for a search for discoveries that needs more than PULLS

GOALS = {
    "an ε-good arm": {"ILUCB": jb.good_arm.infinite_lucb(), "UCB": jb.good_arm.ucb()},
    f"{K} true discoveries": {
        "IUCB": jb.discovery.infinite_ucb(BASELINE),
        "UCB": jb.discovery.ucb(BASELINE),
    },
}


def instance(n: int, m: int) -> jb.Arms:
    return jb.synthetic.two_level(n, m, GAP, baseline=BASELINE, kind="bernoulli")


def median_pulls(algorithm: jb.Algorithm, arms: jb.Arms) -> tuple[Estimate, int]:
    """The median pulls to the algorithm's goal, and the horizon that it was given."""
    bracketed = "infinite" in algorithm.name
    if algorithm.goal == "good_arm":
        pulls = PULLS if bracketed else max(PULLS, PULLS_PER_ARM * arms.n)
        result = run(algorithm, arms, pulls=pulls, trials=TRIALS)
        return result.estimate("time_to_good", epsilon=GAP / 2), pulls

    # A discovery is final, so these runs need only outlast the median's interval.
    arms_per_hit = arms.n // int((np.asarray(arms.means) > BASELINE).sum())
    pulls = 400 * arms_per_hit if bracketed else max(PULLS // 4, PULLS_PER_ARM * arms.n)
    result = run(algorithm, arms, pulls=pulls, trials=TRIALS if pulls <= PULLS else FEW_TRIALS)
    return result.estimate("time_to_discover", k=K), pulls


def series(ax: Any, shapes: list[tuple[int, int]], axis: str, goal: str) -> None:
    """Draw and print one goal's times along `axis`, which is "n" or "n/m"."""
    x = [n if axis == "n" else n // m for n, m in shapes]
    instances = [instance(n, m) for n, m in shapes]
    rows = []
    for name, algorithm in GOALS[goal].items():
        found = [median_pulls(algorithm, arms) for arms in instances]
        times, horizon = np.transpose([time for time, _ in found]), max(h for _, h in found)
        style.band(ax, x, Estimate(*times), label=name, horizon=horizon)
        rows.append([name, *(cell(time) for time, _ in found)])

    # Theorem 1 is proven for Gaussian arms, so for these it is a scale and no more.
    k = 1 if algorithm.goal == "good_arm" else K
    lower = [jb.complexity.h_low(arms, threshold=BASELINE, k=k).value for arms in instances]
    ax.plot(x, lower, ":", color="black", label="H_low (Theorem 1)")
    ax.set(xscale="log", yscale="log")
    title = f"{goal}, " + ("m/n = 1%" if axis == "n" else f"n = {shapes[0][0]:,}")
    style.finish(ax, axis, "median pulls", f"Time to {title}")
    table(f"Median pulls to {title}", [axis, *x], [*rows, ["H_low", *(f"{h:.3g}" for h in lower)]])


def main() -> None:
    figure, axes = panels(2, 2)
    for column, goal in enumerate(GOALS):
        series(axes[column], FIXED_SHARE, "n", goal)
        series(axes[2 + column], FIXED_SIZE, "n/m", goal)
    save(figure, "scaling")


if __name__ == "__main__":
    main()
