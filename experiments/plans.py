"""Whether plans come true: budgets from noisy pilots, tried on the truths behind those pilots.

python -m experiments.plans [budgets] [plates] [commands]
"""

import itertools
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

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
    sigmas: Callable[[np.ndarray], np.ndarray] | None = None  # of the means; else 1, and stated


def spike_and_slab(rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(ARMS) < 0.1, rng.normal(1.5, 0.5, ARMS), 0)


def two_clusters(rng: np.random.Generator) -> np.ndarray:
    return rng.normal(np.where(rng.random(ARMS) < 0.3, 0.5, -1), 0.1)


def thirty_hits(rng: np.random.Generator) -> np.ndarray:
    return np.where(np.arange(ARMS) < 30, rng.normal(1.5, 0.5, ARMS), 0)


THIN = {"thin": 3}
REPLICATES = {"thin": 3, "rich": 30}
FAMILIES = {
    "beta": Family(lambda r: r.beta(2, 6, ARMS), "bernoulli", 0.05, 0.35, {"thin": 8, "rich": 80}),
    "normal": Family(lambda r: r.normal(0, 0.6, ARMS), "gaussian", 0.2, 0.3, REPLICATES),
    "skewed": Family(lambda r: r.gamma(2, 0.4, ARMS), "gaussian", 0.2, 1.0, REPLICATES),
    "spike and slab": Family(spike_and_slab, "gaussian", 0.2, 0.0, REPLICATES),
    "two clusters": Family(two_clusters, "gaussian", 0.2, 0.0, THIN),
    "noisy hits": Family(thirty_hits, "gaussian", 0.2, 0.0, THIN, lambda x: np.where(x, 2, 0.7)),
    "growing noise": Family(
        lambda r: r.gamma(2, 0.4, ARMS), "gaussian", 0.2, 1.0, THIN, lambda x: 0.4 + 0.6 * x
    ),
}


def truth_of(family: Family, rng: np.random.Generator) -> jb.Arms:
    means = family.draw(rng)
    if family.sigmas:
        return jb.gaussian(means, family.sigmas(means))
    return getattr(jb, family.kind)(means)


def pilot_of(truth: jb.Arms, count: int, rng: np.random.Generator) -> jb.Arms:
    means, counts = np.asarray(truth.means), np.full(truth.n, count)
    if truth.kind == "bernoulli":
        return jb.bernoulli(rng.binomial(count, means) / count, counts=counts)
    if truth.sigma.ndim:
        return jb.read_arms(measurements_of(truth, count, rng))
    return jb.gaussian(rng.normal(means, count**-0.5), counts=counts)


def measurements_of(truth: jb.Arms, count: int, rng: np.random.Generator) -> pd.DataFrame:
    rewards = rng.normal(np.asarray(truth.means), truth.sigma, (count, truth.n))
    labels = [f"arm {arm}" for arm in range(truth.n)]
    return pd.DataFrame({"label": labels * count, "reward": rewards.ravel()})


def plan(arms: Any, **question: Any) -> Any:
    """`jb.plan` without its comparison with uniform sampling, which takes most of its time."""
    with mock.patch.object(_api, "_rivals", lambda algorithm: {"planned": algorithm}):
        return jb.plan(arms, **{"max_pulls": MAX_PULLS, "progress": False, **question})


def budgets(truths: int = 20, seed: int = 1, trials: int = 100, only: str = "") -> None:
    """`only` keeps the rows whose family, goal and pilot, joined by commas, match that pattern."""
    rows = []
    for number, (name, family) in enumerate(FAMILIES.items()):
        goals: dict[str, dict[str, Any]] = {
            "a good arm": {"epsilon": family.epsilon},
            f"{K} discoveries": {"threshold": family.threshold, "k": K},
        }
        if family.sigmas:  # For a good arm, `simulate` would tell the algorithm each arm's σ.
            del goals["a good arm"]
            goals[f"{K} in plates"] = {"threshold": family.threshold, "k": K, "plate": PLATE}
        for (title, goal), (size, count) in itertools.product(goals.items(), family.pilots.items()):
            if re.search(only, f"{name},{title},{size}"):
                streams = (np.random.default_rng([seed, number, x]) for x in range(truths))
                tried = [attempt(family, count, goal | {"trials": trials}, x) for x in streams]
                rows.append([name, title, size, *judged([x for x in tried if x], truths)])
                print(*rows[-1], sep=", ", file=sys.stderr)
    header = ["family", "goal", "pilot", "no budget", "success", "median budget / need"]
    table(f"90% budgets on {truths} truths of {ARMS} arms each", header, rows)


