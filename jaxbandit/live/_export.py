"""Plates, results and the whole log as CSV."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxbandit._files import replacing
from jaxbandit.live._ledger import Ledger, State
from jaxbandit.live._matching import shown
from jaxbandit.live._records import Request
from jaxbandit.live._spreadsheets import as_csv


def blank_plate(plate: Sequence[Request], as_counts: bool) -> str:
    if as_counts or any(request.count > 1 for request in plate):
        rows = [(one.ticket, one.label, one.count, None) for one in plate]
        return as_csv(["ticket", "label", "count", "successes"], rows)
    return as_csv(["ticket", "label", "reward"], [(one.ticket, one.label, None) for one in plate])


def write_table(frame: Any, path: Path) -> None:
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    with replacing(path) as file:
        file.write(as_csv(list(frame), rows).encode("utf-8-sig"))


def every_request(ledger: Ledger) -> str:
    """Answered ones first, in the order in which they count. Unused columns are left out."""
    rest = sorted(set(range(1, ledger.issued + 1)).difference(ledger.answered))
    records = [_record(ledger, ticket) for ticket in ledger.answered + rest]
    optional = "successes", "count", "plate", "item", "earlier", "message"
    used = [name for name in optional if any(name in record for record in records)]
    header = ["ticket", "label", "reward", "status", *used]
    return as_csv(header, ([record.get(name) for name in header] for record in records))


def _record(ledger: Ledger, ticket: int) -> dict[str, Any]:
    arm, _, place, plate, state, count, reward = ledger.rows[ticket].item()
    record = {"ticket": ticket, "label": ledger.labels[arm], "status": State(state).name.lower()}
    is_answered = state == State.ANSWERED
    if count > 1:
        record |= {"successes": round(reward) if is_answered else None, "count": count}
    elif is_answered:
        record["reward"] = reward
    if ledger.setup.reference:
        record["plate"] = plate + 1
    if ledger.items:
        record["item"] = ledger.setup.items[ledger.items.at(arm, place)]
    if ticket in ledger.earlier:
        record["earlier"] = "was " + ", then ".join(shown(*x) for x in ledger.earlier[ticket])
    if ticket in ledger.failures:
        record["message"] = ledger.failures[ticket]
    return record
