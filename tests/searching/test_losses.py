"""With no range, no candidate's scale upsets the choice among the others."""

import math

import numpy as np
import pytest

import jaxbandit as jb
from tests.reference import ranks
from tests.support.search import ITEMS, N, Recorded, search

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rng = np.random.default_rng(0)
LOSSES = np.round(rng.normal(100, 30, ITEMS) + rng.normal(0, 2, (N, ITEMS)))
LOSSES += np.array([3, 2, 0, 4, 30, 5])[:, None]
OPTIONS = {"reward_range": None, "minimize": True, "noisy": False}


@pytest.mark.parametrize("budget", [2 * N - 1, 300])
@pytest.mark.parametrize("shared", [True, False])
def test_it_follows_the_reference(shared, budget):
    seen, calls = [[] for _ in range(N)], []

    def evaluate(candidate, item=None):
        item = len(seen[candidate]) % ITEMS if item is None else item
        calls.append((candidate, [[*x] for x in seen]))
        seen[candidate].append(-LOSSES[candidate, item])
        return LOSSES[candidate, item]

    search(evaluate, budget=budget, items=range(ITEMS) if shared else None, **OPTIONS)
    order = [*dict.fromkeys(candidate for candidate, _ in calls)]
    for candidate, before in calls:
        assert candidate == ranks.next_arm(
            before, order, shared, ITEMS if shared else math.inf, budget
        )


@pytest.mark.parametrize("wild", [1e9, 2.4e24, 1e300, math.inf])
def test_a_loss_of_any_size_is_only_a_bad_score(wild):
    def run(worst):
        evaluate = Recorded(lambda c, i: worst * (1 + i) if c == 4 else LOSSES[c, i])
        return search(evaluate, **OPTIONS), evaluate.calls

    (found, calls), (_, tame_calls) = run(wild), run(1e3)
    assert found.best == 2 and calls == tame_calls and found.failures.empty
    assert found.table().index[-1] == 4 and max(map(len, found.summary().splitlines())) < 125
    assert np.isinf(found.scores()["score"]).any() == (wild > 1e150)


def test_one_diverging_fold_counts_in_full():
    found = search(lambda c, i: 1e30 if (c, i) == (2, 9) else LOSSES[c, i], budget=999, **OPTIONS)
    assert (found.best, found.certified) == (1, True)


def test_a_huge_loss_does_not_stop_an_algorithm_that_was_chosen():
    algorithm = jb.good_arm.paired(minimize=True)
    found = search(lambda c, i: 1e30 if c == 4 else LOSSES[c, i], algorithm=algorithm, **OPTIONS)
    assert found.calls == 150 and found.best != 4


def test_scores_of_0_and_1_are_left_to_the_model():
    options = {"reward_range": None, "noisy": False}
    search(default := Recorded(), **options)
    search(chosen := Recorded(), algorithm=jb.good_arm.paired(), **options)
    assert default.calls == chosen.calls
