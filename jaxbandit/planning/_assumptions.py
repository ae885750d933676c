"""What a plan assumes of the noise, and the signs in a pilot's replicates that it is wrong."""

from __future__ import annotations

import numpy as np

from jaxbandit._checks import Floats
from jaxbandit.arms import Arms, noise_is_estimated, residual_sums

_LEVEL = 5e-4  # of each of the three tests of σ
_NOISY_SHARE = (
    0.01  # of the arms, whose replicates vary enough to be called noisy though σ is right
)
_SKEW_ERRORS, _TAIL_ERRORS = 3.3, 4.5  # Sample kurtosis has a long upper tail, so it needs more.


def squares_to_learn_from(pilot: Arms) -> Floats | None:
    """[n] each arm's sum of squared residuals, if a plan should go by them and not by `sigma`.

    That is so where σ was only estimated, or where the replicates contradict a stated σ.
    """
    if pilot.counts is None or pilot.kind != "gaussian":
        return None
    if (sums := residual_sums(pilot)) is not None:
        is_needed = noise_is_estimated(pilot) or exceeds_sigma(pilot)
        return sums[0] * pilot.sigma**2 if is_needed else None
    has_deviations = noise_is_estimated(pilot) and pilot.sigma.size > 1 and pilot.counts.max() > 1
    return pilot.sigma**2 * np.maximum(pilot.counts - 1, 0) if has_deviations else None


def exceeds_sigma(pilot: Arms) -> bool:
    """Whether the replicates surely vary more than σ: those of all arms, of many or of one."""
    from scipy.special import bdtrc, chdtrc

    if (sums := residual_sums(pilot)) is None or pilot.counts is None or pilot.counts.max() < 2:
        return False
    squares, freedom = sums[0][pilot.counts > 1], pilot.counts[pilot.counts > 1] - 1
    chances = chdtrc(freedom, squares)
    of_all = chdtrc(freedom.sum(), squares.sum())
    of_so_many = bdtrc((chances < _NOISY_SHARE).sum() - 1, len(chances), _NOISY_SHARE)
    return bool(min(of_all, of_so_many, chances.min() * len(chances)) < _LEVEL)


def contradictions(pilot: Arms, *, learns_noise: bool, needs_symmetry: bool) -> list[str]:
    """A warning for each assumption that the pilot's single measurements speak against.

    Args:
        learns_noise: Whether the plan simulates the noise that the replicates show, and not σ.
        needs_symmetry: Whether the experiment's guarantee rests on symmetric noise.
    """
    if (sums := residual_sums(pilot)) is None or pilot.counts is None:
        return []
    warnings = []
    if exceeds_sigma(pilot) and not noise_is_estimated(pilot):
        warnings.append(
            f"Some or all arms' replicates vary more than the stated sigma of {pilot.sigma:g}. "
            "So this plan is unreliable, and no guarantee that rests on that sigma holds. Leave "
            "sigma out."
        )
    elif exceeds_sigma(pilot) and not learns_noise:
        warnings.append(
            "Some arms' replicates vary much more than others', but with exact means all arms are "
            "given one sigma, so this plan may be far too hopeful."
        )
    skew, tails = _shape(sums, pilot.counts)
    if abs(skew) > _SKEW_ERRORS:
        broken = ", and the experiment's guarantee needs symmetric noise" * needs_symmetry
        warnings.append(
            f"The replicates are skewed to the {'right' if skew > 0 else 'left'}, so the noise is "
            f"not normal. This plan may be too hopeful{broken}. Plan and measure on a scale on "
            "which the noise is symmetric, such as logarithms."
        )
    elif tails > _TAIL_ERRORS:
        warnings.append(
            "The replicates hold more outliers than normal noise gives, so this plan may be off. "
            "Look for failed measurements in the pilot."
        )
    return warnings


def _shape(sums: Floats, counts: Floats) -> tuple[float, float]:
    """The arms' sample skewness and kurtosis, in standard errors from those of normal noise.

    Neither depends on an arm's mean or σ, and both have known moments for any count m.
    """
    usable = (counts > 2) & (sums[0] > 1e-12)
    (squares, cubes, fourths), m = sums[:, usable], counts[usable]
    skews = np.sqrt(m) * cubes / squares**1.5
    skew_variances = 6 * (m - 2) / ((m + 1) * (m + 3))
    excesses = m * fourths / squares**2 - 3 * (m - 1) / (m + 1)
    excess_variances = 24 * m * (m - 2) * (m - 3) / ((m + 1) ** 2 * (m + 3) * (m + 5))

    def score(values: Floats, variances: Floats, weights: Floats) -> float:
        return float(weights @ values / np.sqrt(weights**2 @ variances or 1))

    return score(skews, skew_variances, m - 2), score(excesses, excess_variances, m - 3)
