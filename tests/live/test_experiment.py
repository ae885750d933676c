import contextlib
import csv
import json
import re
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.cli import main
from jaxbandit.log import _packing
from tests.support import FIXTURES
from tests.support.engine import NO_KERNEL, without_a_kernel

FIXTURE = FIXTURES / "experiment-v1.db"
LABELS = ["007", "NA", "=1+1", "'quoted", 'a,"b"\nc', "é; DROP TABLE arms", "twin", "twin"]


@pytest.mark.parametrize(
    "algorithm",
    [
        jb.good_arm.infinite_lucb(first_bracket=4, draw="independent"),
        jb.good_arm.empirical_bayes(),
        jb.discovery.infinite_ucb(0.0, first_bracket=4),
        jb.discovery.evalue_search(0.0, below=True),
    ],
    ids=lambda algorithm: algorithm.name,
)
def test_one_pull_at_a_time_it_is_the_simulator_and_then_it_fills_plates(algorithm, tmp_path):
    arms = jb.gaussian(np.random.default_rng(0).normal(size=90))
    trace = jb.trace(algorithm, arms, pulls=270, seed=7)
    experiment = jb.Experiment.create(tmp_path / "e.db", algorithm, arms, seed=7)
    for arm, reward in zip(trace.arms, trace.rewards, strict=True):
        (request,) = experiment.ask()
        assert request.arm == arm
        experiment.tell({request: reward})
    status = experiment.status()
    if algorithm.goal == "good_arm":
        assert status.recommendation == str(trace.recommended[-1])
        assert status.lower_bound == pytest.approx(trace.report.lower_bound)
    else:
        assert set(map(int, status.discoveries)) == set(np.flatnonzero(trace.report.accepted_at))

    first, rest = experiment.ask(30), experiment.ask(1000)
    unaccepted = set(arms.labels) - set(status.discoveries or [])
    assert len(first) == 30 and sorted(r.label for r in first + rest) == sorted(unaccepted)
    experiment.cancel(first[0])
    assert [request.arm for request in experiment.ask(5)] == [first[0].arm]


def test_minimising_near_a_billion_shows_an_upper_bound_apart_from_the_mean(tmp_path):
    algorithm, losses = jb.good_arm.ucb(minimize=True), {"low": 1e9, "high": 1e9 + 5}
    experiment = jb.Experiment.create(tmp_path / "e.db", algorithm, losses, sigma=1)
    for _ in range(10):
        experiment.tell({request: losses[request.label] for request in experiment.ask(2)})
    status = experiment.status()
    assert (status.recommendation, status.mean, status.lower_bound) == ("low", 1e9, -np.inf)
    assert 1e9 < status.upper_bound < 1e9 + 5
    shown = re.search(r"mean (\S+), upper bound (\S+)", status.summary()).groups()
    assert list(map(float, shown)) == pytest.approx([1e9, status.upper_bound], abs=0.01)


@pytest.fixture
def stored(tmp_path):
    """`good_arm.ucb` on LABELS, of which only "NA" pays: 200 answers, 1 cancelled, 8 pending."""
    return Path(shutil.copy(FIXTURE, tmp_path / "e.db"))


def observations(path):
    """The (ticket, reward) of each answer, in the order in which they count."""
    with jb.Experiment(path)._session.transaction(write=False) as ledger:
        return list(zip(ledger.answered, ledger.answers()["reward"].tolist(), strict=True))


