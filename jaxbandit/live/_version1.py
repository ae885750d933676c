"""Experiments of format version 1, which had a table for each kind of thing."""

import json
import sqlite3

from jaxbandit.live._ledger import Entry


def entries(database: sqlite3.Connection) -> list[Entry]:
    """The log that says the same."""
    setup = database.execute("SELECT json FROM setup").fetchone()
    labels = [label for (label,) in database.execute("SELECT label FROM arms ORDER BY arm")]
    requests = database.execute("SELECT * FROM requests ORDER BY ticket").fetchall()
    answers = database.execute("SELECT ticket, reward FROM observations ORDER BY number").fetchall()
    answered = [ticket for ticket, *_, status in requests if status == "answered"]
    is_whole = [row[0] for row in requests] == list(range(1, len(requests) + 1))
    if not (setup and is_whole and sorted(ticket for ticket, _ in answers) == answered):
        raise sqlite3.DatabaseError("rows are missing")

    plates: list[dict[int, int]] = []  # They were not recorded, but none held an arm twice.
    for _, arm, tag, _ in requests:
        if not plates or arm in plates[-1]:
            plates.append({})
        plates[-1][arm] = tag
    return [
        {"kind": "create", "setup": json.loads(setup[0]), "label": labels},
        *({"kind": "ask", "arm": [*plate], "tag": [*plate.values()]} for plate in plates),
        {"kind": "cancel", "ticket": [row[0] for row in requests if row[3] == "cancelled"]},
        {"kind": "tell", "ticket": [x[0] for x in answers], "reward": [x[1] for x in answers]},
    ]


def clear(database: sqlite3.Connection) -> None:
    for table in "snapshot", "observations", "requests", "arms", "setup":
        database.execute(f"DROP TABLE {table}")
