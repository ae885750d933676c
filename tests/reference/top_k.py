"""The algorithms for the best k as slow, plain loops that check a traced trial.

Each sorts all the arms after every pull. Rewards must be continuous, so that pulled arms never tie.
"""

import math
from fractions import Fraction

from tests.reference.good_arm import Stats


def assert_selects(selected, merits):
    """`selected` has the highest of the `merits` by arm. Unpulled arms tie, at -inf."""
    assert sorted(merits[arm] for arm in selected) == sorted(merits.values())[-len(selected) :]


def check_uniform(trace, n):
    stats = {arm: Stats() for arm in range(n)}
    for arm, reward, selected in zip(trace.arms, trace.rewards, trace.selected, strict=True):
        if arm >= 0:
            assert stats[arm].count == min(x.count for x in stats.values())
            stats[arm].add(reward)
        assert_selects(selected, {arm: x.mean for arm, x in stats.items()})


def check_successive_rejects(trace, n, k, budget, items=math.inf):
    """It gives the pulls that were made."""

    def quotas(scale):
        return [min(max(math.ceil(scale / left), 1), items) for left in range(n - k + 1, 1, -1)]

    scale = (budget - n) / (Fraction(k, 2) + sum(Fraction(1, i) for i in range(2, n - k + 2)))
    if scale > 2 * items:  # A quota changes only where the scale passes a whole number.
        scale = max(x for x in range(n * items + 1) if sum(quotas(x)) + k * quotas(x)[-1] <= budget)
    survivors, t = {arm: Stats() for arm in range(n)}, 0
    for quota in quotas(scale):
        while (fewest := min(x.count for x in survivors.values())) < quota:
            assert survivors[trace.arms[t]].count == fewest
            survivors[trace.arms[t]].add(trace.rewards[t])
            assert_selects(trace.selected[t], {arm: x.mean for arm, x in survivors.items()})
            t += 1
        del survivors[min(survivors, key=lambda arm: survivors[arm].mean)]
    assert trace.selected[-1].tolist() == sorted(survivors)
    return t


def check_certify(trace, n, k, epsilon, bounds, items=math.inf, tolerance=1e-5):
    """`bounds` gives the (lower, upper) of a list of rewards. It gives the pull that stops it."""
    rewards = {arm: [] for arm in range(n)}
    lower, upper = dict.fromkeys(rewards, -math.inf), dict.fromkeys(rewards, bounds([])[1])
    selected = trace.selected[0].tolist()  # The first pull is of an arm that is selected already.
    waited = 0
    for t, (arm, reward) in enumerate(zip(trace.arms.tolist(), trace.rewards, strict=True)):
        weakest = min(selected, key=lower.get)
        rivals = [x for x in rewards if x not in selected and len(rewards[x]) < items]
        highest = max(map(upper.get, rivals), default=-math.inf)
        if highest <= lower[weakest] + epsilon:
            return t
        own = [len(rewards[x]) for x in selected if lower[x] <= lower[weakest] + tolerance]
        others = [len(rewards[x]) for x in rivals if upper[x] >= highest - tolerance]
        if arm in selected:
            assert lower[arm] <= lower[weakest] + tolerance
            assert len(rewards[arm]) <= max(others) or waited >= 11
        else:
            assert arm in rivals and upper[arm] >= highest - tolerance
            assert max(own) == items or (len(rewards[arm]) < max(own) and waited < 11)
        waited = 0 if arm in selected else waited + 1
        rewards[arm].append(reward)
        low, high = bounds(rewards[arm])
        lower[arm], upper[arm] = max(lower[arm], low), min(upper[arm], high)
        selected = trace.selected[t].tolist()
        rest = max(lower[x] for x in rewards if x not in selected)
        assert len({*selected}) == k and min(map(lower.get, selected)) >= rest - tolerance
    raise AssertionError("it did not stop")
