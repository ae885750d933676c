"""The log under kills, rival writers and damage."""

import contextlib
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

import jaxbandit as jb
from jaxbandit.log.ledger import Ledger
from tests.support import FIXTURES
from tests.support.search import experiment_on

WRITES = {
    "ask": "e.ask(300, repeats=True)",
    "tell": "e.tell(dict.fromkeys(range(11, 301), 1))",
    "counts": "e.tell(dict.fromkeys(range(11, 301), (30, 3000)))",
    "correct": "e.correct(dict.fromkeys(range(1, 11), 0.5))",
    "cancel": "e.cancel(range(11, 301))",
    "add": "e.add(range(300, 400))",
    "convert": "e.cancel(209)",
    "upgrade": "e.cancel(e.pending())",
    "wells": "e.tell(__import__('pandas').DataFrame({'well': ['B1'], 'reward': [1]}))",
    "traffic": "e.tell({'0': (3, 100), '1': (4, 100)})",
    "void": "e.void(1)",
}
OF_REPORTS = {
    "date": "e.tell({'0': (3, 100)}, round='2024-05-06')",
    "lapse": "e.ask(100, as_counts=True)",
    "totals": "e.tell({'0': (3, 100)}, totals=True)",
}
OF_A_SEARCH = {
    "fail": "e._session.append('fail', ticket=11, message='no signal')",
    "retire": "e._session.append('retire', arm=0)",
    "call": "e._session.append('call', ticket=11, outcome='timed out')",
    "run": "e._session.append('run', budget=500, noisy=False, symmetric=False)",
}
WRITES |= OF_REPORTS | OF_A_SEARCH


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    """Tickets 1 to 10 are answered, and 11 to 300 are pending."""
    path, search = tmp_path_factory.mktemp("begun") / "e.db", jb.discovery.evalue_search(0.5)
    experiment = jb.Experiment.create(path, search, range(300), reward_range=(0, 1), capacity=400)
    experiment.tell(dict.fromkeys(experiment.ask(300)[:10], 0))
    return path


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    """The same, in the file of a search."""
    path, search = tmp_path_factory.mktemp("searched") / "e.db", jb.discovery.evalue_search(0.5)
    experiment = experiment_on(
        path, search, range(300), reward_range=(0, 1), capacity=400, digest=""
    )
    experiment.tell(dict.fromkeys(experiment.ask(300)[:10], 0))
    return path


@pytest.fixture(scope="module")
def unasked(tmp_path_factory):
    """Nothing has been asked for, so rows of counts are recorded as traffic."""
    path, search = tmp_path_factory.mktemp("unasked") / "e.db", jb.discovery.evalue_search(0.5)
    jb.Experiment.create(path, search, range(300), reward_range=(0, 1), capacity=400)
    return path


@pytest.fixture(scope="module")
def reported(unasked, tmp_path_factory):
    """A round of counts is pending, but for the row of arm 0."""
    path = Path(shutil.copy(unasked, tmp_path_factory.mktemp("reported")))
    jb.Experiment(path).ask(3_000, as_counts=True)
    jb.Experiment(path).tell({"0": (3, 100)})
    return path


@pytest.fixture
def path(begun, tmp_path):
    return Path(shutil.copy(begun, tmp_path))


