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

    A *level* is one distinct mean. Arms that tie share a level, so sums over gaps take time in
    proportion to the levels and not to the arms.

    Attributes:
        top: [top levels] the acceptable means.
        top_sizes: [top levels] the number of arms at each.
        bottom: [bottom levels] the other means.
        bottom_sizes: [bottom levels] the number of arms at each.
        n: The number of arms.
        m: The number of acceptable arms, at least one.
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
        """Acceptable arms are within `epsilon` of the best, or else beyond `threshold`.

        `one_sigma` refuses arms whose noise scales differ.
        """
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
            # A gap of exactly ε is not within ε, even if it rounds down as (0.2 + 0.5) - 0.2 does.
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

    def spread_over_ranks(self, per_level: Floats, k: int) -> Floats:
        """[m - k + 1] for each rank j from k to m, the entry of `per_level` for arm j's level."""
        return np.repeat(per_level, self.top_sizes.astype(int))[k - 1 :]
