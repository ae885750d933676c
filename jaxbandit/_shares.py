"""The shares of the pulls that prove soonest which arm is best (Garivier and Kaufmann, 2016).

Track-and-Stop follows them in JAX, and `complexity.t_star` gives them in NumPy. So these functions
take arrays of either kind, with the arms along the first axis.

A *duel* is the best arm against one rival, which gets x pulls for each of the best arm's. After N
and x·N pulls, the evidence that the two differ is the log-likelihood ratio

    N·d(best, m) + x·N·d(rival, m) = gap² / (2·(best's variance / N + rival's variance / (x·N))),

where m is their pooled mean and d is the divergence of the rewards' family. For Gaussian arms the
variances are σ². For Bernoulli arms `bernoulli_variances` gives those that make this exact.
"""

from __future__ import annotations

from typing import Any

AnyArray = Any  # NumPy's or JAX's
_LEAST_CHANCE = 1e-12  # of a success or a failure, so that nothing is divided by 0


def bernoulli_variances(
    best: AnyArray, rival: AnyArray, ratio: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The two variances of each duel, from the arms' chances of success and the `ratio` x.

    They are close to m·(1 - m), and change little with x.
    """
    xp, weight = ratio.__array_namespace__(), 1 / (1 + ratio)
    success = xp.maximum(weight * (best + ratio * rival), _LEAST_CHANCE)
    failure = xp.maximum(weight * (1 - best + ratio * (1 - rival)), _LEAST_CHANCE)

    def curvature(distance: AnyArray) -> AnyArray:
        """2·d(m + distance, m) / distance²."""
        return _bend(distance / success) / success + _bend(-distance / failure) / failure

    gap = best - rival
    of_best, of_rival = curvature(ratio * weight * gap), curvature(-weight * gap)
    pooled = weight * (ratio * of_best + of_rival)
    return of_best / pooled / pooled, of_rival / pooled / pooled


def _bend(u: AnyArray) -> AnyArray:
    """2·((1 + u)·ln(1 + u) - u) / u², for u from -1. Near 0, where the terms cancel, its series."""
    xp = u.__array_namespace__()
    is_small = abs(u) < 0.125
    v, w = xp.where(is_small, u, 0), xp.where(is_small, 1, u)
    series = 1 - v * (1 / 3 - v * (1 / 6 - v * (1 / 10 - v * (1 / 15 - v * (1 / 21 - v / 28)))))
    return xp.where(is_small, series, 2 * ((1 + w) * xp.log(xp.maximum(1 + w, 1e-30)) - w) / w / w)


def optimal_ratios(best: AnyArray, rival: AnyArray, steps: int) -> AnyArray:
    """[n, ...] each rival's x, if the duels' variances do not change with x.

    `best` and `rival` [n, ...] are those variances over gap², in any unit; 0 where no duel is.
    At the optimum all duels gather evidence equally fast, so x = rival / (z - best) for one z, and
    Σ x²·best / rival = 1. That sum to the power -1/2 is concave in z, and nearly linear. So
    Newton's method, begun where the largest term is 1, rises to the root in a few `steps`.
    """
    # z is kept as its distance above the largest of `best`, which rounding would otherwise lose.
    headroom, product = best.max(0) - best, best**0.5 * rival**0.5
    above = (product - headroom).max(0)
    for _ in range(steps):
        inverse = 1 / (above + headroom)
        terms = (product * inverse) ** 2
        total = terms.sum(0)
        above = above + total * (total**0.5 - 1) / (terms * inverse).sum(0)
    return rival / (above + headroom)
