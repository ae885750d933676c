"""The log on other systems and builds of SQLite. Windows and macOS are stood in for."""

import contextlib
import functools
import shutil
import sqlite3
from pathlib import Path, PureWindowsPath

import pytest

import jaxbandit as jb
from jaxbandit.log import _store


def create(path, labels="abc"):
    return jb.Experiment.create(path, jb.good_arm.ucb(), list(labels), reward_range=(0, 1))


def connect_with(monkeypatch, factory):
    monkeypatch.setattr(sqlite3, "connect", functools.partial(sqlite3.connect, factory=factory))


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"\\lab\screens\e 1.db", "file:////lab/screens/e%201.db?mode=rw"),
        (r"C:\screens\e.db", "file:///C:/screens/e.db?mode=rw"),
    ],
)
def test_a_windows_path_has_no_host_in_its_uri(path, uri):
    assert _store._uri(PureWindowsPath(path)) == uri


@pytest.mark.skipif(Path.cwd().drive != "", reason="POSIX reads //tmp/x as /tmp/x")
def test_sqlite_opens_the_uri_of_a_share(tmp_path):
    create(path := tmp_path / "β #1?%20.db")
    share = PureWindowsPath(f"/{path}")
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(share.as_uri(), uri=True)
    with contextlib.closing(sqlite3.connect(_store._uri(share), uri=True)) as database:
        assert database.execute("SELECT count(*) FROM log").fetchone() == (1,)


def test_the_journal_of_a_deleted_experiment_does_not_damage_a_new_one(tmp_path):
    path, journal = tmp_path / "e.db", tmp_path / "e.db-journal"
    create(path)
    with contextlib.closing(sqlite3.connect(path)) as writer:
        writer.execute("PRAGMA cache_size = 1")  # so that the journal is complete before a commit
        writer.execute("UPDATE log SET entry = zeroblob(1000000)")
        writer.execute("UPDATE head SET digest = zeroblob(1000000)")
        shutil.copy(journal, tmp_path / "as a kill leaves it")
    path.unlink()
    (tmp_path / "as a kill leaves it").rename(journal)
    create(path, "xyz")
    assert sorted(jb.Experiment(path).table()["label"]) == ["x", "y", "z"]
    assert not journal.exists()


def test_a_file_is_made_without_serialize_and_every_connection_syncs_fully(tmp_path, monkeypatch):
    settings = []

    class Connection(sqlite3.Connection):
        serialize = None

        def close(self):
            if self.execute("PRAGMA database_list").fetchone()[2]:  # it has a file
                settings.append(self.execute("PRAGMA fullfsync").fetchone())
            super().close()

    connect_with(monkeypatch, Connection)
    create(tmp_path / "e.db")
    assert set(settings) == {(1,)}


def test_a_full_disk_leaves_no_file(tmp_path, monkeypatch):
    class Connection(sqlite3.Connection):
        def backup(self, target):
            raise sqlite3.OperationalError("database or disk is full")

    connect_with(monkeypatch, Connection)
    with pytest.raises(OSError, match=r"e\.db: database or disk is full"):
        create(tmp_path / "e.db")
    assert not list(tmp_path.iterdir())
