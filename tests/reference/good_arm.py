"""The paper's good-arm algorithms as slow, plain loops that check a traced trial.

Each takes the trial's draws and rewards. Where float32 cannot tell two different arms apart, the
traced choice is allowed; exact ties must go to the arm drawn first.
"""

import math

from tests.reference.bounds import radius
from tests.reference.brackets import open_by

TOLERANCE = 1e-5


class Stats:
    def __init__(self):
        self.count, self.total = 0, 0.0

    def add(self, reward):
        self.count += 1
        self.total += reward

    @property
    def mean(self):
        return self.total / self.count if self.count else -math.inf


def assert_best(chosen, candidates):
    """`candidates` are (arm, score, what the score was made from), in the order of tie-breaking."""
    top = max(score for _, score, _ in candidates)
    allowed, seen = set(), set()
    for arm, score, origin in candidates:
        if score >= top - TOLERANCE and origin not in seen:
            seen.add(origin)
            allowed.add(arm)
    assert chosen in allowed, f"chose {chosen}, but the reference allows {allowed}"


class Bracketed:
    """Algorithm 1 and ILUCB. With one bracket of all arms: UCB, LUCB and uniform sampling."""

    def __init__(self, brackets, n, sigma, settings, sampling):
        self.brackets, self.sigma, self.sampling = brackets, sigma, sampling
        self.settings = {
            "first_bracket": 2**24,
            "share": True,
            "draw": "nested",
            "prune": False,
            "recommend": "lower-bound",
            "exploration": 1,
            **settings,
        }
        shared = {arm: Stats() for arm in range(n)}
        self.stats = [
            shared if self.settings["share"] else {arm: Stats() for arm in bracket}
            for bracket in brackets
        ]
        self.round, self.turn, self.leader, self.pruned = 1, 0, None, set()
        self.opened = open_by(self.round, self.settings, len(brackets))

    def width(self, arm, stats, delta):
        return self.sigma[arm] * radius(self.settings["bound"] or "lil", stats.count, delta)

    def upper(self, arm, r):
        stats = self.stats[r][arm]
        if stats.count == 0:
            return math.inf
        if self.sampling == "uniform":
            return -stats.count
        width = self.width(arm, stats, self.settings["delta"])
        return stats.mean + self.settings["exploration"] * width

    def lower(self, arm, r):
        if self.settings["draw"] == "nested":
            r = next(s for s, bracket in enumerate(self.brackets) if arm in bracket)
        stats = self.stats[r][arm]
        if stats.count == 0:
            return -math.inf
        delta = self.settings["delta"] / (len(self.brackets[r]) * (r + 1) ** 2)
        return stats.mean - self.width(arm, stats, delta)

    def mean(self, arm, r):
        return self.stats[r][arm].mean

    def ranked(self, score, r, without=None):
        entries = [(arm, score(arm, r)) for arm in self.brackets[r] if arm != without]
        return [(arm, value, value) for arm, value in entries]

    def check_pull(self, arm, reward):
        r = self.turn
        unpulled = any(self.stats[r][member].count == 0 for member in self.brackets[r])
        leads = self.sampling == "lucb" and self.leader is None
        score = self.mean if leads and not unpulled else self.upper
        assert_best(arm, self.ranked(score, r, without=self.leader))
        self.stats[r][arm].add(reward)
        if leads and len(self.brackets[r]) > 1:
            self.leader = arm
        else:
            self.end_round()

    def overhear(self, arm, reward):
        for stats in {id(own): own for own in self.stats if arm in own}.values():
            stats[arm].add(reward)

    def end_round(self):
        self.leader = None
        self.round += 1
        if self.settings["prune"]:
            best = [max(self.lower(a, r) for a in self.brackets[r]) for r in range(self.opened)]
            for r in range(self.opened):
                for s in range(self.opened):
                    if len(self.brackets[s]) > len(self.brackets[r]) and best[s] > best[r]:
                        self.pruned.add(r)
        self.opened = open_by(self.round, self.settings, len(self.brackets))
        self.turn = (self.turn + 1) % self.opened
        while self.turn in self.pruned:
            self.turn = (self.turn + 1) % self.opened

    def candidates(self):
        score = self.mean if self.settings["recommend"] == "mean" else self.lower
        return [entry for r in range(self.opened) for entry in self.ranked(score, r)]


class CertifyingLucb(Bracketed):
    """LUCB(ε), with β held at its value for the next round whose number is a power of two."""

    certified = None  # (arm, lower bound)

    def width(self, arm, stats, delta):
        n, delta = len(self.brackets[0]), self.settings["delta"]
        if self.settings["bound"]:
            return super().width(arm, stats, delta / n)
        held = 2 ** math.ceil(math.log2(self.round))
        union = 1.25 * n * held**4 * self.settings["counts_a_round"]
        return self.sigma[arm] * math.sqrt(2 * math.log(union / delta) / stats.count)

    def check_pull(self, arm, reward):
        leads, before = self.leader is None, self.round
        super().check_pull(arm, reward)
        after, self.round = self.round, before
        rival = max((self.upper(a, 0) for a in self.brackets[0] if a != arm), default=-math.inf)
        if leads and rival - self.lower(arm, 0) < self.settings["epsilon"]:
            self.certified = arm, self.lower(arm, 0)
        self.round = after
