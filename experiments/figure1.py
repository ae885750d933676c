"""The paper's Figure 1: the pulls until the recommended caption is ε-good for good.

python -m experiments.figure1
"""

import numpy as np

import jaxbandit as jb
from experiments._shared import cell, panels, run, save, table
from jaxbandit.results import style

PULLS, TRIALS = 3_000_000, 100
EPSILONS = (0.25, 0.2, 0.15, 0.1, 0.05)
TIMES = (1_000, 10_000, 100_000, 1_000_000, PULLS)
CERTIFIED_EPSILON, CERTIFY_PULLS, CERTIFY_TRIALS = 0.32, 4_000_000, 100

# The paper's LUCB recommends its best mean, and ILUCB its best lower bound. The second row gives
# LUCB that rule too, to tell what the brackets win from what the rule wins.
ALGORITHMS = {
    "LUCB, best mean": jb.good_arm.lucb(),
    "LUCB, best lower bound": jb.good_arm.lucb(recommend="lower-bound"),
    "ILUCB, nested": jb.good_arm.infinite_lucb(draw="nested"),
    "ILUCB, independent": jb.good_arm.infinite_lucb(draw="independent"),
}


def draw(arms: jb.Arms, results: dict[str, jb.GoodArmResult]) -> None:
    figure, [ax] = panels(1, 1)
    figure.set_size_inches(8, 4.6)
    epsilons = np.linspace(0.02, 0.32, 61)
    for name, result in results.items():
        times = result.estimate("time_to_good", epsilon=epsilons)
        style.band(ax, epsilons, times, label=name, horizon=PULLS)
    ax.set_yscale("log")
    title = f"Caption contest 641: medians of {TRIALS} trials, with 95% bands"
    style.finish(ax, "ε", "last pull with a recommendation that is not ε-good", title)
    save(figure, "figure1")

    figure, [left, right] = panels(1, 2)
    left.hist(arms.means, bins=50, color=style.COLOURS[0])
    style.finish(left, "share of funny or somewhat funny ratings", "captions")
    right.hist(arms.counts, bins=np.arange(100, 221, 2) - 0.5, color=style.COLOURS[0], log=True)
    style.finish(right, "ratings", "captions")
    save(figure, "captions")


def main() -> None:
    arms = jb.datasets.caption_contest(641)
    results = {
        name: run(algorithm, arms, pulls=PULLS, trials=TRIALS, at=TIMES)
        for name, algorithm in ALGORITHMS.items()
    }
    draw(arms, results)
    table(
        "Median τ",
        ["algorithm", *(f"ε = {epsilon}" for epsilon in EPSILONS)],
        (
            [name, *(cell(result.estimate("time_to_good", epsilon=e)) for e in EPSILONS)]
            for name, result in results.items()
        ),
    )
    table(
        "Mean simple regret",
        ["algorithm", *TIMES],
        (
            [name, *(cell(result.estimate("simple_regret", t=t), ".3f") for t in TIMES)]
            for name, result in results.items()
        ),
    )

    # Being right is not knowing it: with an ε, LUCB goes on until it can certify its arm.
    rows = []
    for name, bound in {"Kalyanakrishnan et al.": None, "lil at δ/n": "lil"}.items():
        algorithm = jb.good_arm.lucb(CERTIFIED_EPSILON, bound=bound)
        result = run(algorithm, arms, pulls=CERTIFY_PULLS, trials=CERTIFY_TRIALS)
        pulls = cell(result.estimate("stopping_time"))
        rows.append([name, pulls, f"{result.stopped.sum()} of {result.trials}"])
    table(f"LUCB certifies ε = {CERTIFIED_EPSILON}", ["bound", "median pulls", "stopped"], rows)


if __name__ == "__main__":
    main()