def contents(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return list(database.iterdump())


def version(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def python(code, *arguments):
    preamble = "import os, sys, jaxbandit as jb\n"
    command = [sys.executable, "-c", preamble + code, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
def test_a_kill_during_any_write_keeps_what_was_acknowledged_and_no_more(
    begun, searched, unasked, reported, tmp_path
):
    sources = dict.fromkeys(WRITES, begun) | {"convert": FIXTURES / "experiment-v1.db"}
    sources |= {"upgrade": FIXTURES / "experiment-v2.db", "traffic": unasked}
    sources |= dict.fromkeys(OF_A_SEARCH, searched) | dict.fromkeys(OF_REPORTS, reported)
    paths = {name: shutil.copy(source, tmp_path / name) for name, source in sources.items()}
    code = """
from jaxbandit.log._store import Log
append = Log.append
def dying(log, entry):
    log._open.execute("PRAGMA cache_size = 1")
    append(log, entry)
    log._open.execute("UPDATE head SET digest = zeroblob(99999)")  # spills it all into the file
    os.kill(os.getpid(), 9)
Log.append = dying
for path, write in zip(sys.argv[1::2], sys.argv[2::2]):
    if not os.fork():
        e = jb.Experiment(path)
        eval(write)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""
    child = python(code, *(part for name in WRITES for part in (paths[name], WRITES[name])))
    assert child.communicate()[0].split() == ["-9"] * len(WRITES)
    for name, path in paths.items():
        assert path.read_bytes() != sources[name].read_bytes(), name
        experiment = jb.Experiment(path)
        assert contents(path) == contents(sources[name]), name
        assert version(path) == version(sources[name]), name
        eval(WRITES[name], {"e": experiment})
        assert version(path) == 4, name
        assert contents(path) != contents(sources[name]), name


def test_two_writers_lose_nothing_and_double_nothing(searched, tmp_path):
    path = shutil.copy(searched, tmp_path)
    code = """
from jaxbandit.searching.session import SearchSession, Terms
s = SearchSession.open(sys.argv[1])
open_requests = {request.ticket: request for request in s.pending()}
e, me, done = jb.Experiment(sys.argv[1]), int(sys.argv[2]), 0
for i in range(60):
    done += e.tell({11 + i: (i, 100)}).recorded + e.correct({1 + i % 10: 1}).recorded
    e.cancel(131 + i), 191 + i in open_requests and s.fail(open_requests[191 + i], "lost")
    s.retire(i), s.note_call(300, "slow"), s.begin_run(Terms(500 + i))
    try:
        e.add(f"{me} {i}")
    except ValueError:
        pass
    e.ask(1, repeats=i % 2 == 1)
print(done)
"""
    writers = [python(code, path, me) for me in (0, 1)]
    assert sum(int(writer.communicate()[0]) for writer in writers) == 60 + 10
    with jb.Experiment(path)._session.transaction() as ledger:
        assert ledger.answered == list(range(1, 71)) and ledger.measured == 10 + 6000
        assert ledger.earlier == {ticket: [(0, 1)] for ticket in range(1, 11)}
        assert (len(ledger.failures), len(ledger.retired), len(ledger.labels)) == (60, 60, 400)
        assert ledger.calls == {300: ["slow"] * 120} and ledger.terms.budget == 559
        seats = [seat for seat, _ in ledger.pending.values()]
        assert len(seats) == len(set(seats)) == 290 - 180 + 120
        assert [ledger.request(ticket).plate for ticket in range(301, 421)] == [*range(2, 122)]


def test_two_writers_count_the_same_traffic_and_wells_once(unasked, tmp_path):
    code = """
import pandas as pd
traffic, wells, dated = map(jb.Experiment, sys.argv[1:])
done = 0
for i in range(20):
    done += traffic.tell({"0": (i, 100), "1": (i + 1, 100)}).recorded
    done += wells.tell(pd.DataFrame({"well": [f"A{i + 1}"], "reward": [1]}), plate=1).recorded
    totals = {"0": (5 * i, 100 * i + 100), "1": (0, 0)}
    dated.ask(100, as_counts=True) if i % 5 == 0 else None
    done += dated.tell(totals, round=f"2024-05-{i + 1:02}", totals=True).recorded
wells.void(2)
print(done)
"""
    paths = [
        shutil.copy(unasked, tmp_path / name) for name in ("traffic.db", "wells.db", "dated.db")
    ]
    wells = jb.Experiment(paths[1])
    wells.ask(200), wells.tell(dict.fromkeys(wells.ask(100), 0.5))
    writers = [python(code, *paths) for _ in range(2)]
    assert sum(int(writer.communicate()[0]) for writer in writers) == 40 + 20 + 20
    assert [jb.Experiment(path).status().observations for path in paths] == [4_000, 20, 2_000]


@pytest.mark.parametrize(
    ("change", "row"),
    [
        ("UPDATE log SET entry = replace(entry, '[0.0,', '[1.0,') WHERE number = 3", 3),
        ("UPDATE log SET entry = replace(entry, '0.05', '0.5') WHERE number = 1", 1),
        ("UPDATE log SET entry = x'ff00' WHERE number = 2", 2),
        ("DELETE FROM log WHERE number = 2", 2),
        ("DELETE FROM log WHERE number = 3", 3),
        ("DELETE FROM log", 1),
    ],
)
def test_a_changed_row_is_detected(path, change, row):
    opened = jb.Experiment(path)
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute(change)
    for use in opened.status, lambda: jb.Experiment(path):
        with pytest.raises(ValueError, match=f"damaged: row {row} of its log"):
            use()


def test_an_open_experiment_follows_a_file_that_is_put_back(begun, path):
    experiment = jb.Experiment(path)
    before = experiment.status()
    experiment.tell({11: 1})
    assert experiment.status() != before
    shutil.copy(begun, path)
    assert experiment.status() == before


@pytest.mark.parametrize("in_memory", [False, True])
def test_an_interrupt_leaves_no_half_of_a_change(tmp_path, monkeypatch, in_memory):
    def interrupt(*_):
        raise KeyboardInterrupt

    path = None if in_memory else tmp_path / "e.db"
    experiment = experiment_on(path, jb.good_arm.ucb(), range(8), reward_range=(0, 1))
    plate = experiment.ask(8)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Ledger, "_write", interrupt)
        experiment.tell(dict.fromkeys(plate, 1))
    assert experiment.pending() == plate
    assert (
        experiment.tell(dict.fromkeys(plate, 1)).recorded == experiment.status().observations == 8
    )
