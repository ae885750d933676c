"""E-value search and HDoC, written plainly in float64. Both follow a trace and check each pull."""

import numpy as np

EFFECTS = np.array([4 * np.exp(-0.3 * k - 0.02 * k**2) for k in range(16)])
WEIGHTS = np.array([x * (0.3 + 0.04 * k) * np.exp(-x * x / 8) for k, x in enumerate(EFFECTS)])


def log_evalue(rewards, threshold, sigma, reward_range=None):
    bets = EFFECTS / sigma
    costs = EFFECTS**2 / 2
    if reward_range is not None:
        low, high = np.array(reward_range) - threshold
        two_point = (high * np.exp(bets * low) - low * np.exp(bets * high)) / (high - low)
        costs = np.clip(np.log(two_point), 1e-5 * costs, costs)
    wealth = bets * (np.sum(rewards) - len(rewards) * threshold) - len(rewards) * costs
    return np.logaddexp.reduce(wealth + np.log(WEIGHTS / WEIGHTS.sum()))


def _check_pull(arm, scores, order):
    """The arm must be the first with the top score, unless rounding could have decided."""
    best = order[np.argmax(scores[order])]
    if arm != best:
        assert scores[best] - scores[arm] < 1e-4, (arm, best)
        assert scores[arm] not in (0, np.inf), "unpulled arms go in order"


def evalue_search(trace, order, threshold, delta, sigmas, reward_range=None, control="fdr"):
    """Each arm's time of acceptance and log e-value."""
    n = len(order)
    rewards, log_e, accepted_at = [[] for _ in order], np.zeros(n), np.zeros(n, int)
    for t, (arm, reward) in enumerate(zip(trace.arms, trace.rewards, strict=True), 1):
        if accepted_at.all():
            assert arm == -1
            continue
        _check_pull(arm, np.where(accepted_at > 0, -np.inf, log_e), order)
        rewards[arm].append(reward)
        log_e[arm] = log_evalue(rewards[arm], threshold, sigmas[arm], reward_range)
        for candidate in np.argsort(-log_e):
            size = np.count_nonzero(accepted_at) + 1 if control == "fdr" else 1
            if not accepted_at[candidate] and log_e[candidate] >= np.log(n / (delta * size)):
                accepted_at[candidate] = t
    return accepted_at, log_e


def hdoc(trace, order, threshold, delta, sigmas):
    """Each arm's time of acceptance, and the time of the stop or 0."""
    n = len(order)
    counts, sums, accepted_at = np.zeros(n), np.zeros(n), np.zeros(n, int)
    undecided = np.ones(n, bool)
    for t, (arm, reward) in enumerate(zip(trace.arms, trace.rewards, strict=True), 1):
        pulled = np.maximum(counts, 1)
        index = sums / pulled + sigmas * np.sqrt(2 * np.log(2) * np.ceil(np.log2(t)) / pulled)
        _check_pull(arm, np.where(undecided, np.where(counts, index, np.inf), -np.inf), order)
        counts[arm] += 1
        sums[arm] += reward
        mean = sums[arm] / counts[arm]
        width = sigmas[arm] * np.sqrt(2 * np.log(4 * n * counts[arm] ** 2 / delta) / counts[arm])
        if mean - width >= threshold:
            accepted_at[arm] = t
        undecided[arm] = mean - width < threshold <= mean + width
        if not undecided.any():
            return accepted_at, t
    return accepted_at, 0
