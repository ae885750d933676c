"""The sample-complexity quantities of Katz-Samuels and Jamieson (2020), for given means.

Every function takes `Arms`, or means of unit-variance Gaussians, and returns a `Complexity`. Means
are sorted, μ_1 ≥ … ≥ μ_n; the top m are acceptable; Δ_ij = (μ_i − μ_j) / σ, with μ_0 the threshold;
and log x = max(ln x, 1). With `below=True`, the arms sought lie under the threshold. With
`minimize=True`, the best arm is the one with the lowest mean. `t_star` alone is from another paper.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _checks
from jaxbandit._checks import Floats
from jaxbandit.arms import Arms
from jaxbandit.complexity._levels import Levels
from jaxbandit.complexity._t_star import CharacteristicTime, t_star

__all__ = [
    "CharacteristicTime", "Complexity", "h_best", "h_fdr", "h_fdr_tilde", "h_fwer", "h_low",
    "pac_all", "pac_one", "t_star", "v_k",
]  # fmt: skip

_MAX_DELTA = 1 / math.e
"""The largest δ at which log(1/δ) is ln(1/δ). Each theorem asks for a smaller δ than this."""
_MAX_PAIRS = 2 * 10**9  # of distinct means, which bounds the time that a sum over gaps may take


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Complexity:
    """One quantity on one instance.

    Attributes:
        name: The quantity, such as "H_best".
        value: In pulls; the minimum over j, where there is a j.
        order_only: True if `value` is only an order of magnitude, and not a proven bound.
        m: The number of acceptable arms.
        j: The minimising rank, or None if the quantity has none.
        bracket_size: The size of a random subset that holds k of the top j arms on average:
            n·k/j rounded up. Where there is no j, m takes its place. It is n for the PAC bounds.
        js: [ranks] every j allowed, k to m, or None.
        values: [ranks] the quantity at each of them, or None.
        bracket_sizes: [ranks] the bracket size at each of them, or None.
    """

    name: str
    value: float
    order_only: bool
    m: int
    j: int | None = None
    bracket_size: int
    js: NDArray[np.int64] | None = dataclasses.field(default=None, repr=False)
    values: NDArray[np.float64] | None = dataclasses.field(default=None, repr=False)
    bracket_sizes: NDArray[np.int64] | None = dataclasses.field(default=None, repr=False)


def h_low(
    arms: Arms | ArrayLike,
    epsilon: float | None = None,
    *,
    threshold: float | None = None,
    k: int = 1,
    below: bool = False,
    minimize: bool = False,
) -> Complexity:
    """Theorem 1: expected pulls that any algorithm needs for k acceptable arms, at δ < 1/16.

    (k/m · Σ_{i>m} Δ_1i⁻² − Δ_{1,m+1}⁻²) / 64, or 0 if that is negative.
    Give `epsilon` or `threshold`.

    >>> h_low([1.0] * 10 + [0.0] * 650, epsilon=0.5)
    Complexity(name='H_low', value=1.0, order_only=False, m=10, j=None, bracket_size=66)
    """
    levels = Levels.of(arms, epsilon, threshold, below=below, minimize=minimize, one_sigma=True)
    k = levels.checked_k(k)
    hardness = k / levels.m * levels.bottom_sum(levels.top[0])
    value = max(hardness - (levels.top[0] - levels.best_of_rest) ** -2, 0) / 64
    return _without_rank(
        "H_low", value, levels, _bracket_size(levels, k, levels.m), not levels.gaussian
    )


def pac_one(
    arms: Arms | ArrayLike, epsilon: float, *, delta: float = 0.05, minimize: bool = False
) -> Complexity:
    """Expected pulls that any algorithm needs to *certify* one ε-good arm.

    ln(1/(2.4δ)) · ((m − 1)·σ²/ε² + Σ_{i>m} Δ_1i⁻²) / 2.
    """
    # The theorem counts an arm exactly ε below the best as good, and `Levels` does not.
    # That arm adds σ²/ε² to the sum either way.
    epsilon = _checks.positive("epsilon", epsilon)
    levels = Levels.of(arms, epsilon, None, minimize=minimize, one_sigma=True)
    hardness = (levels.m - 1) * (levels.sigma / epsilon) ** 2 + levels.bottom_sum(levels.top[0])
    value = hardness * math.log(1 / (2.4 * _checked_delta(delta))) / 2
    return _without_rank("PAC, one arm", value, levels, levels.n, not levels.gaussian)


def pac_all(
    arms: Arms | ArrayLike,
    epsilon: float | None = None,
    *,
    threshold: float | None = None,
    delta: float = 0.05,
    below: bool = False,
    minimize: bool = False,
) -> Complexity:
    """Expected pulls that any algorithm needs to *certify* which m arms are the top m.

    2 ln(1/(2.4δ)) · (Σ_{i≤m} Δ_{i,m+1}⁻² + Σ_{i>m} Δ_mi⁻²). Give `epsilon` or `threshold`.
    """
    levels = Levels.of(arms, epsilon, threshold, below=below, minimize=minimize, one_sigma=True)
    top_sum = float(levels.top_sizes @ (levels.top - levels.best_of_rest) ** -2)
    hardness = top_sum + levels.bottom_sum(levels.top[-1])
    value = 2 * hardness * math.log(1 / (2.4 * _checked_delta(delta)))
    return _without_rank("PAC, all arms", value, levels, levels.n, not levels.gaussian)


def h_best(
    arms: Arms | ArrayLike, epsilon: float, *, delta: float = 0.05, minimize: bool = False
) -> Complexity:
    """The order, up to a logarithm, of Algorithm 1's pulls to settle on an ε-good arm (δ ≤ 0.025).

    min_j (Σ_{i≤m} max(Δ_ji, Δ_{i,m+1})⁻² · log(n/(jδ)) + Σ_{i>m} Δ_ji⁻² · log(1/δ)) / j.

    >>> bound = h_best([1.0] * 10 + [0.11] * 90 + [0.1] * 900, epsilon=0.895)
    >>> bound.m, bound.j, bound.bracket_size
    (100, 10, 100)
    """
    levels, delta = Levels.of(arms, epsilon, None, minimize=minimize), _checked_delta(delta)
    margins = levels.top - levels.best_of_rest
    _check_pair_count(levels, len(levels.top) + len(levels.bottom))
    top = [levels.top_sizes @ np.maximum(mean - levels.top, margins) ** -2 for mean in levels.top]
    bottom = [levels.bottom_sum(mean) for mean in levels.top]
    return _from_gap_sums("H_best", levels, 1, delta, np.array(top), np.array(bottom))


def h_fdr(
    arms: Arms | ArrayLike,
    threshold: float,
    *,
    k: int = 1,
    delta: float = 0.05,
    below: bool = False,
) -> Complexity:
    """The order, up to a logarithm, of the pulls to k discoveries under FDR control (δ ≤ 0.025).

    min_j k/j · (Σ_{i≤m} Δ_{max(i,j),0}⁻² · log(nk/(jδ)) + Σ_{i>m} Δ_ji⁻² · log(1/δ)).
    """
    levels, k, delta = _checked_discovery(arms, threshold, k, delta, below)
    return _from_gap_sums("H_FDR", levels, k, delta, *_discovery_sums(levels, lambda x: x))


def h_fdr_tilde(
    arms: Arms | ArrayLike,
    threshold: float,
    *,
    k: int = 1,
    delta: float = 0.05,
    below: bool = False,
) -> Complexity:
    """A second bound on `h_fdr`'s pulls. It charges every arm the gap Δ_j0, but has no log(nk/j).

    min_j nk/j · Δ_j0⁻² · log(1/δ).
    """
    levels, k, delta = _checked_discovery(arms, threshold, k, delta, below)
    per_arm = levels.spread_over_ranks(levels.top**-2, k) * math.log(1 / delta)
    return _minimised_over_ranks("H_FDR tilde", levels, k, levels.n * per_arm)


def h_fwer(
    arms: Arms | ArrayLike,
    threshold: float,
    *,
    k: int = 1,
    delta: float = 0.05,
    below: bool = False,
) -> Complexity:
    """The order, up to a logarithm, of the pulls to k discoveries under FWER-TPR (δ < 0.025).

    As `h_fdr`, with each term's δ divided by the log of that term's Δ⁻².
    """
    levels, k, delta = _checked_discovery(arms, threshold, k, delta, below)
    iterated = sum(_discovery_sums(levels, lambda x: x * np.log(_log_at_least_1(x))))
    sums = _discovery_sums(levels, lambda x: x)
    return _from_gap_sums("H_FWER", levels, k, delta, *sums, extra=iterated)


def v_k(
    arms: Arms | ArrayLike,
    threshold: float,
    *,
    k: int = 1,
    delta: float = 0.05,
    below: bool = False,
) -> Complexity:
    """The order, up to a logarithm, of the pulls to k discoveries under FWER-FWPD (δ < 1/600).

    With b = nk/m, Δ = Δ_m0 and L(x) = log(max(x, log log(b/δ)) · log(Δ⁻²) · log(b) / δ), it is
    Δ⁻² · ((b − k) · L(k) + k · L(b − (1 − 2δ(1 + 4δ))k)). The theorem prints the second term
    without Δ⁻²; its proof has it.
    """
    levels, k, delta = _checked_discovery(arms, threshold, k, delta, below)
    size, hardness = levels.n * k / levels.m, levels.top[-1] ** -2
    rivals = np.array([k, size - (1 - 2 * delta * (1 + 4 * delta)) * k])
    logs = _log_at_least_1(
        np.maximum(rivals, _log_at_least_1(_log_at_least_1(size / delta)))
        * _log_at_least_1(hardness)
        * _log_at_least_1(size)
        / delta
    )
    value = hardness * (logs @ [size - k, k])
    return _without_rank("V_k", value, levels, _bracket_size(levels, k, levels.m), True)


def _log_at_least_1(x: ArrayLike) -> Floats:
    """The paper's log: max(ln x, 1)."""
    return np.log(np.maximum(x, math.e))


