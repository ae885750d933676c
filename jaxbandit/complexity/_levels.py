"""An instance as its distinct means, split into the acceptable ones and the rest."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit import _checks
from jaxbandit._checks import Floats
from jaxbandit._objective import exceeds
from jaxbandit.arms import Arms, gaussian


@dataclasses.dataclass(frozen=True, kw_only=True)
class Levels:
    """Distinct means in decreasing order, in units of σ, measured from the threshold if any.

    Attributes:
        top: [top levels] the acceptable means.
        top_sizes: [top levels] arms at each.
        bottom: [bottom levels] the other means.
        bottom_sizes: [bottom levels] arms at each.
        n: All the arms.
        m: The acceptable arms, at least one.
        sigma: The largest noise scale.
        gaussian: Whether the rewards are normal.
    """

    top: Floats
    top_sizes: Floats
    bottom: Floats
    bottom_sizes: Floats
    n: int
    m: int
    sigma: float
    gaussian: bool

    @classmethod
    def of(
        cls,
        arms: Arms | ArrayLike,
        epsilon: float | None,
        threshold: float | None,
        *,
        below: bool = False,
        minimize: bool = False,
        one_sigma: bool = False,
    ) -> Levels:
        arms = arms if isinstance(arms, Arms) else gaussian(arms)
        if arms.means is None:
            raise ValueError("arms must have known means")
        sigma = float(arms.sigma.max())
        if one_sigma and arms.sigma.min() < sigma:
            raise ValueError("arms must share one sigma: the lower bounds assume it")
        if (epsilon is None) == (threshold is None):
            raise ValueError("give either epsilon or threshold")
        if _checks.flag("minimize", minimize) and threshold is not None:
            raise ValueError("minimize is for a good arm: with a threshold, use below=True")
        sign = -1 if _checks.flag("below", below) or minimize else 1
        negated, sizes = np.unique(-sign * arms.means, return_counts=True)
        means = -negated
        if threshold is None:
            # A gap that is ε but for rounding, as in (0.2 + 0.5) - 0.2, is not within ε.
            gaps, scale = means[0] - means, np.maximum(np.abs(means), abs(means[0]))
            acceptable = (gaps == 0) | exceeds(_checks.positive("epsilon", epsilon), gaps, scale)
        else:
            means = means - sign * _checks.number("threshold", threshold)
            if not (acceptable := means > 0).any():
                side = "below" if below else "above"
                raise ValueError(f"no arm has a mean {side} threshold {threshold:g}")
        return cls(
            top=means[acceptable] / sigma,
            top_sizes=sizes[acceptable].astype(float),
            bottom=means[~acceptable] / sigma,
            bottom_sizes=sizes[~acceptable].astype(float),
            n=arms.n,
            m=int(sizes[acceptable].sum()),
            sigma=sigma,
            gaussian=arms.kind == "gaussian",
        )

    @property
    def best_of_rest(self) -> float:
        """μ_{m+1}. When every arm is acceptable it is -∞, so that gaps to it cost nothing."""
        return float(self.bottom.max(initial=-np.inf))

    def checked_k(self, k: int) -> int:
        if (k := _checks.integer("k", k)) > self.m:
            raise ValueError(f"k must be at most the {self.m:,} acceptable arms, got {k:,}")
        return k

    def bottom_sum(self, mean: float) -> float:
        """Σ_{i>m} (mean − μ_i)⁻²."""
        return float(self.bottom_sizes @ (mean - self.bottom) ** -2)

    def by_rank(self, per_level: Floats, k: int) -> Floats:
        """[m - k + 1] a [top levels] array, spread over the ranks k to m."""
        return np.repeat(per_level, self.top_sizes.astype(int))[k - 1 :]
