"""Section 4.1: a small bracket holds only barely good arms, and a large one pays for bad ones.

python -m experiments.bracket_tradeoff
"""

import numpy as np

import jaxbandit as jb
from experiments._shared import cell, panels, run, save, table
from jaxbandit.results import Estimate, style

N, PULLS, TRIALS = 16_384, 400_000, 50  # well over twice the slowest median, or it is censored
SIZES = (8, 64, 256, 2_048, N)
GREAT, BARELY_GOOD, BAD = 0.9, 0.53, 0.5
CUTOFF = (BARELY_GOOD + BAD) / 2  # an arm is ε-good above it


def typical_bracket(size: int) -> jb.Arms:
    """One arm in 256 is great and one in 8 is barely good, rounded down."""
    great, barely = size // 256, size // 8
    means = np.repeat([GREAT, BARELY_GOOD, BAD], [great, barely, size - great - barely])
    return jb.bernoulli(means, name=f"synthetic bracket of {size:,}")


def median_pulls(algorithm: jb.Algorithm, size: int) -> Estimate:
    result = run(algorithm, typical_bracket(size), pulls=PULLS, trials=TRIALS)
    return result.estimate("time_to_good", epsilon=result.means.max() - CUTOFF)


def main() -> None:
    # Within a bracket Algorithm 1 is UCB, so UCB on a bracket's arms is that bracket on its own.
    alone = [median_pulls(jb.good_arm.ucb(), size) for size in SIZES]
    adaptive = median_pulls(jb.good_arm.infinite_ucb(), N)
    bound = jb.complexity.h_best(typical_bracket(N), GREAT - CUTOFF)

    figure, [left, right] = panels(1, 2)
    curve = Estimate(*np.transpose(alone))
    style.band(left, SIZES, curve, label="UCB in one bracket", horizon=PULLS)
    flat = Estimate(*np.transpose([adaptive, adaptive]))
    style.band(left, [SIZES[0], N], flat, label="infinite_ucb on all arms", horizon=PULLS)
    left.set(xscale="log", yscale="log")
    style.finish(left, "bracket size", "median pulls to an ε-good arm", "Simulated")
    right.loglog(bound.bracket_sizes, bound.values, **style.line(0))
    right.plot(bound.bracket_size, bound.value, "o", label=f"least at {bound.bracket_size} arms")
    style.finish(right, "bracket size n/j", "H_best at j (an order of pulls)", "Theorem 2")
    save(figure, "bracket_tradeoff")

    table(
        f"Median pulls to an ε-good arm; H_best is least at a bracket of {bound.bracket_size}",
        [*(f"bracket of {size:,}" for size in SIZES), "infinite_ucb"],
        [[cell(time) for time in (*alone, adaptive)]],
    )


if __name__ == "__main__":
    main()