def _checked_delta(delta: float) -> float:
    if (checked := _checks.probability("delta", delta)) > _MAX_DELTA:
        raise ValueError(f"delta must be at most 1/e for these bounds, got {checked:g}")
    return checked


def _checked_discovery(
    arms: Arms | ArrayLike, threshold: float, k: int, delta: float, below: bool
) -> tuple[Levels, int, float]:
    levels = Levels.of(arms, None, _checks.number("threshold", threshold), below=below)
    return levels, levels.checked_k(k), _checked_delta(delta)


def _check_pair_count(levels: Levels, others: int) -> None:
    """Refuse to compare each acceptable level with `others` levels if that would take too long."""
    if (pairs := len(levels.top) * others) > _MAX_PAIRS:
        raise ValueError(
            f"arms has {pairs:.2g} pairs of distinct means to compare, over the limit of "
            f"{_MAX_PAIRS:.0g}: round the means, since tied ones count once"
        )


def _discovery_sums(levels: Levels, term: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """[top levels] Σ_{i≤m} term(Δ_{max(i,j),0}⁻²) and Σ_{i>m} term(Δ_ji⁻²), for j at each level."""
    _check_pair_count(levels, len(levels.bottom))
    terms = term(levels.top**-2)
    from_here_down = np.cumsum((levels.top_sizes * terms)[::-1])[::-1]
    higher_arms = np.cumsum(levels.top_sizes) - levels.top_sizes
    bottom = [levels.bottom_sizes @ term((mean - levels.bottom) ** -2) for mean in levels.top]
    return higher_arms * terms + from_here_down, np.array(bottom)


def _from_gap_sums(
    name: str,
    levels: Levels,
    k: int,
    delta: float,
    top: Floats,
    bottom: Floats,
    extra: Floats | float = 0.0,
) -> Complexity:
    """Minimise k/j · (top · log(nk/(jδ)) + bottom · log(1/δ) + extra) over the ranks j.

    `top`, `bottom` and `extra` are [top levels]: sums over the arms, for a j at each level.
    """
    top_log = np.log(levels.n * k / (np.arange(k, levels.m + 1) * delta))
    rest = levels.spread_over_ranks(bottom * math.log(1 / delta) + extra, k)
    return _minimised_over_ranks(name, levels, k, levels.spread_over_ranks(top, k) * top_log + rest)


def _minimised_over_ranks(name: str, levels: Levels, k: int, all_arms_cost: Floats) -> Complexity:
    """The quantity at its cheapest rank j, from k to m.

    `all_arms_cost[j - k]` is the pulls that all n arms would need at rank j. A bracket holds the
    share k/j of the arms, and so costs that share of those pulls.
    """
    js = np.arange(k, levels.m + 1)
    values, sizes = k / js * all_arms_cost, _bracket_size(levels, k, js)
    best = len(js) - 1 - int(values[::-1].argmin())  # ties go to the smallest bracket
    return Complexity(
        name=name,
        value=float(values[best]),
        order_only=True,
        m=levels.m,
        j=int(js[best]),
        bracket_size=int(sizes[best]),
        js=js,
        values=values,
        bracket_sizes=sizes,
    )


def _without_rank(
    name: str, value: float, levels: Levels, bracket_size: int, order_only: bool
) -> Complexity:
    return Complexity(
        name=name, value=float(value), order_only=order_only, m=levels.m, bracket_size=bracket_size
    )


def _bracket_size(levels: Levels, k: int, j: Any) -> Any:
    """n·k/j, rounded up."""
    return -(-levels.n * k // j)
