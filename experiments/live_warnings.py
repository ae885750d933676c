"""How often `Experiment.status` warns of the noise: rightly, and when nothing is wrong.

Each run is `evalue_search(0.0)` on 2,000 arms, of which 100 are at 1.5 and the rest at 0. It counts
as warned if any of ten looks, up to 7,680 measurements, would warn.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbandit as jb
from jaxbandit.live import _doubts

MEANS, PLATE, PULLS = np.repeat([1.5, 0.0], [100, 1900]), 384, 7680
NOISES: dict[str, Callable[[Any, Any], Any]] = {
    "normal": lambda key, arm: jax.random.normal(key),
    "t3": lambda key, arm: jax.random.t(key, 3) / 3**0.5,
    "unequal": lambda key, arm: jax.random.normal(key) * (0.25 + arm % 8 / 4),
    "exponential": lambda key, arm: jax.random.exponential(key) - 1,
    "mirrored exponential": lambda key, arm: 1 - jax.random.exponential(key),
}


def share_warned(algorithm: jb.Algorithm, arms: jb.Arms, plate: int | None, trials: int) -> float:
    warned = 0
    for seed in range(trials):
        trace = jb.trace(algorithm, arms, pulls=PULLS, seed=seed, plate=plate)
        columns = trace.arms, np.arange(PULLS) // (plate or 1), np.asarray(trace.rewards, float)
        rows: Any = np.rec.fromarrays(columns, names="arm,plate,reward")  # type: ignore[call-overload]
        looks = (rows[:end] for end in range(PULLS // 10, PULLS + 1, PULLS // 10))
        by_arm = (look[np.argsort(look["arm"], kind="stable")] for look in looks)
        if algorithm.options["evalue"] == "symmetric":
            warned += any(map(_doubts.skew, by_arm))
        else:
            warned += any(_doubts.excess_noise(look, arms.sigma) for look in by_arm)
    return warned / trials


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    trials = parser.parse_args().trials

    def show(name: str, evalue: str, arms: jb.Arms) -> None:
        algorithm = jb.discovery.evalue_search(0.0, evalue=evalue)
        shares = (share_warned(algorithm, arms, plate, trials) for plate in (None, PLATE))
        print("{:44} {:6.1%} singly, {:6.1%} on plates".format(name, *shares), flush=True)

    functions = {
        name: lambda key, arm, noise=noise: jnp.asarray(MEANS)[arm] + noise(key, arm)
        for name, noise in NOISES.items()
    }
    for ratio in 1, 1.25, 1.5:
        arms = jb.from_function(functions["normal"], sigma=1 / ratio, means=MEANS)
        show(f"normal noise, {ratio} times the stated sigma", "normal", arms)
    for name, function in functions.items():
        arms = jb.from_function(function, sigma=1, means=MEANS)
        show(f"{name} noise, taken as symmetric", "symmetric", arms)


if __name__ == "__main__":
    main()
