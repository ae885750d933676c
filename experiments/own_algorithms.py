"""Check indices, priors and the top-two algorithm against published figures and known answers."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbandit as jb
from experiments._shared import cell, table
from jaxbandit.results import intervals

TOP_TWO = {10: 320, 100: 2_900, 1_000: 25_000}  # pulls to stop, read off a plot to about 10%
GREEDY = {16: 0.28, 64: 0.25, 256: 0.26, 1_024: 0.23, 4_096: 0.25}  # share that pick the best


def ucb_index(arm: Any, params: Any) -> Any:
    """The upper bound of `good_arm.ucb`, written out."""
    level = -jnp.log(params["delta"])
    boundary = 2 * level + 6 * jnp.log(level) + 3 * jnp.log(1 + jnp.log(arm.count))
    return arm.mean + arm.sigma * jnp.sqrt(boundary / arm.count)


def top_two(trials: int = 400) -> None:
    rows = []
    for n, published in TOP_TWO.items():
        arms = jb.gaussian(1 - np.linspace(0, 1, n) ** 0.3)
        algorithm = jb.good_arm.top_two(0.1, delta=0.01)
        result = jb.simulate(algorithm, arms, pulls=50 * published, trials=trials)
        if not result.stopped.all():
            raise RuntimeError("a trial did not stop, so its time is not known")
        mean, median = intervals.mean(result.stopping_time), result.estimate("stopping_time")
        wrong = int((result.simple_regret() >= 0.1).sum())
        rows.append([n, published, cell(mean), cell(median), wrong])
    header = ["arms", "published", "our mean", "our median", "wrong stops"]
    table(f"Pulls for top-two to stop, in {trials:,} trials", header, rows)


def greedy(trials: int = 2_000) -> None:
    algorithm, rows = jb.index_policy(lambda arm, params: arm.mean, recommend="mean"), []
    for n, published in GREEDY.items():
        arms = jb.gaussian(np.repeat([0.1, 0], [1, n - 1]), sigma=0.5)
        result = jb.simulate(algorithm, arms, pulls=100 * n, trials=trials)
        rows.append([n, published, cell(result.estimate("picked_best"), ".3f")])
    title = f"Chance that greedy picks the best arm, in {trials:,} trials"
    table(title, ["arms", "published", "ours"], rows)


def uniform(pulls: int = 600, trials: int = 10_000) -> None:
    """Two uniform means are 1/3 apart on average, and half the pulls go to the worse."""
    arms = jb.from_prior(lambda key: jax.random.uniform(key, (2,)), kind="bernoulli")
    result = jb.simulate(jb.good_arm.uniform(), arms, pulls=pulls, trials=trials, keep_counts=True)
    row = [pulls, pulls // 6, cell(result.estimate("cumulative_regret"), ".1f")]
    title = f"Cumulative regret of uniform sampling, in {trials:,} trials"
    table(title, ["pulls", "exact", "ours"], [row])


def cost(pulls: int = 200_000, trials: int = 16, repeats: int = 7) -> None:
    """The CPU time of UCB as an index over the built-in's, taken in turns after compiling."""
    arms, pair = jb.synthetic.captions(9_061), (jb.index_policy(ucb_index), jb.good_arm.ucb())

    def seconds(algorithm: jb.Algorithm) -> float:
        start = time.process_time()
        jb.simulate(algorithm, arms, pulls=pulls, trials=trials)
        return time.process_time() - start

    times = np.array([[seconds(algorithm) for algorithm in pair] for _ in range(repeats + 1)])[1:]
    ratios = times[:, 0] / times[:, 1]
    mine, built_in = (jb.trace(algorithm, arms, pulls=pulls).arms for algorithm in pair)
    alike = int(np.cumprod(mine == built_in).sum())
    row = [f"{np.median(ratios):.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}", alike, pulls]
    header = ["median ratio of CPU time", "range", "pulls alike", "of"]
    table("UCB as an index, against the built-in", header, [row])


def main() -> None:
    parts: dict[str, Any] = {part.__name__: part for part in (cost, uniform, top_two, greedy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
