"""Steering a screen by a learnt prior, written plainly in float64."""

import numpy as np

EFFECTS = np.array(
    [-3, -1.5, -0.7, -0.25, 0, 0.005, 0.015, 0.04, 0.1, 0.2, 0.35, 0.55, 0.85, 1.3, 2, 3.5]
)
HITS = 1 / (1 + EFFECTS[5:] ** 2)
FIRST = np.array([0.015] * 4 + [0.84] + [*(0.1 * HITS / HITS.sum())])


def graded_count(reward, threshold, low, high):
    inside = (reward - low) * (high - reward) / ((threshold - low) * (high - threshold))
    return max(1 - inside, 1 / 64)


class Steering:
    """`null_rate` is the threshold's place in a known range, if σ is half of that range."""

    def __init__(self, order, signs=(1,), null_rate=None):
        self.order, self.signs, self.shares, self.pulls = order, signs, FIRST, 0
        self.excess, self.count = np.zeros(len(order)), np.zeros(len(order))
        self.costs = EFFECTS**2 / 2
        if null_rate is not None:
            tilts = 2 * EFFECTS
            self.costs = np.log(1 - null_rate + null_rate * np.exp(tilts)) - null_rate * tilts
        self.rates = np.where(EFFECTS > 0, self.costs, 0)

    def add(self, arm, excess, count=1):
        self.excess[arm] += excess
        self.count[arm] += count
        self.pulls += 1
        if self.pulls >= 128 and self.pulls.bit_count() == 1:
            self.fit(self.order[:1024])

    def start_from(self, excess, count):
        """Take a pilot's [n] sums and counts, and give each arm's starting wealth."""
        self.excess, self.count, known = excess.copy(), count.copy(), count > 0
        self.fit(self.order)
        joint = np.exp(self.log_likelihoods()) * self.shares
        chances = joint @ np.minimum(self.rates * count[known].mean(), 1) / joint.sum(axis=1)
        return np.where(known, 0.1 + 0.9 * chances / chances[known].mean(), 1)

    def fit(self, arms):
        logs = self.log_likelihoods()[arms[self.count[arms] > 0]]
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
        for _ in range(12):
            joint = likelihoods * self.shares
            posteriors = joint / joint.sum(axis=1, keepdims=True)
            self.shares = (posteriors.sum(axis=0) + 50 * FIRST) / (len(logs) + 50)

    def log_likelihoods(self):
        """[n, effects]."""
        sides = [
            np.outer(sign * self.excess, EFFECTS) - np.outer(self.count, self.costs)
            for sign in self.signs
        ]
        either = np.logaddexp.reduce(sides) - np.log(len(sides))
        return np.where(EFFECTS > 0, either, np.min(sides, axis=0))

    def joint(self):
        return np.exp(np.clip(self.log_likelihoods() + np.log(self.shares), -35, 35))

    def scores(self):
        """[n] logs of the expected rates, which are 0 for an arm that has no signal."""
        joint = self.joint()
        gain = joint @ self.rates / joint.sum(axis=1) / (self.shares @ self.rates)
        return np.where(self.count > 0, np.log(gain), 0)

    def log_odds(self):
        """[n] of a hit, with each effect counted by its rate; likewise."""
        joint, misses = self.joint(), EFFECTS <= 0
        odds = joint @ self.rates / (joint @ misses)
        fresh = self.shares @ self.rates / (self.shares @ misses)
        return np.where(self.count > 0, np.log(odds / fresh), 0)