def attempt(
    family: Family, count: int, goal: dict[str, Any], rng: np.random.Generator
) -> tuple[float, float] | None:
    """One plan's success on its truth, and its budget over the true need; None if it gave none."""
    truth = truth_of(family, rng)
    need_seed, trial_seed, plan_seed = rng.integers(2**32, size=3).tolist()
    if not (pulls := plan(pilot_of(truth, count, rng), seed=plan_seed, **goal).pulls):
        return None
    if "k" in goal:  # An experiment is told no σ that differs between arms.
        evalue = "symmetric" if family.sigmas else "auto"
        algorithm = jb.discovery.evalue_search(goal["threshold"], evalue=evalue)
    else:
        algorithm = jb.good_arm.empirical_bayes()
    need = plan(truth, algorithm=algorithm, seed=need_seed, **goal).pulls or MAX_PULLS
    job: dict[str, Any] = {"pulls": pulls, "trials": 200, "seed": trial_seed, "progress": False}
    result = jb.simulate(algorithm, truth, plate=goal.get("plate"), **job)
    holds = (
        result.true_discoveries() >= K if "k" in goal else result.simple_regret() < goal["epsilon"]
    )
    return float(holds.mean()), pulls / need


def judged(pairs: list[tuple[float, float]], asked: int) -> list[Any]:
    if len(pairs) < 2:
        return [asked - len(pairs), "", ""]
    successes, ratios = np.transpose(pairs)
    success = cell(intervals.mean(successes, within=(0, 1), step=0), ".3f")
    return [asked - len(pairs), success, f"{np.median(ratios):.2f}"]


def live_run(truth: jb.Arms, arms: Any, plates: int, seed: int, **options: Any) -> int:
    """The true discoveries of a real experiment. A control after the last arm is like that arm."""
    means, sigmas = np.broadcast_arrays(np.asarray(truth.means), truth.sigma)
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        search, path = jb.discovery.evalue_search(0.0), Path(folder, "screen.db")
        experiment = jb.Experiment.create(path, search, arms, rounds=plates, seed=seed, **options)
        for _ in range(plates):
            plate = experiment.ask(PLATE, repeats=True)
            wells = np.minimum([request.arm for request in plate], truth.n - 1)
            experiment.tell(dict(zip(plate, rng.normal(means[wells], sigmas[wells]), strict=True)))
        found = experiment.table().query("verdict == 'discovery'").index
        return int((means[found] > 0).sum())


def plates(runs: int = 300) -> None:
    truth = jb.gaussian(np.repeat([1.5, 0.0], [100, 1_900]))
    planned = plan(truth, threshold=0.0, k=2 * K, plate=PLATE, trials=1_000)
    found = {
        "planned": planned.results["planned"].true_discoveries(),
        "live": np.array([live_run(truth, truth, planned.plates, seed) for seed in range(runs)]),
    }
    rows = (
        [name, len(x), cell(intervals.mean(x), ".1f"), cell(intervals.rate(x >= 2 * K), ".2f")]
        for name, x in found.items()
    )
    header = ["", "runs", "true discoveries", f"chance of {2 * K}"]
    table(f"{planned.plates} plates of {PLATE}", header, rows)


def commands(truths: int = 20, count: int = 3) -> None:
    """What plans foresee for `count` plates, with a pilot or controls, and what then comes."""
    found: dict[str, list[tuple[float, int]]] = {}
    for seed in range(truths):
        truth = truth_of(FAMILIES["noisy hits"], rng := np.random.default_rng([1, seed]))
        pilot = measurements_of(truth, 3, rng)
        for reference in None, "blank":
            question: Any = {"threshold": 0.0, "budget": count * PLATE, "plate": PLATE}
            planned = plan(pilot, reference=reference, trials=20, seed=seed, **question)
            for result, start in zip(planned.results.values(), (None, pilot), strict=True):
                options = {"reference": reference, "pilot": start}
                came = live_run(truth, jb.read_arms(pilot), count, seed, **options)
                name = ("afresh" if start is None else "from the pilot") + ", controls" * bool(
                    reference
                )
                found.setdefault(name, []).append((result.true_discoveries().mean(), came))
    rows = (
        [name, *(cell(intervals.mean(x), ".1f") for x in np.transpose(pairs))]
        for name, pairs in found.items()
    )
    title = f"True discoveries in {count} plates of {PLATE}, on {truths} truths with noisy hits"
    table(title, ["", "foreseen", "came"], rows)


if __name__ == "__main__":
    run_sections(budgets, plates, commands)
