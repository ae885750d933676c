"""What plates and late answers cost on the Drosophila arms, and how quick a live experiment is."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxbandit as jb
from jaxbandit.results import intervals

PLATE, BUDGET = 384, 65 * 384


def run(path: Path, arms: jb.Arms, seed: int) -> tuple[int, int, float]:
    """True and false discoveries, and seconds a plate. Half of what is pending comes back late."""
    means, rng = np.asarray(arms.means), np.random.default_rng(seed)
    labels, algorithm = range(arms.n), jb.discovery.evalue_search(0.0)
    experiment = jb.Experiment.create(path, algorithm, labels, sigma=1, seed=seed)
    waiting, seconds = [], []
    for plate in range(1, BUDGET // PLATE + 1):
        began = time.perf_counter()
        waiting += experiment.ask(PLATE)
        waiting = [waiting[i] for i in rng.permutation(len(waiting))]
        late = len(waiting) // 2 if plate * PLATE < BUDGET else 0
        experiment.tell({request: rng.normal(means[request.arm]) for request in waiting[late:]})
        waiting = waiting[:late]
        seconds.append(time.perf_counter() - began)
    found = means[[int(label) for label in experiment.status().discoveries or []]]
    return int((found > 0).sum()), int((found <= 0).sum()), float(np.median(seconds))


def reopening(path: Path, arms: jb.Arms) -> float:
    """Seconds from the file of a million observations to its status, once its code is compiled."""
    rng = np.random.default_rng(0)
    experiment = jb.Experiment.create(path, jb.discovery.evalue_search(0.0), arms)
    for _ in range(100):
        experiment.tell({request: rng.normal() for request in experiment.ask(10_000)})
    began = time.perf_counter()
    assert jb.Experiment(path).status().observations == 10**6
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    trials, arms = parser.parse_args().trials, jb.datasets.drosophila()
    with tempfile.TemporaryDirectory() as folder:
        runs = [run(Path(folder, f"{seed}.db"), arms, seed) for seed in range(trials)]
        true, false, seconds = np.transpose(runs)
        lone = jb.simulate(jb.discovery.evalue_search(0.0), arms, pulls=BUDGET, progress=False)
        for name, estimate in {
            "true discoveries with plates": intervals.mean(true),
            "false discovery rate with plates": intervals.rate(false / np.maximum(true + false, 1)),
            "true discoveries one at a time": lone.estimate("true_discoveries"),
        }.items():
            print("{}: {:.4g} [{:.4g}, {:.4g}]".format(name, *estimate), flush=True)
        print(f"ask and tell of a plate: {np.median(seconds):.3f} s", flush=True)
        print(f"reopening 10^6 observations: {reopening(Path(folder, 'long.db'), arms):.2f} s")


if __name__ == "__main__":
    main()
