"""Empirical Bayes in float64: dense scores at each pull, and fits from the whole history."""

import numpy as np

STRENGTHS = 2.0 ** np.arange(-3, 13)


def kl(p, q):
    return p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q))


def kl_upper(rate, divergence):
    """The q above `rate` with kl(rate, q) = `divergence`, by bisection."""
    low, high = rate, np.full_like(rate, 1 - 1e-15)
    for _ in range(50):
        q = (low + high) / 2
        within = kl(rate, q) < divergence
        low, high = np.where(within, q, low), np.where(within, high, q)
    return low


class EmpiricalBayes:
    """For Gaussian arms with noise `sigma` [n], or Bernoulli ones when it is None."""

    def __init__(self, n, sigma=None, exploration=1.0):
        self.bernoulli, self.exploration = sigma is None, exploration
        self.sigma = 0.5 if self.bernoulli else sigma.max()
        self.weights = np.ones(n) if self.bernoulli else (self.sigma / sigma) ** 2
        self.counts, self.sums, self.history = np.zeros(n), np.zeros(n), []
        self.center, self.strength, self.level = 0.5 * self.bernoulli, 16.0, 1.0
        self.last = None

    def observe(self, arm, reward):
        self.history.append((self.counts[arm], self.sums[arm], reward, self.weights[arm]))
        self.counts[arm] += self.weights[arm]
        self.sums[arm] += self.weights[arm] * reward
        self.last = arm
        if len(self.history).bit_count() == 1:
            self.refit()

    def refit(self):
        counts, sums, rewards, weights = np.array(self.history).T
        pulls, leader = len(rewards), self.merits().argmax()
        noise = self.center * (1 - self.center) if self.bernoulli else self.sigma**2
        centers, log_weights = [], []
        for k in STRENGTHS:
            target, share = rewards - sums / (counts + k), k / (counts + k)
            centers.append((weights * target * share).sum() / (weights * share**2).sum())
            error = (weights * (target - share * centers[-1]) ** 2).sum()
            surprise = np.log(k * noise / (16 * self.sigma**2)) / 1.5
            log_weights.append(-(error / noise + surprise**2) / 2)
        posterior = np.exp(log_weights - np.max(log_weights))
        self.center = np.average(centers, weights=posterior)
        self.strength = np.exp(np.average(np.log(STRENGTHS), weights=posterior))
        if (spread := rewards[counts == 0].var() - 2 * self.sigma**2) > 0:
            self.strength = min(self.strength, noise / spread)
        if self.bernoulli:
            self.center = np.clip(self.center, 1 / (pulls + 1), 1 - 1 / (pulls + 1))
        self.level = self.exploration**2 * 0.75 * np.log(pulls + 2)
        if (best := self.posterior_means()[leader]) > self.center:
            squared_gap = ((best - self.center) / self.sigma) ** 2
            divergence = kl(self.center, best) if self.bernoulli else squared_gap / 2
            self.strength = min(self.strength, 0.5 * np.log(pulls + 2) / divergence)

    def posterior_means(self):
        return (self.sums + self.strength * self.center) / (self.counts + self.strength)

    def merits(self):
        """The recommended arm has the largest."""
        return np.where(self.counts > 0, self.posterior_means(), -np.inf)

    def priorities(self, leader):
        """The arm to pull next has the largest."""
        means, reach = self.posterior_means(), self.level / (self.counts + self.strength)
        index = (
            kl_upper(means, reach) if self.bernoulli else means + self.sigma * (2 * reach) ** 0.5
        )
        pulls, is_leader = len(self.history), np.arange(len(means)) == leader
        if pulls.bit_count() <= 1:
            return index
        if self.last == leader:
            return np.where(is_leader, -np.inf, index)
        return is_leader * 1.0 if pulls % 8 == 0 else index
