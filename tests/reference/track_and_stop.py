"""Track-and-Stop as the paper states it, with the shares found by two nested root searches.

`sigma` holds each Gaussian arm's, and is None for Bernoulli arms.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import rel_entr


def duel(means, sigma, best, rival, x):
    """Both arms' divergences from their pooled mean, if the rival has x times the pulls."""
    pair = means[best], means[rival]
    if sigma is None:
        pooled = (pair[0] + x * pair[1]) / (1 + x)
        return [rel_entr(p, pooled) + rel_entr(1 - p, 1 - pooled) for p in pair]
    weights = sigma[best] ** -2, x * sigma[rival] ** -2
    pooled = (weights[0] * pair[0] + weights[1] * pair[1]) / sum(weights)
    return [(means[arm] - pooled) ** 2 / (2 * sigma[arm] ** 2) for arm in (best, rival)]


def evidence(means, sigma, best, rival, x):
    """For each pull of the best arm."""
    own, other = duel(means, sigma, best, rival, x)
    return own + x * other


def optimum(means, sigma):
    """T* and the shares. If k rivals tie with the best, the limit as their gaps close together."""
    best = int(np.argmax(means))
    rivals, ratios = [arm for arm in range(len(means)) if arm != best], np.zeros(len(means))
    ratios[best] = 1
    if tied := [arm for arm in rivals if means[arm] == means[best]]:
        ratios[tied] = len(tied) ** -0.5
        return math.inf, ratios / ratios.sum()

    def imbalance(y):
        for arm in rivals:
            ratios[arm] = math.exp(
                brentq(lambda u, a=arm: evidence(means, sigma, best, a, math.exp(u)) - y, -25, 9)
            )
        return sum(np.divide(*duel(means, sigma, best, arm, ratios[arm])) for arm in rivals) - 1

    most = min(evidence(means, sigma, best, arm, 100) for arm in rivals)
    y = brentq(imbalance, most / 100, most, xtol=1e-7 * most)
    imbalance(y)
    return ratios.sum() / y, ratios / ratios.sum()


def threshold(stopping, sigma, delta, counts, best, rival):
    t, rivals = counts.sum(), len(counts) - 1
    if stopping == "customary":
        return math.log((1 + math.log(t)) / delta)
    if sigma is None:
        return math.log(2 * t * rivals / delta)
    return (1 + 1 / min(counts[best], counts[rival])) * math.log((1 + t / 2) * rivals / delta)


def check(order, sigma, delta, stopping, arms, rewards, slack):
    """Check each pull, and give the time and the arm at which it must stop.

    `order` is the trial's shuffle of the arms, which breaks ties. A tracked arm may be `slack`
    pulls less behind than the one that is furthest behind.
    """
    n, sigma = len(order), None if sigma is None else sigma[order]
    counts, totals = np.zeros(n), np.zeros(n)
    for t, (arm, reward) in enumerate(zip(arms, rewards, strict=True), 1):
        slot = order.index(arm)
        if counts.min() < max(math.sqrt(t - 1) - n / 2, 1):
            assert slot == counts.argmin()
        else:
            behind = (t - 1) * optimum(totals / counts, sigma)[1] - counts
            assert behind[slot] >= behind.max() - slack, (t, slot, behind)
        counts[slot] += 1
        totals[slot] += reward
        means = totals / np.maximum(counts, 1)
        best = int(means.argmax())
        if t >= n and all(
            counts[best] * evidence(means, sigma, best, rival, counts[rival] / counts[best])
            > threshold(stopping, sigma, delta, counts, best, rival)
            for rival in range(n)
            if rival != best
        ):
            return t, order[best]
    raise AssertionError("it did not stop")
