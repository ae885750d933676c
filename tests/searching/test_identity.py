"""A reused score goes to its own candidate and item, or the table is refused."""

from types import SimpleNamespace

import pandas as pd
import pytest

from jaxbandit.exceptions import SetupWarning
from jaxbandit.searching._candidates import labelled
from jaxbandit.searching._resuming import Contents
from jaxbandit.searching._reuse import read_reuse
from tests.support.logs import inspect_run, promptfoo_run, save, save_harness_run
from tests.support.search import ITEMS, SCORES, N, Recorded, search

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES, QUESTIONS = [*"abcdef"], [f"Question {i}" for i in range(ITEMS)]
EVERY_SCORE = {(c, i, float(SCORES[c, i])) for c in range(N) for i in range(ITEMS)}


def matched(source, items, candidates=NAMES):
    contents = Contents(labelled("candidate", candidates), labelled("item", items))
    return set(read_reuse(source, contents).rows)


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    for day, (name, scores) in enumerate(zip(NAMES, SCORES, strict=True), 1):
        save(folder / "inspect" / f"{name}.json", inspect_run(scores, name))
        save_harness_run(folder / "harness", day, scores, name)
    save(folder / "promptfoo" / "a.json", promptfoo_run(dict(zip(NAMES, SCORES, strict=True)), 3))
    return folder


@pytest.mark.parametrize("tool", ["inspect", "promptfoo", "harness"])
def test_a_log_gives_the_right_winner_for_no_call(logs, tool):
    options = {"items": QUESTIONS[::-1], "noisy": False, "reuse": logs / tool}
    found = search(lambda *_: pytest.fail("called"), NAMES, **options)
    assert (found.best, found.certified, found.calls) == ("c", True, 0)
    scores = found.scores()
    rows = zip(
        scores["position"], map(QUESTIONS.index, scores["item"]), scores["score"], strict=True
    )
    assert set(rows) == EVERY_SCORE


@pytest.mark.parametrize("tool", ["inspect", "promptfoo", "harness"])
@pytest.mark.parametrize(
    "items",
    [
        dict(enumerate(QUESTIONS)),  # The contents overrule names that count from elsewhere.
        [{"question": text} for text in QUESTIONS],
        pd.DataFrame({"question": QUESTIONS}),
        [SimpleNamespace(input=text) for text in QUESTIONS],
    ],
    ids=["named", "dicts", "frame", "objects"],
)
def test_the_items_of_a_log_are_matched_by_content(logs, tool, items):
    assert matched(logs / tool, items) == EVERY_SCORE


@pytest.mark.parametrize(
    "items", [range(ITEMS), [f"{i}?" for i in range(ITEMS)]], ids=["range", ""]
)
def test_numbers_that_may_be_off_by_one_are_refused_with_a_remedy(logs, items):
    table = pd.DataFrame([(NAMES[c], i + 1, x) for c, i, x in EVERY_SCORE])
    for source in logs / "inspect", table.set_axis(["label", "item", "score"], axis=1):
        for wrong in items, dict(enumerate(items)):
            with pytest.raises(ValueError, match=r"items=dict\(enumerate\(items, 1\)\)"):
                matched(source, wrong)
        assert matched(source, dict(enumerate(items, 1))) == EVERY_SCORE


def test_the_repeats_of_promptfoo_are_never_taken_for_positions(logs):
    with pytest.raises(ValueError, match=r'hold what the log.s do, as {"question": "Question 0"}'):
        matched(logs / "promptfoo", range(ITEMS))


def test_candidates_that_may_be_off_by_one_are_refused():
    table = pd.DataFrame({"label": [1, 2, 3], "item": "q", "score": 1})
    with pytest.raises(ValueError, match=r"candidates=dict\(enumerate\(candidates, 1\)\)"):
        matched(table, ["q"], range(3))


def test_numbers_are_positions_in_a_table_that_a_search_wrote():
    scores = search(Recorded(), budget=N * ITEMS, noisy=False).scores()
    assert matched(scores, QUESTIONS, range(N)) == EVERY_SCORE
    with pytest.raises(ValueError, match=r"enumerate\(items, 0\)"):
        matched(scores[["label", "item", "score"]], QUESTIONS, range(N))


def test_labels_that_differ_only_in_spaces_or_accents(tmp_path):
    prompts, path = ["a", " a", "a\r\n", "caf\xe9", "cafe\u0301", "NA"], tmp_path / "s.csv"
    scores = search(lambda c, i: prompts.index(c) / 8, prompts, budget=30).scores()
    truth = set(zip(scores["position"], scores["item"], scores["score"], strict=True))
    scores.to_csv(path)
    assert matched(path, range(ITEMS), prompts) == truth == matched(scores, range(ITEMS), prompts)
    assert not matched(path, range(ITEMS), ["a "])  # It is an edited prompt.

    path.write_text("model,question,score\n a ,q,1\ncafe\u0301,q,0\n", "utf-8")
    assert matched(path, ["q"], ["caf\xe9", "a\n"]) == {(1, 0, 1), (0, 0, 0)}
    with pytest.raises(ValueError, match="cannot tell the candidates 'a' and ' a' apart"):
        matched(path, ["q"], prompts)
    path.write_text("model,question,score\na ,q,1\na,r,0\n", "utf-8")
    assert matched(path, ["q", "r"], ["a"]) == {(0, 1, 0)}


def test_scores_that_were_not_matched_are_counted():
    table = pd.DataFrame({"label": [0, 0, 1, 1], "item": ["Question 1", "Question x"] * 2})
    with pytest.warns(SetupWarning, match="matched 2 of its 4 scores.* its item 'Question x'"):
        found = search(lambda *_: 1, items=QUESTIONS, reuse=table.assign(score=1), budget=1)
    assert found.summary().count("matched 2") == 1
