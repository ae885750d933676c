"""`search` where scores are random, unbounded or close together, and where calls are refused.

python -m experiments.search_trust [claims] [losses] [graded] [variance] [server]

The sections "losses" and "graded" need `pip install scikit-learn`.
"""

import collections
import contextlib
import functools
import http.server
import itertools
import threading
import time
import urllib.request
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

import jaxbandit as jb
from experiments._shared import cell, run_sections, table
from jaxbandit.results import intervals

Matrix = NDArray[np.float64]  # [candidates, items]
search: Callable[..., Any] = functools.partial(jb.search, progress=False)


def on_matrix(scores: Matrix, noise: Any = None, **options: Any) -> Any:
    """Search fixed scores or, given a generator as `noise`, 0s and 1s with these chances."""

    def evaluate(candidate: int, item: int) -> float:
        return noise.random() < scores[candidate, item] if noise else scores[candidate, item]

    return search(evaluate, range(len(scores)), items=range(scores.shape[1]), **options)


def claims(runs: int = 20) -> None:
    """Ten candidates on 200 items. The best is 0.03 ahead, and 0.03 below the threshold."""
    warnings.simplefilter("ignore")
    skills = np.r_[0.145, np.zeros(9)]
    chances = special.expit(skills[:, None] - np.random.default_rng(0).normal(size=200))
    expected = chances.mean(axis=1)
    goals = {"epsilon": 0.02, "threshold": round(expected[0] + 0.03, 2)}
    rows = []
    for (goal, value), noisy in itertools.product(goals.items(), (False, None, True)):
        counts = np.zeros(3, int)
        for seed in range(runs):
            options = {goal: value, "noisy": noisy, "seed": seed, "reward_range": (0, 1)}
            found = on_matrix(chances, np.random.default_rng(seed), budget=2_100, **options)
            is_wrong = goal == "threshold" or found.best != 0
            low, high = found.interval or (0, 1)
            misses = not low <= expected[found.best or 0] <= high
            counts += found.certified, found.certified and is_wrong, misses
        rows.append([f"{goal}={value}", str(noisy), *counts.tolist()])
    header = ["goal", "noisy", "certified", "wrongly", "winner's interval misses"]
    table(f"Of {runs} searches with a random evaluate", header, rows)


def cross_validated(model: str, seed: int = 0) -> Matrix:
    """Squared errors of 81 random settings on 30 folds of the diabetes data."""
    from sklearn import datasets, linear_model, model_selection, preprocessing, svm

    warnings.simplefilter("ignore")
    x, y = datasets.load_diabetes(return_X_y=True)
    x, rng = preprocessing.scale(x), np.random.default_rng(seed)
    folds = [*model_selection.RepeatedKFold(n_splits=5, n_repeats=6, random_state=0).split(x)]

    def draw(low: float, high: float) -> float:
        return stats.loguniform(low, high).rvs(random_state=rng)

    def setting() -> Any:
        if model == "SVR":
            return svm.SVR(C=draw(0.1, 1e3), gamma=draw(1e-3, 1), epsilon=draw(0.1, 50))
        return linear_model.SGDRegressor(
            eta0=draw(1e-4, 1),
            alpha=draw(1e-5, 1),
            learning_rate=rng.choice(["constant", "invscaling"]),
            penalty=rng.choice(["l1", "l2"]),
            max_iter=200,
            random_state=0,
        )

    return np.array(
        [
            [np.mean((fit.fit(x[a], y[a]).predict(x[b]) - y[b]) ** 2) for a, b in folds]
            for fit in (setting() for _ in range(81))
        ]
    )


def losses(runs: int = 100) -> None:
    rows = []
    for model in "SGDRegressor", "SVR":
        matrix = cross_validated(model)
        gaps = matrix.mean(axis=1) - matrix.mean(axis=1).min()
        found = [on_matrix(matrix, budget=405, minimize=True, seed=x).best for x in range(runs)]
        folds = (np.random.default_rng(x).permutation(30)[:5] for x in range(runs))
        equal = [matrix[:, some].mean(axis=1).argmin() for some in folds]
        regrets = (cell(intervals.mean(gaps[picks]), ".2f") for picks in (found, equal))
        rows.append([model, int((gaps > 1e6).sum()), *regrets])
    header = ["model", "settings that diverge", "search", "equal shares"]
    table(f"Mean regret after 405 calls; {runs} runs", header, rows)


