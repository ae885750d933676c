"""The search by ranks, with every rank worked out afresh."""

import numpy as np


def next_arm(scores, order, shared, items, budget):
    """`scores` has a list for each arm, and `order` breaks ties."""

    def cost(arm):
        count = len(scores[arm])
        if not count and budget >= 2 * len(scores):
            return 0
        if not count:
            return max(sum(map(bool, scores)) + 1, 2)
        own = np.mean(scores[arm])
        rivals = [x for other, x in enumerate(scores) if other != arm and len(x) >= count]
        means = np.array([np.mean(x[:count] if shared else x) for x in rivals])
        return max(1 + (means > own).sum() + (means == own).sum() / 2, 2) * (count + 1)

    return min((arm for arm in order if len(scores[arm]) < items), key=cost)