def test_version_1_is_read_as_it_is_and_converted_by_the_first_write(stored):
    experiment = jb.Experiment(stored)
    status = experiment.status()
    assert (status.recommendation, status.mean) == ("NA", 1)
    assert status.lower_bound == pytest.approx(0.50791037)
    assert (status.observations, status.pending, status.upper_bound) == (200, 8, np.inf)
    assert stored.read_bytes() == FIXTURE.read_bytes()
    with contextlib.closing(sqlite3.connect(stored)) as database:
        query = "SELECT ticket, reward FROM observations ORDER BY number"
        before = database.execute(query).fetchall()

    jb.Experiment(stored).cancel([])
    with contextlib.closing(sqlite3.connect(stored)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (4,)
    assert jb.Experiment(stored).status() == status and observations(stored) == before
    experiment.tell(dict.fromkeys(experiment.pending(), 0.25))
    plate = experiment.ask(3)
    assert [(x.ticket, x.well) for x in plate] == [(210, "A1"), (211, "A2"), (212, "A3")]
    assert {x.arm for x in plate} == {1, 2, 5}  # as from the release that wrote it


@pytest.mark.parametrize("how", NO_KERNEL)
def test_an_experiment_goes_on_without_the_single_kernel(stored, how):
    def go_on(path):
        experiment = jb.Experiment(path)
        experiment.cancel(experiment.pending())
        return experiment.ask(3), experiment.status()

    expected = go_on(shutil.copy(stored, stored.with_name("twin.db")))
    _packing._compiled.cache_clear()
    with without_a_kernel(how):
        assert go_on(stored) == expected


def test_an_answer_counts_once(stored):
    experiment = jb.Experiment(stored)
    request = next(request for request in experiment.pending() if request.label == "007")
    assert experiment.tell([("007", 0.5), (request.ticket, 0.5)]) == (1, 1, 0)
    assert experiment.tell({request: 0.5}) == (0, 1, 0)
    with pytest.raises(ValueError, match=r"was 0\.5 before"):
        experiment.tell({request: 0.6})
    assert len(observations(stored)) == 201


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("nobody,1", "no arm"),
        ("NA,high", "not a number"),
        ("NA,1.5", "outside"),
        ("twin,1", "ticket"),
    ],
)
def test_one_bad_row_changes_nothing(stored, row, said):
    (answers := stored.with_name("answers.csv")).write_text(f"label,reward\n007,1\n{row}\n")
    with pytest.raises(ValueError, match=f"row 3.*{said}"):
        jb.Experiment(stored).tell(answers)
    assert observations(stored) == observations(FIXTURE)


def test_the_export_holds_no_formula_and_reads_back(stored):
    experiment, log = jb.Experiment(stored), stored.with_name("log.csv")
    experiment.export(log)
    with log.open(encoding="utf-8-sig", newline="") as file:
        labels = {row["label"] for row in csv.DictReader(file)}
    assert "'=1+1" in labels and {label.removeprefix("'") for label in labels} == set(LABELS)
    assert experiment.tell(log) == (0, 200, 9)


def test_files_that_are_not_this_experiment_are_left_alone(stored):
    with pytest.raises(FileExistsError):
        jb.Experiment.create(stored, jb.good_arm.ucb(), ["a", "b"], sigma=1)
    assert stored.read_bytes() == FIXTURE.read_bytes()
    with contextlib.closing(sqlite3.connect(stored)) as database:
        database.execute("PRAGMA user_version = 5")
    with pytest.raises(ValueError, match="version 5"):
        jb.Experiment(stored)
    stored.write_text("label,reward\n" * 50)
    with pytest.raises(ValueError, match="not a jaxbandit experiment"):
        jb.Experiment(stored)


def test_the_commands_run_an_experiment(tmp_path, monkeypatch, capsys):
    def live(command):
        assert main(["live", *command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    Path("genes.csv").write_text("gene\nSEPT2\n007\nNA\n")
    assert live("init e.db genes.csv --sigma 0.1 --threshold 0")["arms"] == 3
    assert len(live("ask e.db --count 384 --output plate.csv")) == 3
    Path("plate.csv").write_text(
        Path("plate.csv").read_text("utf-8").replace('"SEPT2",""', '"SEPT2",2.5'), "utf-8"
    )
    assert live("tell e.db plate.csv") == {"recorded": 1, "repeated": 0, "empty": 2}
    assert len(live("cancel e.db --all")["cancelled"]) == 2
    assert live("status e.db")["discoveries"] == ["SEPT2"]
