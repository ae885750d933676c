"""`reuse=`, `batch=` and `found.scores()`."""

import contextlib
import json
import sqlite3

import numpy as np
import pandas as pd
import pytest

from jaxbandit.searching import _fingerprint, _resuming
from tests.support.search import ITEMS, SCORES, N, Recorded, search

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pairs(found):
    return set(zip(found.scores()["position"], found.scores()["item"], strict=True))


@pytest.mark.parametrize("form", ["found", "file", "table", "csv"])
def test_certifying_after_a_search_pays_only_for_new_pairs(tmp_path, form):
    first = search(before := Recorded(), budget=60, path=tmp_path / "s.db", noisy=False)
    assert pairs(first) == set(before.calls)
    first.scores().to_csv(tmp_path / "s.csv", index=False)
    forms = {"file": tmp_path / "s.db", "table": first.scores(), "csv": tmp_path / "s.csv"}
    options = {"epsilon": 0.02, "budget": 1_000, "noisy": False}
    found = search(after := Recorded(), reuse=forms.get(form, first), **options)
    assert (found.best, found.certified, found.calls) == (2, True, len(after.calls))
    assert not set(before.calls) & set(after.calls) and "matched 60 of its 60" in found.summary()
    assert pairs(found) == {*before.calls, *after.calls} and found.scores()["reused"].sum() == 60
    if form in ("found", "file"):  # The order of items is kept, so hardly a score is wasted.
        assert found.calls <= search(Recorded(), **options).calls - 55


@pytest.mark.parametrize("items", [range(ITEMS), None], ids=["items", "none"])
def test_a_small_budget_forgets_nothing_that_the_earlier_search_found(items):
    def evaluate(candidate, item=0):
        return rng.random() < SCORES[candidate].mean()

    rng, options = np.random.default_rng(0), {"items": items, "noisy": True}
    found = search(evaluate, reuse=search(evaluate, **options), budget=1, **options)
    assert (found.best, found.calls, found.table()["count"].sum()) == (2, 1, 151)


def test_added_candidates_and_items_keep_the_earlier_order_among_the_earlier_items():
    first = search(before := Recorded(), [5, 1, 2], items=range(40, ITEMS), budget=120, noisy=False)
    found = search(after := Recorded(), reuse=first, budget=1_000, noisy=False)
    assert sorted(before.calls + after.calls) == [(c, i) for c in range(N) for i in range(ITEMS)]
    order = [item for candidate, item in after.calls if candidate == 0]
    assert [x for x in order if x >= 40] == [item for c, item in before.calls if c == 5]
    assert 10 < sum(x >= 40 for x in order[:40]) < 30 and found.certified


def test_scores_that_were_picked_to_flatter_do_not_bias_the_bounds():
    rows = [
        (c, i, SCORES[c, i]) for c in range(N) for i in range(ITEMS) if SCORES[c, i] != (c == 2)
    ]
    table = pd.DataFrame(rows, columns=["label", "item", "score"])
    for seed in range(5):
        found = search(Recorded(), reuse=table, epsilon=0.02, budget=1_000, seed=seed)
        assert (found.best, found.certified) == (2, True)


def test_survivors_meet_the_items_in_a_new_order():
    first = search(before := Recorded(), budget=30)
    search(after := Recorded(), [*range(N - 1), -1], reuse=first, budget=30)
    assert next(item for c, item in after.calls if c == -1) != before.calls[0][1]


def test_random_scores_are_reused_once_each_and_not_to_certify_survivors(tmp_path):
    rng = np.random.default_rng(0)
    evaluate = Recorded(lambda c, i: 0.1 * rng.random() + 0.9 * (c == 2))
    first = search(evaluate, noisy=True, budget=100)
    for _ in range(2):  # The second resumes, and must not take the same scores again.
        found = search(evaluate, noisy=True, reuse=first, budget=200, path=tmp_path / "s.db")
        assert len(found.scores()) == found.scores()["score"].nunique() == 300 and found.certified
    found = search(evaluate, [*range(N - 1), -1], noisy=True, reuse=first, budget=200)
    assert not found.certified and "picked by the reused scores" in found.summary()


def test_what_cannot_be_reused_is_named_before_any_call(tmp_path):
    def run(**table):
        frame = pd.DataFrame({"label": 0, "item": 0} | table)
        search(lambda *_: pytest.fail("called"), reuse=frame, path=tmp_path / "s.db")

    with pytest.raises(ValueError, match="reuse holds 7, outside reward_range"):
        run(score=[7])
    with pytest.raises(ValueError, match=r"both 0 and 1 .* noisy=True"):
        run(score=[0, 1])
    with pytest.raises(UserWarning, match=r"matched 0 of its 1 score.* its candidate 'other'"):
        run(score=[1], label="other")
    assert not (tmp_path / "s.db").exists()
    with pytest.raises(ValueError, match="reuse must be"):
        search(Recorded(), reuse=[1])


def test_reused_scores_that_no_longer_apply_are_not_certified():
    first = search(Recorded(), budget=1_000, noisy=False)
    with pytest.warns(UserWarning, match="scored again"):
        assert not search(lambda c, i: ~SCORES[c, i], reuse=first).certified


