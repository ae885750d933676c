"""The characteristic time of finding the best arm (Garivier and Kaufmann, 2016)."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit import _checks, _shares
from jaxbandit._checks import Floats
from jaxbandit.arms import Arms, gaussian

_NEWTON_STEPS, _MOST_ROUNDS = 12, 200


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CharacteristicTime:
    """What `t_star` gives.

    Attributes:
        value: T*, in pulls for each unit of ln(1/δ).
        shares: [n] the optimal share of the pulls for each arm, in the arms' own order.
    """

    value: float
    shares: Floats = dataclasses.field(repr=False)


def t_star(arms: Arms | ArrayLike, *, minimize: bool = False) -> CharacteristicTime:
    """The characteristic time T* of Bernoulli or Gaussian arms, and the shares that attain it.

    An algorithm that names the best arm with an error probability of at most δ, whatever the means,
    needs at least T*·ln(1/(2.4δ)) pulls on average. As δ falls, T*·ln(1/δ) can be approached.
    Plain means are taken as those of Gaussian arms with σ = 1.

    >>> import jaxbandit as jb
    >>> bound = t_star(jb.bernoulli([0.5, 0.45, 0.43, 0.4]))
    >>> round(bound.value), bound.shares.round(2).tolist()
    (990, [0.42, 0.39, 0.14, 0.06])
    """
    arms = arms if isinstance(arms, Arms) else gaussian(arms)
    if arms.kind not in ("bernoulli", "gaussian"):
        raise ValueError(f"arms must be Bernoulli or Gaussian for t_star, got {arms.kind} arms")
    if arms.means is None or arms.n < 2:
        raise ValueError("arms must have known means, and at least two of them")
    means = arms.means
    best = int(means.argmin() if _checks.flag("minimize", minimize) else means.argmax())
    rivals, sigma = np.delete(means, best), np.broadcast_to(arms.sigma, arms.n)
    if (ties := np.count_nonzero(rivals == means[best])) > 0:
        raise ValueError(f"arms must have one best arm, but {ties + 1:,} tie, so T* is infinite")

    gaps, ratios = np.abs(means[best] - rivals), np.ones(len(rivals))
    variances = sigma[best] ** 2, np.delete(sigma, best) ** 2
    for _ in range(_MOST_ROUNDS):
        if arms.kind == "bernoulli":
            variances = _shares.bernoulli_variances(means[best], rivals, ratios)
        of_best, of_rivals = (variance / gaps**2 for variance in variances)
        earlier, ratios = ratios, _shares.optimal_ratios(of_best, of_rivals, _NEWTON_STEPS)
        if np.allclose(ratios, earlier, rtol=1e-8, atol=0):
            break
    total = 1 + ratios.sum()
    value = 2 * total * (of_best + of_rivals / ratios).max()
    return CharacteristicTime(value=float(value), shares=np.insert(ratios, best, 1) / total)
