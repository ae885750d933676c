"""E-value search and HDoC, written plainly in float64. Both follow a trace and check each pull."""

import numpy as np

from tests.reference.learnt_prior import graded_count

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
    if reward_range is not None:  # Fan's bound on the wealth of 1 + stake · (x - q) / q
        gaps, odds = (np.array(rewards) - threshold) / -low, np.expm1(bets * (high - low))
        stakes = -low * odds / (high - low - low * odds)
        psi = np.where(stakes < 0.1, stakes**2 * (0.5 + 0.4 * stakes), -np.log1p(-stakes) - stakes)
        by_fan = stakes * gaps.sum() - psi * (gaps**2).sum() - len(gaps) * 1e-5 * EFFECTS**2 / 2
        wealth = np.maximum(wealth, by_fan)
    return np.logaddexp.reduce(wealth + np.log(WEIGHTS / WEIGHTS.sum()))


def _check_pull(arm, scores, order):
    """The arm must be the first with the top score, unless rounding could have decided."""
    best = order[np.argmax(scores[order])]
    if arm != best:
        assert scores[best] - scores[arm] < 1e-4, (arm, best)
        assert scores[arm] not in (0, np.inf), "unpulled arms go in order"


def evalue_search(
    trace,
    order,
    threshold,
    delta,
    sigmas,
    reward_range=None,
    control="fdr",
    steering=None,
    wealth=1,
):
    """Each arm's time of acceptance and log e-value. Evidence steers, unless a `steering` does."""
    n = len(order)
    start = np.log(wealth * np.ones(n))
    rewards, log_e, accepted_at = [[] for _ in order], start.copy(), np.zeros(n, int)
    for t, (arm, reward) in enumerate(zip(trace.arms, trace.rewards, strict=True), 1):
        if accepted_at.all():
            assert arm == -1
            continue
        scores = steering.scores() if steering else log_e
        _check_pull(arm, np.where(accepted_at > 0, -np.inf, scores), order)
        rewards[arm].append(reward)
        if steering:
            count = (
                graded_count(reward, threshold, *reward_range) if reward_range is not None else 1
            )
            steering.add(arm, (reward - threshold) / sigmas[arm], count)
        log_e[arm] = start[arm] + log_evalue(rewards[arm], threshold, sigmas[arm], reward_range)
        for candidate in np.argsort(-log_e, kind="stable"):
            size = np.count_nonzero(accepted_at) + 1 if control == "fdr" else 1
            if log_e[candidate] < np.log(n / (delta * size)):
                break
            if not accepted_at[candidate] and log_e[candidate] > start[candidate]:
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


def _mixed(wealth):
    return np.logaddexp.reduce(wealth + np.log(WEIGHTS / WEIGHTS.sum()), axis=-1)


def _accept(log_e, accepted_at, t, hypotheses):
    for arm in np.argsort(-log_e, kind="stable"):
        bar = np.log(hypotheses / (0.05 * (np.count_nonzero(accepted_at) + 1)))
        if not accepted_at[arm] and log_e[arm] >= bar:
            accepted_at[arm] = t


def acceptance_times(arms, rewards, n):
    """[n] the pull at which each arm clears the bar, for σ = 1 and the threshold 0."""
    wealth, accepted_at = np.zeros((n, 16)), np.zeros(n, int)
    log_e = np.zeros(n)
    for t, (arm, reward) in enumerate(zip(arms, rewards, strict=True), 1):
        if not accepted_at[arm]:
            wealth[arm] += EFFECTS * reward - EFFECTS**2 / 2
            log_e[arm] = _mixed(wealth[arm])
            if log_e[arm] > 0:
                _accept(log_e, accepted_at, t, n)
    return accepted_at