def digit_accuracies() -> Matrix:
    """Of 60 settings of an SVC on 20 folds of the digits. Each kernel is worked out once."""
    from sklearn import datasets, metrics, model_selection, svm

    x, y = datasets.load_digits(return_X_y=True)
    folds = [*model_selection.StratifiedKFold(20, shuffle=True, random_state=0).split(x, y)]
    rows = []
    for gamma in np.logspace(-4.5, -2.5, 10):
        kernel = metrics.pairwise.rbf_kernel(x, gamma=gamma)
        parts = [(kernel[np.ix_(a, a)], y[a], kernel[np.ix_(b, a)], y[b]) for a, b in folds]
        for cost in np.logspace(-0.5, 2, 6):
            model = svm.SVC(C=cost, kernel="precomputed")
            rows.append([model.fit(*part[:2]).score(*part[2:]) for part in parts])
    return np.array(rows)


def graded(runs: int = 100) -> None:
    """Whether a true range costs anything, and whether a small budget reaches every candidate."""
    rng, rows = np.random.default_rng(0), []
    accuracies = 100 * digit_accuracies()
    returns = rng.normal(size=(76, 1)) + rng.normal(0, 0.1, (76, 30))
    cases = [
        ("SVC, no range", accuracies, 300, None),
        ("SVC, with its range", accuracies, 300, (0, 100)),
        ("76 policies with little noise", returns, 3 * 76, None),
    ]
    for name, matrix, budget, ends in cases:
        gaps = matrix.mean(axis=1).max() - matrix.mean(axis=1)
        options = {"budget": budget, "reward_range": ends, "noisy": False}
        found = [on_matrix(matrix, seed=seed, **options) for seed in range(runs)]
        untried = max((x.table()["count"] == 0).sum() for x in found)
        regret = intervals.mean(gaps[[x.best for x in found]])
        rows.append([name, budget, cell(regret, ".3f"), untried])
    table(f"Mean regret; {runs} runs", ["case", "calls", "regret", "most never tried"], rows)


def variance(runs: int = 5) -> None:
    discoveries, calls = [], []
    for seed in range(runs):
        rng, options = np.random.default_rng(seed), {"reward_range": (0, 1), "seed": seed}
        means = np.where(np.arange(200) < 20, 0.75, 0.65)
        found = search(
            lambda x, rng=rng, means=means: min(rng.normal(means[x], 0.05), 1),
            range(200),
            threshold=0.7,
            budget=5_000,
            **options,
        )
        discoveries.append(sum(x < 20 for x in found.discoveries))
        parts = rng.normal(0.7, 0.03, (50, 1)), rng.normal(0, 0.08, 1_000)
        scores = np.clip(parts[0] + parts[1] + rng.normal(0, 0.05, (50, 1_000)), 0, 1)
        found = on_matrix(scores, epsilon=0.02, budget=scores.size, **options)
        assert found.certified and scores[found.best].mean() >= scores.mean(axis=1).max() - 0.02
        calls.append(found.calls)
    rows = [["found of 20, in 5,000 calls", *discoveries], ["calls to certify", *calls]]
    table("Scores that lie close together", ["seed", *map(str, range(runs))], rows)


@contextlib.contextmanager
def limited_server(limit: int) -> Iterator[str]:
    """The address of a server on loopback that answers `limit` requests in any second."""
    served: collections.deque[float] = collections.deque([-1.0] * limit, limit)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if is_allowed := time.monotonic() - served[0] >= 1:
                served.append(time.monotonic())
            self.send_response(200 if is_allowed else 429)
            self.end_headers()

        def log_message(self, *_: Any) -> None:
            pass

    class Server(http.server.HTTPServer):
        request_queue_size = 64

    with Server(("127.0.0.1", 0), Handler) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{web.server_port}"
        finally:
            web.shutdown()


def server() -> None:
    scores = np.random.default_rng(0).random((30, 200)) < np.linspace(0.4, 0.7, 30)[:, None]
    opener, rows = urllib.request.build_opener(urllib.request.ProxyHandler({})), []
    for limit in 20, 100:
        with limited_server(limit) as address:

            def evaluate(candidate: int, item: int, address: str = address) -> bool:
                opener.open(address, timeout=10).close()
                return scores[candidate, item]

            options = {"items": range(200), "reward_range": (0, 1), "workers": 8}
            found = search(evaluate, range(30), budget=600, **options)
        dropped = int((found.table()["verdict"] == "dropped").sum())
        rows.append([limit, len(found.scores()), len(found.failures), dropped])
    header = ["requests a second", "scores", "pairs given up", "candidates dropped"]
    table("8 workers and a budget of 600", header, rows)


if __name__ == "__main__":
    run_sections(claims, losses, graded, variance, server)
