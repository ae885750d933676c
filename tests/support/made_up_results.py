"""Results built from full traces, so that tests know every answer without running an algorithm."""

import numpy as np

from jaxbandit.results import DiscoveryResult, GoodArmResult, Sweep
from jaxbandit.results.records import DiscoveryRecord, Events, GoodArmRecord, Setup


def _setup(n, means, pulls, labels=None, **changes):
    facts = {
        "settings": {"delta": 0.05},
        "guarantee": "Nothing is proven.",
        "arms_name": "test arms",
    }
    return Setup(
        n=n,
        means=None if means is None else np.array(means, float),
        labels=None if labels is None else np.array(labels, object),
        pulls=pulls,
        seed=3,
        version="1.0.0",
        **facts | changes,
    )


def _events(times):
    trial, arm = np.nonzero(times)
    return Events(*(part.astype(np.int32) for part in (trial, arm, times[trial, arm])))


def good_arm(recommended, means, *, times=None, stopped_at=None, bound=-np.inf, **setup):
    """`recommended` is [trials, pulls]."""
    recommended = np.array(recommended, np.int32)
    trials, pulls = recommended.shape
    n = recommended.max().item() + 1 if means is None else len(means)
    times = np.array(times or range(1, pulls + 1), np.int32)
    last = np.zeros((trials, n), int)
    for pull in range(pulls):
        last[np.arange(trials), recommended[:, pull]] = pull + 1
    record = GoodArmRecord(
        times=times,
        recommended=recommended[:, times - 1],
        last_recommended=_events(last),
        mean=recommended[:, -1] / 10,
        lower_bound=np.full(trials, bound),
        stopped_at=np.array(stopped_at or [0] * trials, np.int32),
    )
    return GoodArmResult(_setup(n, means, pulls, algorithm="good_arm.test", **setup), record)


def minimiser(recommended, means, bound=np.inf, **setup):
    return good_arm(recommended, means, bound=bound, settings={"minimize": True}, **setup)


def flickering(last_wrong, pulls=100, **setup):
    """Each trial recommends the best of two arms, except after pull 1 and its `last_wrong`."""
    wrong = np.equal.outer(last_wrong, np.arange(1, pulls + 1)) | (np.arange(pulls) == 0)
    return good_arm(~wrong, [0, 1], **setup)


def discovery(accepted_at, means, pulls, *, threshold=0.0, below=False, evalues=False, **setup):
    """`accepted_at` is [trials, n], with 0 for never."""
    accepted_at = np.array(accepted_at)
    trials, n = accepted_at.shape
    events = _events(accepted_at)
    log_evalue = np.log(100.0 * (1 + events.arm)) if evalues else None
    record = DiscoveryRecord(events, log_evalue, np.zeros(trials, np.int32))
    setup |= {"algorithm": "discovery.test", "settings": {"threshold": threshold, "below": below}}
    return DiscoveryResult(_setup(n, means, pulls, **setup), record)


def learner(speed=1.0, *, trials=30, known=True, **setup):
    """Recommendations that drift towards the best of 20 arms, on the same draws at any speed."""
    draws = np.random.default_rng(0).exponential(size=(trials, 1))
    behind = np.minimum(19, 60 * draws / (speed * np.arange(1, 101))).astype(int)
    return good_arm(19 - behind, np.linspace(0, 1, 20) if known else None, **setup)


def screen(speed=1.0, *, trials=30, known=True, **setup):
    """20 positives, found at a steady rate, and 20 nulls that are accepted now and then."""
    means = np.repeat([1.0, 0.0], 20)
    waits = np.random.default_rng(0).exponential(np.where(means, 500, 1e5), (trials, 40))
    times = np.ceil(waits / speed).astype(int)
    return discovery(np.where(times <= 1000, times, 0), means if known else None, 1000, **setup)


def grid(make=learner, **setup):
    """A 3 × 2 sweep whose last cell is the best."""
    axes = {"delta": [0.001, 0.01, 0.1], "draw": ["independent", "nested"]}
    return Sweep(axes, [make(speed, **setup) for speed in (0.1, 0.15, 0.2, 0.3, 0.5, 2.0)])
