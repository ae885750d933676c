"""Tests of what an experiment assumes of its rounds. Each gives the size of a clear violation.

An arm is measured again because its first values were high, so its later values tend to be lower
even when nothing is wrong. The tests allow for that. They are alarms, whose rates were measured by
`experiments/bench_effects.py`, and they prove nothing by staying silent.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.log.ledger import TicketRows

_LEVEL = 10.0  # ln(1/p), with room for many rounds and many looks
_NOISIER = 1.4  # times the controls' noise, below which arms are not "much" noisier
_NOISIER_CHANCE = 1e-3
_DISAGREEMENT_CHANCE = 1e-3
_OVERLAP = 1.5  # the variance of a mean of gaps that share wells, over that of independent gaps
_FEWEST = 20  # gaps, measurements of a round, or degrees of freedom, that are worth a test
_OWN_VARIANCE = 10  # wells, from which an arm's own variance is used in place of the pooled one
_LONG_TAILS = 1.5  # how much luckier than under normal noise the luckiest wells may be
_UNLUCKY = 0.5  # the share of that luck by which the arms that weigh most may have been unlucky
_SELECTION = 1.5  # the most by which choosing arms on one side inflates a deviance
_FITTING_STEPS = 100


def noise_over_controls(
    rows: TicketRows, is_control: NDArray[np.bool_], is_tested: NDArray[np.bool_]
) -> float | None:
    """How many times as noisy as the controls the tested wells are, if that is much and sure.

    Noise is the mean gap between two wells of one arm in one round. Where arms have single wells,
    gaps between rounds serve, but not from an arm's first well, for which it was chosen again.
    """
    from scipy.special import fdtrc

    # Wells that lie close together are alike, so neighbours in time must not be paired.
    chance = np.random.default_rng(0).random(len(rows))
    order = np.lexsort([chance, rows["round"], rows["arm"]])
    rows, is_control, is_tested = rows[order], is_control[order], is_tested[order]
    rounds, size = rows["round"], rows["round"].max(initial=0) + 1
    controls = np.bincount(rounds[is_control], minlength=size)
    levels = np.bincount(rounds[is_control], rows["reward"][is_control], size) / controls.clip(1)
    gaps = np.abs(np.diff(rows["reward"] - levels[rounds]))

    is_pair = (np.diff(rows["arm"]) == 0) & (controls[rounds[1:]] * controls[rounds[:-1]] > 0)
    is_within = is_pair & (np.diff(rounds) == 0)
    of_arms = is_within & is_tested[1:]
    if of_arms.sum() < _FEWEST:
        of_arms |= is_pair & np.append(False, is_pair)[:-1] & is_tested[1:]
    of_controls = is_within & is_control[1:] & np.isin(rounds[1:], rounds[1:][of_arms])
    if of_arms.sum() < _FEWEST or not of_controls.any():
        return None
    if not (cap := np.quantile(gaps[of_arms | of_controls], 0.95)):  # No outlier may decide.
        return None
    ours, theirs = np.minimum(gaps[of_arms], cap), np.minimum(gaps[of_controls], cap)
    # One typical gap is added, as a few controls on a coarse scale may all tie.
    ratio = ours.mean() * (len(theirs) + 1) / (theirs.sum() + ours.mean() or 1)
    if ratio < _NOISIER:
        return None
    # A mean of gaps is taken to be gamma distributed, so that the ratio of two has an F law.
    freedom = 2 / (_OVERLAP * max(ours.var() / ours.mean() ** 2, 0.25))
    is_sure = fdtrc(freedom * len(ours), freedom * len(theirs), ratio) < _NOISIER_CHANCE
    return float(ratio) if is_sure else None


class Drift(NamedTuple):
    round: int  # its place in `Ledger.rounds`
    shift: float  # of its mean reward from the same arms' earlier means


def drift(rows: TicketRows, sought: int) -> Drift | None:
    """The first round whose rewards are clearly above or below the same arms' earlier ones.

    It is the Mantel-Haenszel score of each round against all before it, with arms as strata. From
    the score is taken what it would be if the arms that weigh most had been the luckiest of all.
    Less is taken from a shift toward the `sought` side, which is 1, -1, or 0 for both: only
    returning to unlucky arms can feign that.
    """
    from scipy.special import ndtri

    rows = rows[np.argsort(rows["round"], kind="stable")]
    are_events = bool((rows["count"] > 1).any())
    variances = _variances(rows)
    if variances is None:
        return None
    totals, counts = np.zeros((2, len(variances)))  # [arms] of the earlier rounds
    sizes = np.bincount(rows["round"], rows["count"])
    starts, done = np.searchsorted(rows["round"], np.arange(len(sizes) + 1)), 0
    for number in np.flatnonzero(sizes >= _FEWEST).tolist():
        start, stop = starts[number : number + 2]
        for sums, field in (totals, "reward"), (counts, "count"):
            np.add.at(sums, rows["arm"][done:start], rows[field][done:start])
        done, now = start, rows[start:stop]
        now = now[counts[now["arm"]] > 0]
        if now["count"].sum() < _FEWEST:
            continue
        arms, owners = np.unique(now["arm"], return_inverse=True)
        total, count = np.bincount(owners, now["reward"]), np.bincount(owners, now["count"])
        weights = count * counts[arms] / (count + counts[arms])
        changes = total / count - totals[arms] / counts[arms]
        score = float(weights @ changes)

        luck = np.sort(weights * np.sqrt(variances[arms] / counts[arms]))[::-1]
        ranks = (np.arange(len(arms)) + 0.5) / np.count_nonzero(counts)
        share = _UNLUCKY if score * sought > 0 else 1 if are_events else _LONG_TAILS
        excess = abs(score) - share * float(luck @ -ndtri(ranks))
        variance = float(weights @ variances[arms])
        if are_events:  # Bernstein's term, for counts so small that they are far from normal
            variance += excess / 3
        else:
            variance = max(variance, ((weights * (changes - score / weights.sum())) ** 2).sum())
        if excess > 0 and excess**2 > 2 * _LEVEL * variance > 0:
            return Drift(number, score / weights.sum())
    return None


def _variances(rows: TicketRows) -> Floats | None:
    """[arms] of one measurement, or None if too few arms have been measured twice."""
    counts = np.bincount(rows["arm"], rows["count"])
    if (freedom := counts.sum() - np.count_nonzero(counts)) < _FEWEST:
        return None
    means = np.bincount(rows["arm"], rows["reward"]) / counts.clip(1)
    rates = rows["reward"] / rows["count"]
    within_row = np.where(rows["count"] > 1, rates * (1 - rates), 0)
    squares = np.bincount(
        rows["arm"], rows["count"] * ((rates - means[rows["arm"]]) ** 2 + within_row)
    )
    return np.where(
        counts >= _OWN_VARIANCE, squares / (counts - 1).clip(1), squares.sum() / freedom
    )


def overdispersion(rows: TicketRows, sides: int) -> float | None:
    """How many times the binomial variance rows of counts have, if that is clearly above 1.

    It is the deviance per degree of freedom, under log odds that are the sum of a term for the arm
    and one for the round. The rounds' terms take up any drift, and most of the effect of choosing
    arms, unless arms are chosen on both `sides`.
    """
    from scipy.special import expit, rel_entr

    rows = rows[np.bincount(rows["arm"])[rows["arm"]] > 1]
    groupings = [np.unique(rows[field], return_inverse=True)[1] for field in ("arm", "round")]
    freedom = len(rows) + 1 - sum(groups.max(initial=0) + 1 for groups in groupings)
    if freedom < 1:
        return None
    seen = np.array([rows["reward"], rows["count"] - rows["reward"]])  # [2, rows]
    log_odds = np.zeros(len(rows))
    for groups in groupings * _FITTING_STEPS:  # Bring each group's odds to those that were seen.
        expected = rows["count"] * expit([log_odds, -log_odds])
        wins, losses = (
            np.log((np.bincount(groups, x) + 1e-6) / (np.bincount(groups, y) + 1e-6))
            for x, y in zip(seen, expected, strict=True)
        )
        log_odds += (wins - losses)[groups]
    ratio = 2 * rel_entr(seen, rows["count"] * expit([log_odds, -log_odds])).sum() / freedom
    excess = ratio / (_SELECTION * sides)
    is_sure = excess > 1 and freedom / 2 * (excess - 1 - math.log(excess)) > _LEVEL / 2
    return float(ratio) if is_sure else None


class Disagreement(NamedTuple):
    highest: int  # an arm
    lowest: int
    gap: float


def disagreement(rows: TicketRows) -> Disagreement | None:
    """The two references that differ most, if they surely do and by more than a well's noise.

    It is an analysis of variance of their wells, less the mean of all of them in the same round.
    """
    from scipy.special import fdtrc

    arms, owners = np.unique(rows["arm"], return_inverse=True)
    _, rounds = np.unique(rows["round"], return_inverse=True)
    freedom = len(rows) - len(arms) - rounds.max(initial=0)
    if len(arms) < 2 or freedom < 2:
        return None
    centred = rows["reward"] - (np.bincount(rounds, rows["reward"]) / np.bincount(rounds))[rounds]
    means = np.bincount(owners, centred) / np.bincount(owners)
    within = ((centred - means[owners]) ** 2).sum() / freedom
    between = (means[owners] ** 2).sum() / (len(arms) - 1)
    if np.ptp(means) ** 2 <= within:
        return None
    if within and fdtrc(len(arms) - 1, freedom, between / within) > _DISAGREEMENT_CHANCE:
        return None
    return Disagreement(int(arms[means.argmax()]), int(arms[means.argmin()]), float(np.ptp(means)))
