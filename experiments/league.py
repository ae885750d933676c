"""Every algorithm on the same seeds, on real data and on synthetic families.

Each runs at its defaults. Where a setting serves a rival better, it is entered with that too.
The one-line index is tuned to each instance and budget, on another seed than the one reported.

python -m experiments.league [good_arm] [discovery] [index] [steering] [replays] [longer] [clicks]
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxbandit as jb
from experiments._shared import cell, panels, run, run_sections, save, table
from jaxbandit.results import Estimate, intervals, style

PULLS, TRIALS, EARLY = 100_000, 100, 10_000
LONG_TIMES = (1_000, 10_000, 100_000, 1_000_000)
CLICK_PULLS, CLICK_RANKS = 400_000, (1, 5, 10)
SHARES, REPLAYS = (0.02, 0.05), 2_000
TOP_TWO_ARMS = 2_000  # at most, as its every pull scans them all
INDEX_BUDGETS = (EARLY, 25_000, 50_000, PULLS)
SCREEN_BUDGETS = (EARLY, 15_000, 20_000, 25_000, 50_000, PULLS)
EXPLORATIONS = (0.125, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0)  # the values of c that are tried
STEERING_BUDGETS, STEERING_TRIALS = (1_000, 3_000, *INDEX_BUDGETS), 400
TUNING_SEED, TUNING_TRIALS = 1, 20
# A plot of every entry would be unreadable. These are ours, the paper's and a few rivals.
DRAWN = {
    "good_arm": ("empirical_bayes", "infinite_lucb", "lucb", "lucb, lower bound", "uniform"),
    "discovery": ("evalue_search", "infinite_ucb", "infinite_ucb, tight", "ucb, tight"),
}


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


def discovery_instances() -> dict[str, tuple[jb.Arms, float]]:
    return {"Drosophila": (jb.datasets.drosophila(), 0.0), **FAMILIES}


def draw(
    name: str,
    metric: str,
    results: Mapping[str, Mapping[str, Any]],
    indexes: Mapping[str, Mapping[int, Any]] | None = None,
) -> None:
    """Curves of `results[instance][algorithm]`, and a dot for each `indexes[instance][t]`."""
    figure, axes = panels(-(-len(results) // 3), 3)
    for ax, (instance, column) in zip(axes, results.items(), strict=False):
        for algorithm in DRAWN[name]:
            result = column[algorithm]
            times = result.times[result.times >= 100]
            style.band(ax, times, result.estimate(metric, t=times), label=algorithm)
        if indexes:
            dots = indexes[instance]
            value, low, high = np.transpose([x.estimate(metric, t=t) for t, x in dots.items()])
            label = "one-line index, tuned to each budget"
            ax.errorbar(list(dots), value, [value - low, high - value], fmt="ko", label=label)
        ax.set_xscale("log" if name == "good_arm" else "linear")
        style.finish(ax, "pulls", "mean " + metric.replace("_", " "), instance)
        ax.get_legend().remove()
    for spare in axes[len(results) :]:
        spare.axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", handlelength=4)
    save(figure, f"league_{name}")


def standings(metric: str, form: str, t: int, results: Mapping[str, Mapping[str, Any]]) -> None:
    """The best mean of a column is bold."""
    entries, columns = max(results.values(), key=len), []
    for column in results.values():
        texts = {name: f"{x.estimate(metric, t=t).value:{form}}" for name, x in column.items()}
        best = (min if metric == "simple_regret" else max)(texts.values(), key=float)
        if len({*texts.values()}) > 1:
            texts |= {name: f"**{best}**" for name in texts if texts[name] == best}
        columns.append([texts.get(name, "") for name in entries])
    rows = zip(entries, *columns, strict=True)
    table(f"Mean {metric} at {t:,} pulls", ["algorithm", *results], rows)


def play(
    defaults: Iterable[jb.Algorithm], tuned: Mapping[str, jb.Algorithm], arms: jb.Arms
) -> dict[str, Any]:
    entries = {one.name.partition(".")[2]: one for one in defaults} | dict(tuned)
    return {name: run(one, arms, pulls=PULLS, trials=TRIALS) for name, one in entries.items()}


def good_arm() -> None:
    algorithms = [
        jb.good_arm.empirical_bayes(),
        jb.good_arm.certify(0.01),  # ε has no default; this is below every family's gap
        jb.good_arm.infinite_lucb(),
        jb.good_arm.infinite_ucb(),
        jb.good_arm.lucb(),
        jb.good_arm.ucb(),
        jb.good_arm.uniform(),
        jb.good_arm.bracketed_halving(),
        jb.good_arm.best_of_both(0.01),
    ]
    tuned = {
        "infinite_lucb, half bonus": jb.good_arm.infinite_lucb(exploration=0.5),
        "lucb, lower bound": jb.good_arm.lucb(recommend="lower-bound"),
        "best_of_both, shared": jb.good_arm.best_of_both(0.01, share_samples=True),
    }
    instances, results = good_arm_instances(), {}
    for name, arms in instances.items():
        slow = {"top_two": jb.good_arm.top_two(0.01)} if arms.n <= TOP_TWO_ARMS else {}
        results[name] = play(algorithms, tuned | slow, arms)
    draw("good_arm", "simple_regret", results)
    for t in (EARLY, PULLS):
        for name, arms in instances.items():
            told = run(jb.good_arm.successive_rejects(t), arms, pulls=t, trials=TRIALS)
            results[name]["successive_rejects"] = told
        standings("simple_regret", ".3f", t, results)


def tight_bound(arms: jb.Arms) -> str:
    return "bernoulli" if any(arms is family for family, _ in FAMILIES.values()) else "mixture"


def one_line_index(arm: Any, params: Mapping[str, Any]) -> Any:
    return arm.mean + params["c"] * arm.sigma / jnp.sqrt(arm.count)


def tuned_index(
    arms: jb.Arms, threshold: float, budgets: Iterable[int], control: str = "fdr"
) -> dict[int, Any]:
    """For each budget, a run of the index with the c, in brackets or not, that tuning found best.

    Among settings that make as many discoveries, the best is the one that makes them soonest.
    """
    test: dict[str, Any] = {"threshold": threshold, "bound": tight_bound(arms), "control": control}
    candidates = [
        jb.index_policy(one_line_index, name="index", brackets=brackets, c=c, **test)
        for brackets in (False, True)
        for c in EXPLORATIONS
    ]
    tuning = [
        run(one, arms, pulls=PULLS, trials=TUNING_TRIALS, seed=TUNING_SEED) for one in candidates
    ]
    results = {}
    for t in budgets:
        curves = (x.true_discoveries(np.arange(0, t + 1, 500)).mean(axis=0) for x in tuning)
        merits = [(curve[-1], curve.sum()) for curve in curves]
        results[t] = run(candidates[merits.index(max(merits))], arms, pulls=t, trials=TRIALS)
    return results


def discovery_entries(arms: jb.Arms, threshold: float) -> dict[str, jb.Algorithm]:
    names = ("evalue_search", "infinite_ucb", "ucb", "hdoc", "elimination", "uniform")
    bound = tight_bound(arms)
    return {name: getattr(jb.discovery, name)(threshold) for name in names} | {
        "infinite_ucb, tight": jb.discovery.infinite_ucb(threshold, bound=bound),
        "infinite_ucb, tight, nested": jb.discovery.infinite_ucb(
            threshold, bound=bound, draw="nested"
        ),
        "ucb, tight": jb.discovery.ucb(threshold, bound=bound),
    }


def discovery() -> None:
    results, indexes = {}, {}
    for instance, (arms, threshold) in discovery_instances().items():
        results[instance] = play([], discovery_entries(arms, threshold), arms)
        indexes[instance] = tuned_index(arms, threshold, INDEX_BUDGETS)
    draw("discovery", "true_discoveries", results, indexes)
    for t in (EARLY, PULLS):
        for instance, column in results.items():
            column["one-line index, tuned"] = indexes[instance][t]
        standings("true_discoveries", ".1f", t, results)
    entries = results["Drosophila"]
    rates = [f"{max(column[name].fdr() for column in results.values()):.4f}" for name in entries]
    table(f"Largest FDR on any instance at {PULLS:,} pulls", entries, [rates])


def index() -> None:
    """evalue_search at its defaults against the tuned index, and the settings of that index."""

    def count(result: Any, t: int) -> str:
        return cell(result.estimate("true_discoveries", t=t), ".1f")

    def rows(arms: jb.Arms, threshold: float, budgets: Iterable[int], control: str) -> list[Any]:
        algorithm = jb.discovery.evalue_search(threshold, control=control)
        ours = run(algorithm, arms, pulls=PULLS, trials=TRIALS)
        return [
            [t, count(ours, t), count(x, t), x.settings["c"], x.settings["brackets"] or "none"]
            for t, x in tuned_index(arms, threshold, budgets, control).items()
        ]

    header = ["pulls", "evalue_search", "one-line index, tuned", "c", "brackets"]
    for instance, (arms, threshold) in discovery_instances().items():
        is_screen = instance == "Drosophila"
        for control in ("fdr", "fwer") if is_screen else ("fdr",):
            found = rows(arms, threshold, SCREEN_BUDGETS if is_screen else INDEX_BUDGETS, control)
            table(f"{instance}, control={control!r}: mean true discoveries", header, found)


def steering() -> None:
    """The learnt prior against steering by evidence alone, on the same seeds."""
    rows = []
    for instance, (arms, threshold) in discovery_instances().items():
        rules = (jb.discovery.evalue_search(threshold, steering=x) for x in ("evidence", "learnt"))
        results = [run(one, arms, pulls=PULLS, trials=STEERING_TRIALS) for one in rules]
        means = (x.true_discoveries(STEERING_BUDGETS).mean(axis=0) for x in results)
        cells = (f"{a:#.3g}, {b:#.3g}".replace(".,", ",") for a, b in zip(*means, strict=True))
        rows.append([instance, *(x.rstrip(".") for x in cells), f"{results[1].fdr():.3f}"])
    header = ["problem", *STEERING_BUDGETS, "FDR, learnt"]
    table("Mean true discoveries, by evidence and by the learnt prior", header, rows)


def matrices() -> dict[str, np.ndarray]:
    """[arms, items] scores. ARC is not for download, and is used if JAXBANDIT_DATA holds it."""
    found: dict[str, Any] = {"SWE-bench": jb.datasets.swe_bench().scores}
    if (arc := Path(os.environ.get("JAXBANDIT_DATA", ""), "arc_challenge_scores.csv")).exists():
        found["ARC"] = jb.replay(arc).scores
    rng = np.random.default_rng(0)
    graded = rng.normal(0, 0.3, (1_000, 1)) + rng.normal(size=200) + rng.normal(size=(1_000, 200))
    return found | {"graded": stats.norm.cdf(graded)}


def replays() -> None:
    """Only successive_rejects is told the budget."""
    good, columns, header, certified = jb.good_arm, [], ["algorithm"], []
    for name, scores in matrices().items():
        shared = jb.replay(scores, name=name)
        apart = jb.replay(scores, replace=True, name=f"{name}, resampled")
        budgets = [round(share * scores.size) for share in SHARES]
        for share, budget in zip(SHARES, budgets, strict=True):
            entries = {
                "paired": (good.paired(), shared),
                "certify(0.02)": (good.certify(0.02), shared),
                "successive_rejects": (good.successive_rejects(budget), shared),
                "empirical_bayes": (good.empirical_bayes(), shared),
                "infinite_lucb": (good.infinite_lucb(), shared),
                "uniform": (good.uniform(), shared),
                "empirical_bayes, independent items": (good.empirical_bayes(), apart),
            }
            results = (
                run(*pair, pulls=budgets[-1], trials=REPLAYS, at=budgets)
                for pair in entries.values()
            )
            points = (100 * np.array(x.estimate("simple_regret", t=budget)) for x in results)
            columns.append([cell(Estimate(*x), ".2f") for x in points])
            header.append(f"{name}, {share:.0%}")
        stops = run(good.certify(0.02), shared, pulls=scores.size, trials=TRIALS)
        median = Estimate(*np.array(stops.estimate("stopping_time")) / scores.size)
        certified.append([name, cell(median, ".1%"), int((stops.simple_regret() > 0.02).sum())])
    table("Mean regret in points", header, zip(entries, *columns, strict=True))
    table("Certifying ε = 0.02", ["matrix", "median share of it", "wrong stops"], certified)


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
    run_sections(good_arm, discovery, index, steering, replays, longer, clicks)
