"""Textbook algorithms in plain NumPy, for many trials at once. Each gives [trials, n] pulls."""

import numpy as np


def run(score, means, draw, pulls, trials, pull_each_once=True):
    rng, rows, n = np.random.default_rng(0), np.arange(trials), len(means)
    count, total = np.zeros((trials, n)), np.zeros((trials, n))
    order = rng.random((trials, n))  # breaks ties
    for t in range(pulls):
        if pull_each_once and t < n:
            scores = 1.0 * (count == 0)
        else:
            scores = score(count, total / np.maximum(count, 1), t, rng)
        arm = np.where(scores == scores.max(axis=1, keepdims=True), order, -1).argmax(axis=1)
        count[rows, arm] += 1
        total[rows, arm] += draw(means[arm], rng)
    return count


def ucb1(sigma):
    return lambda count, mean, t, rng: mean + 2 * sigma * np.sqrt(2 * np.log(t) / count)


def kl_ucb(count, mean, t, rng):
    from scipy.special import rel_entr

    low, high = mean, np.ones_like(mean)
    for _ in range(16):
        q = (low + high) / 2
        fits = count * (rel_entr(mean, q) + rel_entr(1 - mean, 1 - q)) <= np.log(t)
        low, high = np.where(fits, q, low), np.where(fits, high, q)
    return low


def thompson(sigma):
    """With a N(0, 1) prior on each mean, which cares where 0 is."""

    def score(count, mean, t, rng):
        precision = 1 + count / sigma**2
        return rng.normal(count * mean / sigma**2 / precision, precision**-0.5)

    return score


def apt(threshold):
    return lambda count, mean, t, rng: -np.sqrt(count) * np.abs(mean - threshold)
