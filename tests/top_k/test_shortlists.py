"""The best k in a search, in an experiment and from the command."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbandit as jb
from jaxbandit.cli import main
from tests.support.search import ITEMS, MEANS, SCORES, N, Recorded, failing_on, search, search_fixed

BEST = np.argsort(-MEANS)[:2].tolist()


def test_a_search_by_ranks_spends_its_calls_at_the_edge_of_the_list(tmp_path):
    found = search_fixed(Recorded(), top=2, budget=300, path=tmp_path / "s.db")
    counts = found.table()["count"]
    assert found.top == BEST and found.best == BEST[0] and found.discoveries is None
    assert counts.sort_values().index[-3:].tolist().count(MEANS.argmin()) == 0
    assert counts[BEST].min() > 1.5 * counts[MEANS.argmin()]
    assert found.table()["verdict"].tolist()[:2] == ["selected"] * 2
    assert "Top 2: 2, 5." in found.summary() and "by ranks" in found.summary()
    assert "selected (2)" in found.plot(Figure().subplots()).get_legend_handles_labels()[1]

    whole = search_fixed(Recorded(), top=2, budget=N * ITEMS, path=tmp_path / "s.db")
    assert whole.top == BEST and whole.certified and "order among them is known" in whole.summary()
    with pytest.raises(ValueError, match="its k is 2, not 3"):
        search_fixed(Recorded(), top=3, path=tmp_path / "s.db")


def test_a_list_holds_only_candidates_that_have_a_score():
    found = search_fixed(Recorded(), top=2, budget=1)
    assert len(found.top) == 1 and "fewer than 2" in found.summary()
    with pytest.warns(UserWarning, match="dropped"):
        found = search_fixed(failing_on(lambda arm, _: arm == BEST[0]), top=2, budget=400)
    assert MEANS[found.top].tolist() == sorted(MEANS)[-2:-4:-1] and not found.certified


def test_the_lowest_losses_are_selected_and_their_order_is_not_claimed():
    found = search_fixed(
        lambda arm, item: 10.0 * arm + item % 7, top=2, minimize=True, reward_range=None
    )
    assert found.top == [0, 1] and not found.certified
    assert "order among them is not known" in found.summary()


def test_a_certificate_allows_for_what_failed_calls_hid():
    found = search(Recorded(), top=2, epsilon=0.1, budget=1_000)
    assert found.top == BEST and found.certified and found.calls < SCORES.size
    assert "each is among the best 2 or within 0.1" in found.summary()

    hiding = failing_on(lambda arm, item: arm == BEST[1] and SCORES[arm, item] and item % 4 > 0)
    with pytest.warns(UserWarning, match="failed"):
        found = search_fixed(hiding, top=2, epsilon=0.1, budget=1_000, retries=0, outage=0)
    assert BEST[1] not in found.top and not found.certified


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"top": 0}, "top must be at least 1"),
        ({"top": N}, "top must be from 1 to n - 1"),
        ({"top": 2, "threshold": 0.5}, "give top .* or threshold"),
        ({"top": 2, "algorithm": jb.good_arm.paired()}, "top differs"),
        ({"top": 2, "epsilon": 0.1, "reward_range": None}, "sigma or reward_range is needed"),
    ],
)
def test_a_search_that_cannot_select_makes_no_call(options, message):
    with pytest.raises(ValueError, match=message):
        search(evaluate := Recorded(), **options)
    assert not evaluate.calls


def test_the_command_selects(tmp_path, monkeypatch, capsys):
    def printed(command):
        assert main([*command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    Path("arms.csv").write_text("label,mean,sigma\na,1,0.01\nb,9,0.01\nc,5,0.01\nd,7,0.01\n")
    run = printed("run arms.csv --top 2 --pulls 40 --trials 2")
    assert run["settings"] == {"k": 2, "budget": 40}
    assert [x["label"] for x in run["selected"]] == ["b", "d"]

    printed("live init e.db arms.csv --top 2 --epsilon 0.5 --sigma 0.01")
    experiment = jb.Experiment("e.db")
    assert experiment.status().top == []
    experiment.tell({request: [1, 9, 5, 7][request.arm] for request in experiment.ask(4)})
    status = printed("live status e.db")
    assert (status["top"], status["order_is_known"], status["stopped"]) == (["b", "d"], True, True)
    assert "Certified" in status["conclusion"]
    assert experiment.table()["verdict"].tolist() == ["selected"] * 2 + ["ruled out"] * 2

    refusals = {
        "run arms.csv --top 4": "from 1 to n - 1",
        "live init f.db arms.csv --top 4": "from 1 to n - 1",
        "live init f.db arms.csv --top 2 --capacity 9": "capacity cannot",
        "run arms.csv --top 2 --threshold 3": "does not go with --threshold",
        "plan arms.csv --top 2 --budget 50": "cannot be made for the best k",
    }
    for command, message in refusals.items():
        assert main(command.split()) != 0 and message in capsys.readouterr().err
