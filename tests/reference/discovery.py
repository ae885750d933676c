"""The discovery algorithms in plain NumPy: dense argmaxes, and Benjamini-Hochberg by sorting."""

import numpy as np
from scipy.optimize import brentq

from tests.reference.brackets import open_by, width

from .bounds import radius

TOLERANCE = 2e-5


def pvalue(bound, count, gap):
    """The least δ at which gap ≥ U(count, δ), by a search; the gap is in units of σ."""

    def excess(level):
        return radius(bound, count, np.exp(-level)) - gap

    low, high = 2.0 if bound == "lil" else 1e-9, 600.0
    if excess(low) >= 0 or excess(high) <= 0:
        return np.exp(-low if excess(low) >= 0 else -high)
    return np.exp(-brentq(excess, low, high))


def step_up(pvalues, level):
    """A mask of s(p̂)."""
    ordered = np.sort(pvalues)
    passing = np.flatnonzero(ordered <= level * np.arange(1, len(ordered) + 1) / len(ordered))
    return pvalues <= (ordered[passing[-1]] if len(passing) else -1)


def power_of_two(count):
    return 1 << (count - 1).bit_length() if count else 0


class Reference:
    """`brackets` lists the arms of each bracket, in the order that breaks ties."""

    def __init__(self, name, settings, brackets, sigma):
        defaults = {"share": True, "prune": False, "greedy": 0, "first_bracket": 2**24}
        self.__dict__.update(defaults | settings)
        self.sampling, self.brackets, self.sigma = name.split(".")[-1], brackets, sigma
        self.n, self.sign = len(sigma), -1 if self.below else 1
        shape = len(brackets), self.n
        self.counts, self.sums, self.pulled_by = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        self.pvalues = np.ones(shape)
        self.listed, self.accepted_at = np.zeros(self.n, bool), np.zeros(self.n, int)
        self.points, self.costs = np.zeros(len(brackets)), np.full(len(brackets), np.inf)
        self.pulls, self.round, self.previous, self.due = 0, 1, -1, 16
        self.opened = open_by(self.round, vars(self), len(brackets))
        self.held_for, self.pruned = None, set()
        self.events = set()  # what has come up, so that tests can check that their case did

    def gaps(self, r, arms):
        counts = self.counts[r, arms]
        means = self.sums[r, arms] / np.maximum(counts, 1)
        return np.where(counts > 0, self.sign * (means - self.threshold), 0)

    def levels(self, r):
        own = self.delta / (r + 1) ** 2
        return own, own / (6.4 * np.log(36 / own)) if self.bh_level == "deflated" else own

    def turn(self, coin):
        """The bracket to pull from and whether the round robin chose it; None if all is done."""
        if self.held_for is not None:
            return self.held_for, False
        alive = [r for r in range(len(self.brackets)) if r not in self.pruned]
        usable = [r for r in alive if not self.accepted_at[self.brackets[r]].all()]
        if not usable:
            return None
        if usable[0] != alive[0]:
            self.events.add("exhausted" if usable[0] < self.opened else "opened early")
        usable = [r for r in usable if r < self.opened] or usable[:1]
        cheapest = min(usable, key=lambda r: self.costs[r])
        if coin < self.greedy and self.costs[cheapest] < np.inf:
            self.events.add("greedy")
            return cheapest, False
        return next((r for r in usable if r > self.previous), usable[0]), True

    def indices(self, r):
        """The arms that bracket r may pull, and their indices."""
        arms, level = self.brackets[r], self.delta
        if self.control == "fwer-fwpd":
            own, size = self.levels(r)[0], power_of_two(int(self.listed[arms].sum()))
            if self.held_for is not None or self.listed[arms].all():
                arms, level = arms[self.listed[arms]], own / max(size, 1)
                self.events.add("second pull")
            else:
                xi = max(2 * size, 5 / (3 * (1 - 4 * own)) * np.log(1 / own) * (r + 1) ** 2)
                arms, level = arms[~self.listed[arms]], self.delta / xi
        if self.sampling != "uniform":
            arms = arms[self.accepted_at[arms] == 0]
        counts = self.counts[r, arms]
        if not self.sampling.endswith("ucb"):
            return arms, -counts
        bonus = self.sigma[arms] * radius(self.bound, np.maximum(counts, 1), level)
        return arms, np.where(counts > 0, self.gaps(r, arms) + bonus, np.inf)

    def follow(self, arm, reward, coin):
        """Check that `arm` is the one to pull, up to float32 rounding, and take its reward."""
        turn = self.turn(coin)
        if turn is None:
            assert arm == -1
            return
        arms, indices = self.indices(turn[0])
        own = arms[indices.argmax()]
        if arm != own:
            message = f"pull {self.pulls + 1} should be of arm {own}, not {arm}"
            tied = all(x[turn[0], arm] == x[turn[0], own] for x in (self.counts, self.sums))
            assert arm in arms, message
            assert not tied, message
            assert self.sampling.endswith("ucb"), message
            assert indices[arms == arm][0] >= indices.max() - TOLERANCE, message
        self.observe(*turn, arm, reward)

    def observe(self, r, in_cycle, arm, reward):
        rows = slice(None) if self.share else r
        self.pulls += 1
        self.counts[rows, arm] += 1
        self.sums[rows, arm] += reward
        self.pulled_by[r, arm] += 1
        gap, count = self.gaps(r, [arm]) / self.sigma[arm], self.counts[r, arm]
        possible = gap[0] >= radius(self.bound, count, self.delta)
        self.pvalues[rows, arm] = pvalue(self.bound, count, gap[0]) if possible else 1
        first_of_round = not self.listed[arm] and count > 1
        self.test(r)

        arms = self.brackets[r]
        owed = first_of_round and (self.listed[arms] & (self.accepted_at[arms] == 0)).any()
        self.held_for = r if owed else None
        self.round += not owed
        self.previous = r if in_cycle else self.previous
        due = open_by(self.round, vars(self), len(self.brackets))
        self.opened = max(self.opened, r + 1, due)
        if self.prune:
            self.drop_outdone()
        if self.greedy and self.pulls >= self.due:
            self.due = self.pulls + max(16, self.pulls // 32)
            self.costs[: self.opened] = [self.cost(r) for r in range(self.opened)]

    def test(self, r):
        arms, (own, level) = self.brackets[r], self.levels(r)
        if self.control == "fwer":
            passing = self.pvalues[r, arms] <= own / len(arms)
        else:
            passing = step_up(self.pvalues[r, arms], level)
        if (passing & ~self.listed[arms]).sum() > 1:
            self.events.add("several at once")
        self.listed[arms[passing]] = True
        if self.control == "fwer-fwpd":
            chi = len(arms) - (1 - 2 * level * (1 + 4 * level)) * self.listed[arms].sum()
            chi += 4 * (1 + 4 * level) / 3 * np.log(5 * np.log2(len(arms) / level) / level)
            passing = self.listed[arms] & (self.pvalues[r, arms] <= own / chi)
        for arm in arms[passing & (self.accepted_at[arms] == 0)]:
            self.accepted_at[arm] = self.pulls
            self.points[self.pulled_by[:, arm].argmax()] += 1

    def drop_outdone(self):
        for r in range(self.opened):
            for other in range(r + 1, self.opened):
                larger = len(self.brackets[other]) > len(self.brackets[r])
                if larger and self.points[other] > self.points[r]:
                    self.pruned.add(r)
                    self.events.add("pruned")

    def cost(self, r):
        arms = self.brackets[r][self.accepted_at[self.brackets[r]] == 0]
        arms = arms[self.counts[r, arms] > 0]
        arms = arms[np.argsort(-self.gaps(r, arms), kind="stable")]
        gaps = self.gaps(r, arms)
        if len(arms) < 5 or gaps[4] <= 0:
            return np.inf
        to_open = next(r + 1 for r in range(32) if width(r, vars(self)) >= self.n)
        top = np.log(len(self.brackets[r]) * to_open / self.delta) / gaps[:5] ** 2
        others = np.log(to_open / self.delta) / (2 * gaps[4] - gaps[5:]) ** 2
        needed = self.sigma[arms] ** 2 * np.concatenate([top, others])
        return np.maximum(needed - self.counts[r, arms], 0).sum()
