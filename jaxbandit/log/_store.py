"""The log of an experiment: a hash chain of JSON entries in SQLite, in a file or in memory."""

from __future__ import annotations

import contextlib
import hashlib
import json
import sqlite3
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath
from typing import Generic

from jaxbandit._files import APPLICATION_ID
from jaxbandit.log.design import Design
from jaxbandit.log.ledger import AnyLedger, Entry

FORMAT_VERSION = 4
_APPLICATION_ID = int.from_bytes(APPLICATION_ID)
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
    "CREATE TABLE log (number INTEGER PRIMARY KEY, entry TEXT NOT NULL, digest TEXT NOT NULL)",
    "CREATE TABLE head (number INTEGER NOT NULL, digest TEXT NOT NULL)",
    "INSERT INTO head VALUES (0, '')",
)

Link = tuple[int, str]  # the number of an entry, and the digest of all entries up to it
_START: Link = (0, "")
_encoded = json.JSONEncoder(separators=(",", ":")).encode


class Log(Generic[AnyLedger]):
    """Stores entries, and applies them to the ledger that `new_ledger` makes for their design.

    Several threads may share a log, and several processes may share its file.
    """

    _ledger: AnyLedger  # made anew whenever the first entry is read

    def __init__(self, path: Path | None, new_ledger: Callable[[Design], AnyLedger]) -> None:
        self.path, self._new_ledger, self._lock = path, new_ledger, threading.RLock()
        self._kept: sqlite3.Connection | None = None  # the whole of a log that has no file
        self._open: sqlite3.Connection | None = None  # during a transaction
        self._link = _START  # the last entry that the ledger holds

    @classmethod
    def create(
        cls, path: Path | None, entries: Iterable[Entry], new_ledger: Callable[[Design], AnyLedger]
    ) -> Log[AnyLedger]:
        """Write a whole new file, or none."""
        database = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        _fill(database, entries)
        log = cls(path and path.resolve(), new_ledger)
        if path is None:
            log._kept = database
            weakref.finalize(log, database.close)
            return log
        with contextlib.closing(database):
            _copy_to_new_file(database, path)
        return log

    @contextlib.contextmanager
    def transaction(self, *, write: bool = False, verify: bool = False) -> Iterator[AnyLedger]:
        """All or nothing, and on disk before it ends. One within another is part of that one.

        Entries are checked as they are first read; `verify` checks the earlier ones again.
        """
        with self._lock:
            if self._open is not None:
                yield self._ledger
                return
            link = None
            try:
                with self._begun(write) as self._open:
                    self._catch_up(self._open, write, verify)
                    link = self._link
                    yield self._ledger
            except BaseException:
                if link != self._link:  # The ledger may hold what the log does not.
                    self._link = _START
                raise
            finally:
                self._open = None

    def append(self, entry: Entry) -> None:
        assert self._open is not None
        self._link = _insert(self._open, self._link, entry)
        self._ledger.apply(entry)

    @contextlib.contextmanager
    def _begun(self, write: bool) -> Iterator[sqlite3.Connection]:
        """A connection within a transaction. A writer waits up to two minutes for another."""
        if self._kept is not None:
            with self._kept:
                self._kept.execute("BEGIN")
                yield self._kept
            return
        assert self.path is not None
        if not self.path.is_file():
            raise FileNotFoundError(f"there is no experiment at {self.path}")
        with _connected(self.path) as database:
            database.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            if database.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
                raise ValueError(f"{self.path} is not a jaxbandit experiment")
            yield database
            database.execute("COMMIT")

    def _catch_up(self, database: sqlite3.Connection, write: bool, verify: bool) -> None:
        """Apply what other processes have added. A write also upgrades an older file."""
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise ValueError(f"{self.path} has format version {version}: upgrade jaxbandit")
        if version >= 2:  # Later versions have the same tables, and only add to the entries.
            if write and version < FORMAT_VERSION:
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            self._read(database, verify)
            return
        entries = _version1_entries(database)
        if write:
            _drop_version1_tables(database)
            _fill(database, entries)
            self._read(database, verify)
            return
        # Reading alters no file, so a copy is converted.
        with contextlib.closing(sqlite3.connect(":memory:")) as converted:
            _fill(converted, entries)
            self._read(converted, verify)

    def _read(self, database: sqlite3.Connection, verify: bool) -> None:
        """Apply the entries after the last that was read, checking each against its digest."""
        head = database.execute("SELECT number, digest FROM head").fetchone()
        if head == self._link != _START and not verify:
            return
        query = "SELECT number, digest FROM log WHERE number = ?"
        if database.execute(query, self._link[:1]).fetchone() != self._link:  # another file by now
            self._link = _START
        link = _START if verify else self._link
        query = "SELECT number, CAST(entry AS BLOB), CAST(digest AS BLOB) FROM log WHERE number > ?"
        for number, text, digest in database.execute(f"{query} ORDER BY number", link[:1]):
            link = _after(link, text or b"")
            if (number, digest) != (link[0], link[1].encode()):
                raise self._damaged(link[0])
            if number > self._link[0]:
                entry = json.loads(text)
                if number == 1:
                    self._ledger = self._new_ledger(Design.of(entry))
                self._ledger.apply(entry)
                self._link = link
        if link != head or link == _START:
            raise self._damaged(link[0] + 1)

    def _damaged(self, number: int) -> ValueError:
        return ValueError(
            f"{self.path} is damaged: row {number:,} of its log was changed or lost. Go back to a "
            "copy of the file, and change answers only with `correct`"
        )


