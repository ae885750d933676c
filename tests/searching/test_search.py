"""`jb.search`: what it finds and claims, what it calls, and how it meets failures."""

import collections
import decimal
import itertools
import math

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.searching import _failures
from jaxbandit.searching._failures import PATIENCE
from tests.support.search import ITEMS, MEANS, SCORES, SKILLS, N, Recorded, failing_on
from tests.support.search import search_fixed as search

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(("minimize", "best"), [(False, 2), (True, 4)])
def test_it_spends_its_budget_on_new_pairs_and_most_on_the_best(minimize, best):
    found = search(evaluate := Recorded(), minimize=minimize)
    table = found.table()
    assert found.best == best == table.index[0] == table["count"].idxmax()
    assert found.calls == len(evaluate.calls) == len(set(evaluate.calls)) == 150
    seen = pd.DataFrame([(c, SCORES[c, i]) for c, i in evaluate.calls]).groupby(0)[1]
    assert np.allclose(table.sort_index()[["count", "mean"]], seen.agg(["size", "mean"]))
    assert found.interval[0] <= MEANS[best] <= found.interval[1]
    assert (found.discoveries, found.interrupted, len(found.failures)) == (None, False, 0)


def test_a_winner_that_may_be_luck_is_called_so():
    found = search(Recorded(), budget=12)
    assert not found.certified and "may be luck" in found.summary()
    assert "12 calls; scoring every candidate on every item would take 480" in found.summary()


def test_epsilon_stops_it_early_with_a_certificate():
    found = search(Recorded(), epsilon=0.1, budget=10_000)
    assert (found.best, found.certified) == (2, True) and found.calls < N * ITEMS / 2
    assert "within 0.1 of the best, with probability at least 0.95" in found.summary()
    assert not search(Recorded(), epsilon=0.1, budget=found.calls - 1).certified


def test_with_no_range_it_claims_nothing_until_it_has_tried_everything():
    def loss(candidate, item):
        return 1e6 + 3.0 * SCORES[candidate, item]

    found = search(loss, reward_range=None, budget=100)
    assert (found.best, found.interval, found.certified) == (2, None, False)
    assert "claims no bound" in found.guarantee
    found = search(loss, reward_range=None, budget=10_000)
    assert (found.best, found.certified, found.calls) == (2, True, N * ITEMS)
    assert found.interval == pytest.approx([1e6 + 3 * MEANS[2]] * 2, abs=1e-6)


def test_without_items_it_calls_with_the_candidate_alone():
    rng = np.random.default_rng(1)
    found = search(lambda candidate: rng.random() < SKILLS[candidate], items=None)
    assert found.best == 2 and found.interval[0] < 0.9 < found.interval[1]
    assert "empirical_bayes" in found.summary()


def test_a_threshold_finds_those_beyond_it_and_those_known_exactly():
    threshold = MEANS[5] - 0.01  # too near for any bound to tell
    found = search(Recorded(), threshold=threshold, budget=10_000)
    assert (found.discoveries, found.best, found.certified) == ([2, 5], 2, True)
    assert found.table().loc[2, "count"] < ITEMS


def test_a_threshold_needs_no_sigma_and_may_be_sought_from_below():
    rng = np.random.default_rng(2)
    options = {"items": None, "reward_range": None, "threshold": 25, "minimize": True}
    found = search(lambda candidate: rng.normal(100 * SKILLS[candidate], 3), **options)
    assert (found.discoveries, found.certified) == ([4, 0], False)
    assert "only if the noise is symmetric" in found.summary()
    assert "Found 2 of 6 candidates below 25" in found.summary() and "symmetric" in found.guarantee
    options["algorithm"] = jb.discovery.evalue_search(25, evalue="symmetric", below=True)
    assert search(lambda candidate: rng.normal(100 * SKILLS[candidate], 3), **options).certified
    with pytest.warns(UserWarning, match="two values are not symmetric.*reward_range"):
        assert not search(lambda candidate: float(candidate > 2), **options, budget=49).certified


def test_a_discovery_from_a_few_scores_of_two_values_is_not_certified():
    algorithm = jb.discovery.evalue_search(0.9, evalue="symmetric")
    with pytest.warns(UserWarning, match="two values"):
        found = jb.search(lambda x: float(x == 0), range(2), budget=9, algorithm=algorithm)
    assert (found.discoveries, found.certified) == ([0], False)


def test_another_algorithm_may_be_given():
    algorithm = jb.good_arm.certify(0.3, exploration=2)
    found = search(Recorded(), algorithm=algorithm, budget=400)
    assert found.best == 2 and found.calls < 400 and repr(algorithm) in found.summary()


ROWS = pd.DataFrame({"number": range(N), "rate": 0.5}, index=list("abcdef"))


@pytest.mark.parametrize(
    ("candidates", "number", "label"),
    [
        ([{"number": [i]} for i in range(N)], lambda x: x["number"][0], "{'number': [2]}"),
        ((i for i in range(N)), int, "2"),
        (dict(zip("abcdef", range(N), strict=True)), int, "c"),
        ([lambda i=i: i for i in range(N)], lambda x: x(), "#2 <lambda>"),
        (np.arange(2 * N).reshape(N, 2), lambda x: x[0] // 2, "[4 5]"),
        (ROWS, lambda row: row.number, "c"),
        (set(range(N)), int, "2"),
        ([0, 0, 2, 1, 1, 0], int, "2"),
    ],
    ids=["dicts", "generator", "named", "functions", "array", "table", "set", "duplicates"],
)
def test_candidates_are_any_objects(candidates, number, label):
    found = search(lambda x, item: SCORES[number(x), item], candidates, budget=60)
    assert (number(found.best), found.label) == (2, label)
    assert found.table()["candidate"].iloc[0] is found.best


def test_scores_are_any_numbers():
    kinds = True, np.True_, np.float32(1 + 1e-7), jnp.ones(()), np.ones(1), decimal.Decimal(1), "1"
    values = itertools.cycle(kinds)
    assert set(search(lambda *_: next(values), budget=21).table()["mean"].dropna()) == {1.0}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (87, r"returned 87, outside reward_range \(0, 1\)"),
        (math.inf, "returned inf"),
        ("yes", "returned 'yes', which is not one number"),
        (np.ones(2), "one number"),
    ],
)
def test_a_wrong_score_stops_it_at_once_and_loses_nothing(value, message):
    values = iter([0.5] * 20 + [value])
    with pytest.raises(ValueError, match=message) as caught:
        search(lambda *_: next(values))
    assert caught.value.result.table()["count"].sum() == 20
    assert "That was for candidate" in caught.value.__notes__[0]


