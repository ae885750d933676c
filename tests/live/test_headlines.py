"""A test of headlines, whose rows are clicks out of views."""

import json
from pathlib import Path

import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def live(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def live(command):
        assert main(["live", *command.split()]) == 0
        return capsys.readouterr().out

    Path("past.csv").write_text("text,opened,sent\na,1,50\nb,2,50\nc,1,50\n")
    live("init e.db past.csv --label text --successes opened --count sent --epsilon 0.02")
    return live


def day(**clicks):
    return pd.DataFrame({"text": [*clicks], "opened": [*clicks.values()], "sent": 1_000})


def test_it_runs_on_the_columns_of_init_and_ends_by_naming_the_winner(live):
    assert "certify" in live("status e.db") and "is over" not in live("status e.db")
    live("ask e.db --count 3000 --as-counts --output asked.csv")
    day(a=20, b=200, c=25).to_csv("day.csv", index=False)
    assert "3 recorded" in live("tell e.db day.csv")
    for command in "status e.db", "ask e.db --count 3000 --as-counts --output more.csv":
        assert 'over, and the winner is "b": with probability at least 0.95' in live(command)
    assert not Path("more.csv").exists()
    assert "independent events" in json.loads(live("status e.db --json"))["guarantee"]


def test_any_column_can_be_named_as_the_label(live):
    day(a=20).rename(columns={"text": "words"}).to_csv("day.csv", index=False)
    assert "label from 'words'" in live("tell e.db day.csv --label words")


def test_traffic_that_was_not_asked_for_counts_once(live):
    experiment = jb.Experiment("e.db")
    first, second = day(a=20, b=22, c=25), day(a=20, b=24, c=21)
    assert experiment.tell(first) == experiment.tell(second) == (3, 0, 0)
    assert experiment.tell(first) == experiment.tell(second) == (0, 3, 0)
    with pytest.raises(ValueError, match="use correct to change it, or if it is a new round"):
        experiment.tell(day(a=20, b=24, c=12))
    assert len(experiment.ask(2, as_counts=True)) == 2
    receipt = experiment.tell(day(a=19, b=23, c=22))
    assert receipt == (3, 0, 0) and "1 row of traffic that was not asked for" in receipt.notes[0]
    table = jb.Experiment("e.db").table().sort_index()
    assert (table["mean"] * table["count"]).round().tolist() == [59, 69, 68]


def test_traffic_that_the_claim_does_not_allow_is_refused_with_a_remedy(tmp_path):
    search = jb.discovery.evalue_search(0.0)
    experiment = jb.Experiment.create(tmp_path / "e.db", search, range(40), reference="old")
    with pytest.raises(
        ValueError, match=r"both the reference and another arm\. Leave out the rows"
    ):
        experiment.tell({"7": (3, 100)})
    assert experiment.tell({"7": (3, 100), "old": (2, 100)}).recorded == 2


def test_status_says_why_its_mean_is_not_the_tables(live):
    experiment = jb.Experiment("e.db")
    experiment.tell(day(a=20, b=22, c=30))
    status = experiment.status()
    assert status.average == experiment.table()["mean"].iloc[0] == 0.03 != status.mean
    assert "average 3%, as the table shows" in status.summary()