def symmetric(trace, order, threshold, signs, steering=None):
    """Each arm's time of acceptance, and the log e-value of each of its sides."""
    n = len(order)
    wealth, accepted_at = np.zeros((n, len(signs), 16)), np.zeros(n, int)
    excesses, scores, latest = [[] for _ in order], np.zeros(n), {}
    scale, gaps, latest_first = 0, 0, threshold
    for t, (arm, reward) in enumerate(zip(trace.arms, trace.rewards, strict=True), 1):
        steered = steering.scores() if steering else scores
        _check_pull(arm, np.where(accepted_at > 0, -np.inf, steered), order)
        u = np.clip((reward - threshold) / scale, -4, 4) if scale else np.sign(reward - threshold)
        wealth[arm] += np.log1p(np.tanh(np.outer(signs, EFFECTS) * u))
        excesses[arm].append(u)
        if steering:
            steering.add(arm, u)
        scores[arm] = max(log_evalue(sign * np.array(excesses[arm]), 0, 1) for sign in signs)
        _accept(_mixed(wealth).max(axis=1), accepted_at, t, n * len(signs))

        gap, gaps = abs(reward - latest.get(arm, latest_first)) / 0.9539, gaps + 1
        scale = scale * (1 + 2 * gaps**-0.75) ** (1 if gap > scale else -1) if scale else gap
        latest_first, latest[arm] = latest_first if arm in latest else reward, reward
    return accepted_at, _mixed(wealth)


def on_items(trace, order, threshold, items, steering=None):
    """Times of acceptance and of the stop, for scores in [0, 1] on items that run out."""
    n = len(order)
    wealth, log_e, accepted_at = np.zeros((n, 16)), np.zeros(n), np.zeros(n, int)
    scores = [[] for _ in order]
    for t, (arm, score) in enumerate(zip(trace.arms, trace.rewards, strict=True), 1):
        steered = np.where(log_e > -np.inf, steering.scores(), -np.inf) if steering else log_e
        _check_pull(arm, np.where(accepted_at > 0, -np.inf, steered), order)
        if steering:
            steering.add(arm, 2 * (score - threshold), graded_count(score, threshold, 0, 1))
        null = np.clip((items * threshold - sum(scores[arm])) / (items - len(scores[arm])), 0, 1)
        costs = np.log(1 - null + null * np.exp(2 * EFFECTS)) - 2 * EFFECTS * null
        gain = np.log(1 - score + score * np.exp(2 * EFFECTS)) - 2 * EFFECTS * null
        wealth[arm] += gain - np.maximum(costs, 1e-5 * EFFECTS**2 / 2)
        scores[arm].append(score)
        least, most = sum(scores[arm]), sum(scores[arm]) + items - len(scores[arm])
        is_open = least <= items * threshold < most
        log_e[arm] = (
            _mixed(wealth[arm]) if is_open else np.inf if least > items * threshold else -np.inf
        )
        _accept(log_e, accepted_at, t, n)
        if ((accepted_at > 0) | (log_e == -np.inf)).all():
            return accepted_at, t
    return accepted_at, 0


def plate(counts, sums, accepted, order, size, rounds, steering=None):
    """[n] each arm's wells, for σ = 1 and the threshold 0, by lowering the level bit by bit."""
    g = np.array(
        [_mixed(EFFECTS * s - c * EFFECTS**2 / 2) for c, s in zip(counts, sums, strict=True)]
    )
    g[counts == 0] = 0
    log_e, g = g, steering.log_odds() if steering else g.copy()
    effect = np.clip((sums + 3) / (counts + 3), (counts + 25) ** -0.5, 4)
    bar = np.log(len(g) / (0.05 * (np.sum(accepted | (g > 4)) + 1)))
    rise = np.maximum(bar - log_e, 1) * (1 + 0.7 / rounds)
    if rounds == 1 and counts.any():
        g[counts == 0] = -30
    haste, wells = 0.75 + 1 / max(rounds - 1, 1e-3), np.zeros(len(g), int)
    for level in np.linspace(30, -60, 2**16 + 1):
        insurance = np.clip(g - level, 0, 5) / rounds if steering else 0
        up = np.ceil((rise + insurance) / (effect**2 / 2))
        asked = np.clip(np.ceil((g - level) / (effect**2 / 2) * haste), 0, up) * ~accepted
        if asked.sum() >= size:
            break
        wells = asked.astype(int)
    more = asked - wells if asked.sum() >= size else asked
    while wells.sum() < size and more.any():
        for arm in order:
            wells[arm] += min(more[arm], size - wells.sum())
    return wells