def test_retries_count_against_the_budget():
    seen = collections.Counter()

    def is_broken(*pair):
        seen[pair] += 1
        return seen[pair] == 1

    with pytest.warns(UserWarning, match="failed and got no score"):  # those that the budget cut
        found = search(evaluate := failing_on(is_broken, TimeoutError()), budget=301)
    assert found.calls == len(evaluate.calls) == 301 and max(seen.values()) == 2
    assert found.table()["count"].sum() == sum(count == 2 for count in seen.values()) > 130


@pytest.mark.parametrize(("error", "retries"), [(None, 2), (KeyError("<b>"), 0)])
def test_an_item_that_always_fails_is_reported_and_never_scored(error, retries):
    search(first := Recorded(), budget=1)
    evaluate = failing_on(lambda _, item: item == first.calls[0][1], error)
    with pytest.warns(UserWarning, match="6 requests failed"):
        found = search(evaluate, budget=10_000, retries=retries, workers=2 * PATIENCE)
    assert found.calls == len(evaluate.calls) == N * (ITEMS + retries)
    assert set(found.failures["calls"]) == {retries + 1} and set(found.table()["failed"]) == {1}
    assert set(found.failures["error"]) == {
        "KeyError: '<b>'" if error else "ValueError: evaluate returned nan"
    }
    assert found.mean == np.delete(SCORES[2], first.calls[0][1]).mean()
    assert "at their worst case" in found.guarantee and "<b>" not in found._repr_html_()


def test_a_first_item_that_fails_for_many_candidates_is_not_taken_for_a_typo(monkeypatch):
    monkeypatch.setattr(_failures, "PATIENCE", N - 2)
    evaluate = Recorded(lambda _, item: math.nan if item == evaluate.calls[0][1] else 1.0)
    with pytest.warns(UserWarning, match="failed"):
        assert search(evaluate).calls == 150


def test_a_candidate_that_always_fails_is_dropped_and_nothing_is_certified():
    evaluate = failing_on(lambda candidate, _: candidate == 0)
    with pytest.warns(UserWarning, match="1 candidate dropped"):
        found = search(evaluate, epsilon=0.1, budget=10_000)
    assert (found.best, found.certified) == (2, False) and "worst case" in found.summary()
    assert found.table()["verdict"].iloc[-1] == "dropped"
    assert sum(candidate == 0 for candidate, _ in evaluate.calls) == 12


@pytest.mark.parametrize("options", [{}, {"workers": 8}, {"items": None}, {"budget": 2}], ids=str)
def test_a_typo_surfaces_quickly_with_its_own_traceback(options):
    def mistyped(*_):
        return {}["scor"]

    with pytest.raises(KeyError, match="scor") as caught:
        search(evaluate := Recorded(mistyped), **options)
    assert caught.traceback[-1].name == "mistyped" and len(evaluate.calls) <= PATIENCE + 10
    assert caught.value.result.best is None and "No candidate" in caught.value.result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": []}, "candidates is empty"),
        ({"candidates": "prompts.txt"}, "not one string"),
        ({"candidates": itertools.count()}, "at most 1,000,000 candidates"),
        ({"items": 5}, "items must be a list"),
        ({"labels": ["a"]}, "1 labels for 6 candidates"),
        ({"budget": 0}, "budget must be at least 1"),
        ({"items": None}, r"must take \(candidate\) without items"),
        ({"epsilon": 0.1, "threshold": 0.5}, "give epsilon"),
        ({"epsilon": 0.1, "reward_range": None}, "sigma or reward_range is needed"),
        (
            {"epsilon": 0.1, "algorithm": jb.good_arm.paired()},
            "differs from the algorithm's: give it to the algorithm alone",
        ),
        ({"minimize": True, "algorithm": jb.good_arm.paired()}, "minimize=True"),
        ({"algorithm": "paired"}, "algorithm must be"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"timeout": 0}, "timeout must be"),
        ({"outage": -1}, "outage must be"),
        ({"noisy": "yes"}, "noisy must be"),
        ({"batch": 2, "algorithm": jb.good_arm.successive_rejects(50)}, "batch cannot be"),
        ({"in_flight": 4}, "for an executor"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(options, message):
    with pytest.raises(ValueError, match=message):
        search(lambda candidate, item: pytest.fail("called"), **options)


def test_it_shows_progress_and_keeps_labels_as_text(capsys):
    labels = [f"<i>${i}^$" for i in range(N)]
    found = search(Recorded(), labels=labels, budget=60, progress=True)
    assert "60/60" in capsys.readouterr().err
    assert labels[2] in repr(found) and "&lt;i&gt;$2^$" in found._repr_html_()
    ax = found.plot()
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts][:2] == [r"<i>\$2^\$", r"<i>\$5^\$"]
    plt.close(ax.figure)
