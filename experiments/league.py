"""Every algorithm on the same seeds, on real data and on synthetic families.

Each runs at its defaults. Where a setting serves a rival better, it is entered with that too.

python -m experiments.league [good_arm] [discovery] [longer] [clicks]
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

import jaxbandit as jb
from experiments._shared import cell, panels, run, save, table
from jaxbandit.results import intervals, style

PULLS, TRIALS, EARLY = 100_000, 100, 10_000
LONG_TIMES = (1_000, 10_000, 100_000, 1_000_000)
CLICK_PULLS, CLICK_RANKS = 400_000, (1, 5, 10)


def two_level(n: int, m: int, baseline: float, good: float) -> tuple[jb.Arms, float]:
    """Bernoulli arms, with their baseline as the threshold for discoveries."""
    arms = jb.synthetic.two_level(n, m, good - baseline, baseline=baseline, kind="bernoulli")
    return arms, baseline


FAMILIES = {
    "needle": two_level(1_000, 1, 0.3, 0.6),
    "many good": two_level(1_000, 200, 0.3, 0.6),
    "weak": two_level(1_000, 50, 0.45, 0.55),
    "clicks": two_level(1_000, 50, 0.01, 0.03),
    "10 arms": two_level(10, 3, 0.45, 0.5),
    "100,000 arms": two_level(100_000, 1_000, 0.3, 0.6),
}


def good_arm_instances() -> dict[str, jb.Arms]:
    contests = {f"contest {number}": jb.datasets.caption_contest(number) for number in (641, 652)}
    levels = (np.arange(2_000) + 0.5) / 2_000
    tails = {
        "heavy tail": jb.gaussian(0.2 * stats.t(3).ppf(levels)),
        "left tail": jb.gaussian(2 * np.log(levels)),
    }
    return contests | {name: arms for name, (arms, _) in FAMILIES.items()} | tails


def standings(name: str, metric: str, form: str, results: Mapping[str, Mapping[str, Any]]) -> None:
    """Print and draw `results[instance][algorithm]`. The best mean of a column is bold."""
    figure, axes = panels(-(-len(results) // 3), 3)
    for ax, (instance, column) in zip(axes, results.items(), strict=False):
        for algorithm, result in column.items():
            times = result.times[result.times >= 100]
            style.band(ax, times, result.estimate(metric, t=times), label=algorithm)
        ax.set_xscale("log" if name == "good_arm" else "linear")
        style.finish(ax, "pulls", "mean " + metric.replace("_", " "), instance)
        ax.get_legend().remove()
    for spare in axes[len(results) :]:
        spare.axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", handlelength=4)
    save(figure, f"league_{name}")

    for t in (EARLY, PULLS):
        columns = []
        for column in results.values():
            means = [result.estimate(metric, t=t).value for result in column.values()]
            best = f"{min(means) if name == 'good_arm' else max(means):{form}}"
            texts = [f"{mean:{form}}" for mean in means]
            columns.append([f"**{x}**" if x == best and len(set(texts)) > 1 else x for x in texts])
        rows = zip(column, *columns, strict=True)
        table(f"Mean {metric} at {t:,} pulls", ["algorithm", *results], rows)


def play(
    defaults: list[jb.Algorithm], tuned: Mapping[str, jb.Algorithm], arms: jb.Arms
) -> dict[str, Any]:
    entries = {one.name.partition(".")[2]: one for one in defaults} | dict(tuned)
    return {name: run(one, arms, pulls=PULLS, trials=TRIALS) for name, one in entries.items()}


def good_arm() -> None:
    algorithms = [
        jb.good_arm.empirical_bayes(),
        jb.good_arm.infinite_lucb(),
        jb.good_arm.infinite_ucb(),
        jb.good_arm.lucb(),
        jb.good_arm.ucb(),
        jb.good_arm.uniform(),
        jb.good_arm.bracketed_halving(),
        jb.good_arm.best_of_both(0.01),  # ε has no default; this is below every family's gap
    ]
    tuned = {
        "infinite_lucb, half bonus": jb.good_arm.infinite_lucb(exploration=0.5),
        "lucb, lower bound": jb.good_arm.lucb(recommend="lower-bound"),
        "best_of_both, shared": jb.good_arm.best_of_both(0.01, share_samples=True),
    }
    results = {name: play(algorithms, tuned, arms) for name, arms in good_arm_instances().items()}
    standings("good_arm", "simple_regret", ".3f", results)


def discovery() -> None:
    names = ("evalue_search", "infinite_ucb", "ucb", "hdoc", "elimination", "uniform")
    instances = {"Drosophila": (jb.datasets.drosophila(), 0.0), **FAMILIES}
    results = {}
    for instance, (arms, threshold) in instances.items():
        defaults = [getattr(jb.discovery, name)(threshold) for name in names]
        bound = "bernoulli" if instance in FAMILIES else "mixture"
        tuned = {
            "infinite_ucb, tight": jb.discovery.infinite_ucb(threshold, bound=bound),
            "infinite_ucb, tight, nested": jb.discovery.infinite_ucb(
                threshold, bound=bound, draw="nested"
            ),
            "ucb, tight": jb.discovery.ucb(threshold, bound=bound),
        }
        results[instance] = play(defaults, tuned, arms)
    standings("discovery", "true_discoveries", ".1f", results)
    entries = results["Drosophila"]
    rates = [f"{max(column[name].fdr() for column in results.values()):.4f}" for name in entries]
    table(f"Largest FDR on any instance at {PULLS:,} pulls", entries, [rates])


def longer() -> None:
    """empirical_bayes against ILUCB, for longer. Trials are paired, so differences are too."""
    rows = []
    instances = good_arm_instances()
    for name in ("contest 641", "needle"):
        arms = instances[name]
        ours, theirs = (
            run(algorithm, arms, pulls=LONG_TIMES[-1], trials=TRIALS)
            for algorithm in (jb.good_arm.empirical_bayes(), jb.good_arm.infinite_lucb())
        )
        widest = np.ptp(ours.means)
        for t in LONG_TIMES:
            new, old = ours.simple_regret(t), theirs.simple_regret(t)
            change = f"{new.mean() / old.mean() - 1:+.0%}" if old.any() else ""
            difference = cell(intervals.mean(new - old, within=(-widest, widest)), "+.4f")
            rows.append([name, t, f"{new.mean():.4f}", f"{old.mean():.4f}", difference, change])
    header = ["instance", "pulls", "empirical_bayes", "ILUCB", "difference", "change"]
    table("Mean simple regret", header, rows)


def clicks() -> None:
    """For rare events, σ = 1/2 overstates the noise: at a rate of 1% it is 0.1."""
    arms, threshold = FAMILIES["clicks"]
    rows, medians = [], []
    for evalue in ("bernoulli", "normal"):
        algorithm = jb.discovery.evalue_search(threshold, evalue=evalue)
        result = run(algorithm, arms, pulls=CLICK_PULLS, trials=TRIALS)
        times = [result.estimate("time_to_discover", k=k) for k in CLICK_RANKS]
        rows.append([evalue, *(cell(time) for time in times)])
        medians.append(np.array([time.value for time in times]))
    rows.append(["ratio", *(f"{x:.3f}" if 0 < x < np.inf else "" for x in medians[0] / medians[1])])
    header = ["evalue", *(f"k = {k}" for k in CLICK_RANKS)]
    table("Median pulls to k true discoveries among click rates", header, rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (good_arm, discovery, longer, clicks)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"sections are {', '.join(sections)}; got {', '.join(sorted(unknown))}")
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