def test_a_batch_gets_several_items_and_each_counts_against_the_budget():
    found = search(evaluate := Recorded(), batch=8, budget=100, noisy=False)
    assert [len(items) for _, items in evaluate.calls] == [8] * 12 + [4]
    assert (found.best, found.calls, len(pairs(found))) == (2, 100, 100)
    assert search(Recorded(), batch=8, epsilon=0.05, budget=1_000, workers=3).certified
    with pytest.raises(ValueError, match="a score for each of its 8 items"):
        search(lambda *_: 1, batch=8)


@pytest.mark.parametrize("raises", [False, True])
def test_one_bad_item_costs_a_batch_no_other_score(raises):
    def evaluate(candidate, items):
        if raises and 7 in items:
            raise KeyError
        return [None if item == 7 else SCORES[candidate, item] for item in items]

    with pytest.warns(UserWarning, match="6 requests failed"):
        found = search(evaluate, batch=8, budget=1_000, noisy=False)
    assert set(found.failures["item"]) == {7} and len(found.scores()) == N * (ITEMS - 1)


def test_functions_are_compared_by_name_after_an_upgrade_of_python(tmp_path, monkeypatch):
    def run(names="abcdef"):
        functions = {name: lambda item, i=i: SCORES[i, item] for i, name in enumerate(names)}
        return search(lambda f, item: f(item), functions, budget=9, path=tmp_path / "s.db")

    run()
    with contextlib.closing(sqlite3.connect(tmp_path / "s.db")) as file:
        setup = json.loads(file.execute("SELECT entry FROM log").fetchone()[0])["setup"]
    assert json.loads(setup["digest"])["python"] == _resuming.PYTHON
    monkeypatch.setattr(_fingerprint, "_CODE", _fingerprint._CODE[1:])  # as other bytecode would
    with pytest.raises(ValueError, match="has changed"):
        run()
    monkeypatch.setattr(_resuming, "PYTHON", "4.0")
    with pytest.warns(UserWarning, match="compared by name"):
        assert run().calls == 9
    with pytest.raises(ValueError, match=r"candidate 5 \('g'\) has changed"):
        run("abcdeg")


@pytest.mark.parametrize("form", ["found", "file"])
def test_a_shortlist_is_not_certified_by_reusing_it_a_second_time(tmp_path, form):
    def evaluate(candidate, item):
        return rng.random() < (0.95 if candidate == 2 else 0.05)

    rng, options, path = np.random.default_rng(0), {"noisy": True, "budget": 60}, tmp_path / "s.db"
    short = search(evaluate, [1, 2], reuse=search(evaluate, **options), path=path, **options)
    again = search(evaluate, [1, 2], reuse=short if form == "found" else path, **options)
    for found in (short, again):
        assert not found.certified and "proven only if" in found.summary()
        assert list(found.table()["verdict"]) == ["best", "undecided"]


def test_a_resumed_search_takes_random_scores_whatever_their_values(tmp_path):
    options = {"items": [0], "noisy": True, "budget": 2, "path": tmp_path / "s.db"}
    search(lambda candidate, item: 1, [0, 1], **options)
    table = pd.DataFrame({"label": [0, 0, 1, 1], "item": 0, "score": [1, 0, 0, 1]})
    for _ in range(2):  # Each pair has one score already, so its first in the table is skipped.
        found = search(lambda candidate, item: 1, [0, 1], reuse=table, **options)
        reused = found.scores().query("reused")
        assert sorted(zip(reused["position"], reused["score"], strict=True)) == [(0, 0), (1, 1)]


def test_old_scores_that_do_not_count_yet_are_reported():
    table = pd.DataFrame({"label": 0, "item": range(40), "score": SCORES[0, :40]})
    found = search(Recorded(), reuse=table, noisy=False, budget=10)
    unused = len(found.scores()) - found.table()["count"].sum()
    assert unused > 30 and f"Not in the means yet: {unused} old scores" in found.summary()


def test_things_that_print_alike_are_not_matched_by_position():
    def run(candidates, **options):
        return search(lambda f, item: f(), candidates, noisy=False, budget=20, **options)

    good, bad = (lambda: 1), (lambda: 0)
    first = run([good, bad])
    with pytest.raises(ValueError, match=r"'#0 <lambda>'.*reuse the earlier search itself"):
        run([bad, good], reuse=first.scores())
    assert run([bad, good], reuse=first).best is good
    named = run({"#1 <lambda>": bad, "#0 <lambda>": good}, reuse=first.scores())
    assert named.best is good and "matched 20 of its 20" in named.summary()


def test_the_remedy_for_numbered_items_works_on_a_data_frame():
    def run(items):
        options = {"reuse": table, "noisy": False, "budget": 1}
        return search(lambda c, row: row["x"], [0, 1], items=items, **options)

    items = pd.DataFrame({"x": [0, 1, 1], "y": 0.5})
    table = pd.DataFrame({"label": 0, "item": [1, 2, 3], "score": [0, 1, 1]})
    with pytest.raises(ValueError, match="items=") as refusal:
        run(items)
    remedy = str(refusal.value).partition("items=")[2].partition(" if they")[0]
    assert "matched 3 of its 3" in run(eval(remedy, {"items": items})).summary()
