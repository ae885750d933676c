"""The bounds that use the variance, for scores in [0, 1], in float64 and from the whole history."""

import numpy as np

STAKES = np.array([0.9, 0.7, 0.45, 0.25, 0.12, 0.05])


def first_inside(scores):
    """The count at the first score strictly inside the range, or 0."""
    return next((count for count, x in enumerate(scores, 1) if 0 < x < 1), 0)


def lowest_mean(scores, level, items):
    """The mean at which the best stake's log wealth reaches the level. That wealth is linear."""
    if not (began := first_inside(scores)) or began == len(scores):
        return -np.inf

    def log_wealth(mean):
        wealth = np.log(0.25 / len(STAKES) / (began + 1))
        for seen in range(began, len(scores)):
            score, forecast = scores[seen], np.mean(scores[:seen])
            expected = (items * mean - sum(scores[:seen])) / (items - seen) if items else mean
            room = max(forecast, 0.1)
            cost = (-np.log(1 - STAKES) - STAKES) * ((score - forecast) / room) ** 2
            wealth = wealth + STAKES * (score - expected) / room - cost
        return wealth

    return ((log_wealth(0) - level) / (log_wealth(0) - log_wealth(1))).max()
