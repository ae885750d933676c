"""`paired` and `certify` on shared items in float64, with each fit as a dense ridge regression."""

import numpy as np

TOLERANCE = 1e-4


class Model:
    """Score = centre + arm + item + noise, in units of σ. Items are numbered in their order."""

    def __init__(self, n, items):
        self.scores = np.full((n, items), np.nan)
        self.levels, self.centre, self.noise, self.fitted_at = np.zeros(items), 0.0, 1.0, 1
        self.arm_strength, self.item_strength = 8.0, 2.0

    @property
    def counts(self):
        return np.isfinite(self.scores).sum(axis=1)

    def excess(self):
        """[n] each arm's total over that of a typical arm on the same items."""
        return np.nansum(self.scores - self.levels, axis=1)

    def add(self, arm, score):
        item = self.counts[arm]
        if not self.counts.any():
            self.centre, self.levels = score, np.full(len(self.levels), score)
        if item == self.counts.max():
            lead = self.excess()[arm] / (item + self.arm_strength)
            self.levels[item] = self.centre + (score - self.centre - lead) / (
                1 + self.item_strength
            )
        self.scores[arm, item] = score

    def refit(self):
        (n, items), seen = self.scores.shape, np.isfinite(self.scores)
        arm, item = np.nonzero(seen)
        design, values = np.hstack([np.eye(n)[arm], np.eye(items)[item]]), self.scores[seen]
        strengths = np.repeat([self.arm_strength, self.item_strength], [n, items])
        precision = design.T @ design + np.diag(strengths)
        fit = np.linalg.solve(precision, design.T @ (values - self.centre))
        misfit = np.sum((values - self.centre - design @ fit) ** 2) + strengths @ fit**2
        self.noise, self.fitted_at = misfit / len(values) or 1, len(values)
        arms_known, items_known = np.split(1 - strengths / np.diag(precision), [n])
        leads, effects = np.split(fit, [n])
        self.levels = self.centre + effects
        self.centre += effects.sum() / items_known.sum()
        self.arm_strength = 1.5 * (arms_known.sum() + 2) / (leads @ leads / self.noise + 2 / 8)
        self.item_strength = (items_known.sum() + 2) / (effects @ effects / self.noise + 2 / 2)

    def means_and_indices(self):
        counts, items = self.counts, len(self.levels)
        if not counts.any():
            return np.full(len(counts), -np.inf), np.zeros(len(counts))
        weights, left = counts + self.arm_strength, items - counts
        means = (self.excess() + left * self.excess() / weights) / items
        variances = self.noise * (left**2 / weights + left) / items**2
        indices = means + np.sqrt(2 * np.log1p(self.fitted_at / weights) * variances)
        return np.where(counts > 0, means, -np.inf), indices


def near_best(values):
    return set(np.flatnonzero((values >= values.max() - TOLERANCE) & (values > -np.inf)).tolist())


def check(trace, n, items, sigma, epsilon=None, bounds=None):
    """Assert each pull and recommendation, and return the pull at which it stops, or 0.

    With `epsilon`, `bounds(scores)` gives an arm's lower and upper bounds.
    """
    model, refit_at, rested = Model(n, items), 1, 0
    lower, upper, is_out = np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n, bool)
    for t, (arm, reward) in enumerate(zip(trace.arms, trace.rewards, strict=True), 1):
        (means, indices), counts = model.means_and_indices(), model.counts
        indices[(counts == items) | is_out] = -np.inf
        allowed = set()
        for leader in near_best(means) or range(n):
            for rival in near_best(np.where(np.arange(n) == leader, -np.inf, indices)) or [leader]:
                is_due = counts[leader] <= counts[rival] or (epsilon and rested >= 11)
                allowed.add(leader if is_due and counts[leader] < items else rival)
        assert arm in allowed, f"pull {t} is of {arm}, but the reference allows {allowed}"

        model.add(arm, reward / sigma)
        leaders = near_best(model.means_and_indices()[0])
        is_leader = arm in leaders and (len(leaders) == 1 or trace.recommended[t - 1] == arm)
        rested = 0 if is_leader else rested + 1
        if epsilon:
            low, high = bounds(sigma * model.scores[arm, : model.counts[arm]])
            lower[arm], upper[arm] = max(lower[arm], low), min(upper[arm], high)
            is_out[arm] = upper[arm] <= lower.max() + epsilon  # the others wait for a refit
            if np.delete(upper, lower.argmax()).max() <= lower.max() + epsilon:
                assert trace.recommended[t - 1] == lower.argmax()
                return t
        if t >= refit_at:
            model.refit()
            refit_at, is_out = t + t // 10 + 1, upper <= lower.max() + (epsilon or 0)
        assert trace.recommended[t - 1] in near_best(model.means_and_indices()[0])
        if (model.counts == items).all():
            return t
    return 0
