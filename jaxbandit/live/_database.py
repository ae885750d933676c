"""The SQLite file of an experiment."""

from __future__ import annotations

import contextlib
import json
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxbandit._files import replacing

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"JXBD")
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE setup (json TEXT NOT NULL);
CREATE TABLE arms (arm INTEGER PRIMARY KEY, label TEXT NOT NULL);
CREATE TABLE requests (
    ticket INTEGER PRIMARY KEY,
    arm INTEGER NOT NULL REFERENCES arms,
    tag INTEGER NOT NULL,
    status TEXT NOT NULL CHECK (status IN ('pending', 'answered', 'cancelled'))
);
CREATE INDEX requests_by_arm ON requests (arm);
CREATE INDEX pending_requests ON requests (ticket) WHERE status = 'pending';
CREATE TABLE observations (
    number INTEGER PRIMARY KEY,
    ticket INTEGER NOT NULL UNIQUE REFERENCES requests,
    reward REAL NOT NULL
);
CREATE TABLE snapshot (software TEXT NOT NULL, observations INTEGER NOT NULL, state BLOB NOT NULL);
"""


def create(path: Path, setup: dict[str, Any], labels: Iterable[str]) -> None:
    """Write a whole new file, or none."""
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.executescript(_SCHEMA)
        database.execute("INSERT INTO setup VALUES (?)", [json.dumps(setup)])
        database.executemany("INSERT INTO arms VALUES (?, ?)", enumerate(labels))
        database.commit()
        contents = database.serialize()
    try:
        path.touch(exist_ok=False)  # claims the name against another process
    except FileExistsError:
        raise FileExistsError(f"{path} exists: open it, or choose another name") from None
    try:
        with replacing(path) as file:
            file.write(contents)
    except BaseException:
        path.unlink()
        raise


@contextlib.contextmanager
def transaction(path: Path, *, write: bool = False) -> Iterator[sqlite3.Connection]:
    """All or nothing, and on disk before it ends. A writer waits up to two minutes for another."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no experiment at {path}")
    try:
        database = sqlite3.connect(
            f"{path.as_uri()}?mode=rw", uri=True, timeout=120, isolation_level=None
        )
        with contextlib.closing(database):
            database.execute("PRAGMA synchronous = EXTRA")
            database.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            if one(database, "PRAGMA application_id") != _APPLICATION_ID:
                raise ValueError(f"{path} is not a jaxbandit experiment")
            if (version := one(database, "PRAGMA user_version")) > FORMAT_VERSION:
                raise ValueError(f"{path} has format version {version}: upgrade jaxbandit")
            yield database
            database.execute("COMMIT")
    except sqlite3.OperationalError as error:
        raise OSError(f"{path}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{path} is damaged, or not a jaxbandit experiment: {error}") from None


def one(database: sqlite3.Connection, query: str, *values: Any) -> Any:
    """The first value that a query gives, or None."""
    row = database.execute(query, values).fetchone()
    return row and row[0]


def pending(database: sqlite3.Connection) -> list[tuple[int, int, int]]:
    """The (ticket, arm, tag) of each request that awaits its answer."""
    query = "SELECT ticket, arm, tag FROM requests WHERE status = 'pending' ORDER BY ticket"
    return database.execute(query).fetchall()


def observed(database: sqlite3.Connection) -> int:
    return one(database, "SELECT max(number) FROM observations") or 0