@contextlib.contextmanager
def _connected(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection to an existing file, whose commits reach the disk. Errors name the file."""
    try:
        database = sqlite3.connect(_uri(path), uri=True, timeout=120, isolation_level=None)
        with contextlib.closing(database):
            database.execute("PRAGMA fullfsync = ON")  # or macOS leaves data in the drive's cache
            database.execute("PRAGMA synchronous = EXTRA")
            yield database
    except sqlite3.OperationalError as error:
        raise OSError(f"{path}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{path} is damaged, or not a jaxbandit experiment: {error}") from None


def _uri(path: PurePath) -> str:
    """SQLite's name for an absolute path, with which it opens the file but never creates it.

    SQLite refuses a host name in a URI, so a Windows share is file:////server/share/name.
    """
    uri = path.as_uri()
    return f"{uri if uri.startswith('file:///') else uri.replace('//', '////', 1)}?mode=rw"


def _copy_to_new_file(database: sqlite3.Connection, path: Path) -> None:
    """Write through SQLite, which then discards any journal left by a deleted file of this name."""
    try:
        path.touch(exist_ok=False)  # claims the name against another process
    except FileExistsError:
        raise FileExistsError(f"{path} exists: open it, or choose another name") from None
    try:
        with _connected(path.resolve()) as file:
            database.backup(file)
    except BaseException:
        path.unlink()
        raise


def _fill(database: sqlite3.Connection, entries: Iterable[Entry]) -> None:
    """Create the tables, and insert the first entries."""
    for statement in _SCHEMA:
        database.execute(statement)
    link = _START
    for entry in entries:
        link = _insert(database, link, entry)


def _insert(database: sqlite3.Connection, last: Link, entry: Entry) -> Link:
    text = _encoded(entry)
    link = _after(last, text.encode())
    database.execute("INSERT INTO log (number, digest, entry) VALUES (?, ?, ?)", (*link, text))
    database.execute("UPDATE head SET number = ?, digest = ?", link)
    return link


def _after(last: Link, text: bytes) -> Link:
    return last[0] + 1, hashlib.sha256(last[1].encode() + text).hexdigest()[:32]


def _version1_entries(database: sqlite3.Connection) -> list[Entry]:
    """The entries that say what a file of format 1 does. It had a table for each kind of row."""
    design = database.execute("SELECT json FROM setup").fetchone()
    labels = [label for (label,) in database.execute("SELECT label FROM arms ORDER BY arm")]
    requests = database.execute("SELECT * FROM requests ORDER BY ticket").fetchall()
    answers = database.execute("SELECT ticket, reward FROM observations ORDER BY number").fetchall()
    answered = [ticket for ticket, *_, status in requests if status == "answered"]
    is_whole = [row[0] for row in requests] == list(range(1, len(requests) + 1))
    if not (design and is_whole and sorted(ticket for ticket, _ in answers) == answered):
        raise sqlite3.DatabaseError("rows are missing")

    plates: list[dict[int, int]] = []  # They were not recorded, but none held an arm twice.
    for _, arm, tag, _ in requests:
        if not plates or arm in plates[-1]:
            plates.append({})
        plates[-1][arm] = tag
    return [
        {"kind": "create", "setup": json.loads(design[0]), "label": labels},
        *({"kind": "ask", "arm": [*plate], "tag": [*plate.values()]} for plate in plates),
        {"kind": "cancel", "ticket": [row[0] for row in requests if row[3] == "cancelled"]},
        {"kind": "tell", "ticket": [x[0] for x in answers], "reward": [x[1] for x in answers]},
    ]


def _drop_version1_tables(database: sqlite3.Connection) -> None:
    for table in "snapshot", "observations", "requests", "arms", "setup":
        database.execute(f"DROP TABLE {table}")
