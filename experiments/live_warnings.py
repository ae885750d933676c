"""How often `Experiment.status` warns of the noise: rightly, and when nothing is wrong.

Each run is `evalue_search(0.0)` on 2,000 arms, of which 100 are at 1.5 and the rest at 0. It counts
as warned if any of ten looks, up to 7,680 measurements, would warn.
"""

import argparse
from typing import Any

import numpy as np
from scipy import stats

import jaxbandit as jb
from jaxbandit.log import claims

MEANS, PLATE, PULLS = np.repeat([[1.5], [0.0]], [100, 1900], axis=0), 384, 7680
LEVELS = (np.arange(1_000) + 0.5) / 1_000  # A replay resamples these quantiles of the noise.
NOISES = {
    "normal": stats.norm.ppf(LEVELS),
    "t3": stats.t.ppf(LEVELS, 3) / 3**0.5,
    "unequal": stats.norm.ppf(LEVELS) * np.resize(np.arange(1, 9) / 4, MEANS.shape),
    "exponential": stats.expon.ppf(LEVELS) - 1,
    "mirrored exponential": 1 - stats.expon.ppf(LEVELS),
}


def share_warned(algorithm: jb.Algorithm, arms: jb.Arms, plate: int | None, trials: int) -> float:
    warned = 0
    for seed in range(trials):
        trace = jb.trace(algorithm, arms, pulls=PULLS, seed=seed, plate=plate)
        columns = trace.arms, np.arange(PULLS) // (plate or 1), np.asarray(trace.rewards, float)
        rows: Any = np.rec.fromarrays(columns, names="arm,round,reward")  # type: ignore[call-overload]
        looks = (rows[:end] for end in range(PULLS // 10, PULLS + 1, PULLS // 10))
        by_arm = (look[np.argsort(look["arm"], kind="stable")] for look in looks)
        if algorithm.options["evalue"] == "symmetric":
            warned += any(map(claims.skew, by_arm))
        else:
            warned += any(claims.excess_noise(look, arms.sigma) for look in by_arm)
    return warned / trials


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    trials = parser.parse_args().trials

    def show(name: str, evalue: str, arms: jb.Arms) -> None:
        algorithm = jb.discovery.evalue_search(0.0, evalue=evalue)
        shares = (share_warned(algorithm, arms, plate, trials) for plate in (None, PLATE))
        print("{:44} {:6.1%} singly, {:6.1%} on plates".format(name, *shares), flush=True)

    for ratio in 1, 1.25, 1.5:
        arms = jb.replay(MEANS + NOISES["normal"], replace=True, sigma=1 / ratio)
        show(f"normal noise, {ratio} times the stated sigma", "normal", arms)
    for name, noise in NOISES.items():
        arms = jb.replay(MEANS + noise, replace=True)
        show(f"{name} noise, taken as symmetric", "symmetric", arms)


if __name__ == "__main__":
    main()
