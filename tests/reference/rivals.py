"""Successive Rejects, top-two and an index policy as slow, plain loops over a traced trial.

`order` is the trial's shuffle of the arms, which breaks ties.
"""

import math
from fractions import Fraction

from tests.reference.good_arm import Stats, assert_best


def successive_rejects(order, budget, rewards, items=math.inf):
    """The arms that it pulls, and the one that it is left with."""
    n, survivors, pulled = len(order), list(order), []
    stats, rewards = {arm: Stats() for arm in order}, iter(rewards)
    log_bar = Fraction(1, 2) + sum(Fraction(1, i) for i in range(2, n + 1))

    def quotas(scale):
        return [min(max(math.ceil(scale / left), 1), items) for left in range(n, 1, -1)]

    scale = (budget - n) / log_bar
    if scale > 2 * items:  # A quota changes only where the scale passes a whole number.
        scale = max(x for x in range(n * items + 1) if sum(quotas(x)) + quotas(x)[-1] <= budget)
    for quota in quotas(scale):
        while stats[arm := min(survivors, key=lambda arm: stats[arm].count)].count < quota:
            stats[arm].add(next(rewards))
            pulled.append(arm)
        survivors.remove(min(survivors, key=lambda arm: stats[arm].mean))
    return pulled, survivors[0]


def top_two(order, sigma, epsilon, delta, rewards, coins):
    """The arms that it pulls before it stops, and its last leader."""
    stats, pulled = {arm: Stats() for arm in order}, []

    def variance(arm):
        return sigma[arm] ** 2 / stats[arm].count

    for t, (reward, coin) in enumerate(zip(rewards, coins, strict=True)):
        if t < len(order):
            arm = order[t]
        else:
            leader = max(order, key=lambda arm: stats[arm].mean)
            z = {
                arm: (stats[leader].mean - stats[arm].mean + epsilon)
                / math.sqrt(variance(leader) + variance(arm))
                for arm in order
                if arm != leader
            }
            challenger = min(z, key=z.get)
            if z[challenger] > math.sqrt(2 * math.log((1 + math.log(t)) / delta)):
                return pulled, leader
            share = variance(leader) / (variance(leader) + variance(challenger))
            arm = leader if coin < share else challenger
        stats[arm].add(reward)
        pulled.append(arm)
    raise AssertionError("it did not stop")


def check_index_policy(order, index, arms, rewards):
    """Assert that each of the `arms` had the highest `index(count, mean)` when it was pulled."""
    stats = {arm: Stats() for arm in order}
    for arm, reward in zip(arms, rewards, strict=True):
        seen = [(arm, (stats[arm].count, stats[arm].mean)) for arm in order]
        assert_best(arm, [(arm, index(*x) if x[0] else math.inf, x) for arm, x in seen])
        stats[arm].add(reward)
