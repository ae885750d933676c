"""Files that are safe to open in a spreadsheet, and what a spreadsheet does to labels."""

from __future__ import annotations

import csv
import datetime
import decimal
import io
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxbandit._overwrite import replacing
from jaxbandit._text import printable
from jaxbandit.live.layout import SHAPES
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import RequestState, shown
from jaxbandit.log.records import Request
from jaxbandit.tables.grids import ROW_LETTERS
from jaxbandit.tables.parsing import is_number, plain

# A spreadsheet that splits lines at semicolons or tabs sees a new cell start inside a quoted label.
_INNER_FORMULA = re.compile(r"""([;\t\r\n])(?=[ "]*[=+\-@'])""")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_LONGEST_CELL = 32_767  # characters, in a workbook
_MOST_WORKBOOK_ROWS = 2**20


class Sheet(NamedTuple):
    """Rows to hand to a person, in which a label is never taken for a formula."""

    rows: list[Sequence[Any]]
    is_map: bool = False  # whose labels are escaped already, and need no quotes

    def csv(self) -> str:
        quoting: Any = csv.QUOTE_MINIMAL if self.is_map else csv.QUOTE_NONNUMERIC
        writer = csv.writer(text := io.StringIO(), quoting=quoting, lineterminator="\n")
        for row in self.rows:
            writer.writerow(
                escaped(x) if isinstance(x, str) and not self.is_map else x for x in row
            )
        return text.getvalue()

    def content(self, path: str | os.PathLike[str]) -> bytes:
        """A workbook if the file is named .xlsx, and otherwise CSV."""
        if Path(path).suffix.lower() != ".xlsx":
            return self.csv().encode("utf-8-sig")
        import openpyxl
        from openpyxl.cell import WriteOnlyCell

        def cell(value: Any) -> Any:
            if not (isinstance(value, str) or value in (math.inf, -math.inf)):
                return value
            text = WriteOnlyCell(page, _in_workbook(str(value)))
            text.data_type, text.number_format = "s", "@"  # It stays text when it is edited too.
            return text

        if len(self.rows) > _MOST_WORKBOOK_ROWS:
            raise ValueError(f"a workbook cannot hold {len(self.rows):,} rows: name a .csv file")
        page = (book := openpyxl.Workbook(write_only=True)).create_sheet("Sheet1")
        for row in self.rows:
            page.append(list(map(cell, row)))
        book.save(file := io.BytesIO())
        return file.getvalue()


def blank_plate(plate: Sequence[Request], as_counts: bool) -> Sheet:
    """A plate's requests, with an empty column for the answers."""
    header = ["ticket", "label", "reward"]
    if as_counts or any(request.count > 1 for request in plate):
        header = ["ticket", "label", "count", "successes"]
    if any(request.well for request in plate):
        header += ["plate", "well"]
    is_blank = "reward", "successes"
    rows = ([None if name in is_blank else getattr(one, name) for name in header] for one in plate)
    return Sheet([header, *rows])


def plate_maps(ledger: LabLedger, plates: Iterable[int]) -> Sheet:
    """A grid of labels for each of these plates.

    A label that is a number gets an apostrophe, so that no map can be taken for readings.
    """
    lines: list[Sequence[Any]] = []
    for plate in plates:
        layout = ledger.layout_of_plate(plate)
        labels = [ledger.labels[arm] for arm in ledger.rows["arm"][layout.tickets_on(plate)]]
        labels = [f"'{x}" if is_number(x) else escaped(x) for x in map(printable, labels)]
        rows, columns = SHAPES[layout.plate_size]
        labels += [""] * (rows * columns - len(labels))
        lines += [[], [f"Plate {plate}", *range(1, columns + 1)]]
        lines += [[ROW_LETTERS[row], *labels[row * columns :][:columns]] for row in range(rows)]
    return Sheet(lines[1:], is_map=True)


def write_table(frame: Any, path: Path) -> None:
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    with replacing(path) as file:
        file.write(Sheet([list(frame), *rows]).content(path))


def every_request(ledger: LabLedger) -> Sheet:
    """The whole log: answered requests first, in the order in which they count."""
    rest = sorted(set(range(1, ledger.issued + 1)).difference(ledger.answered))
    dates = {number: date for date, number in reversed(ledger.dates.items())}
    records = [_record(ledger, ticket, dates) for ticket in ledger.answered + rest]
    optional = "successes", "count", "date", "plate", "well", "item", "earlier", "message"
    used = [name for name in optional if any(name in record for record in records)]
    header = ["ticket", "label", "reward", "status", *used]
    return Sheet([header, *([record.get(name) for name in header] for record in records)])


def _record(ledger: LabLedger, ticket: int, dates: dict[int, str]) -> dict[str, Any]:
    arm, _, place, part, state, count, reward = ledger.rows[ticket].item()
    record = {
        "ticket": ticket,
        "label": ledger.labels[arm],
        "status": RequestState(state).name.lower(),
    }
    is_answered = state in (RequestState.ANSWERED, RequestState.VOIDED)
    if count > 1:
        record |= {"successes": round(reward) if is_answered else None, "count": count}
    elif is_answered:
        record["reward"] = reward
    if date := dates.get(ledger.numbers[part]):
        record["date"] = date
    plate, well = ledger.layout_of(ticket).locate(ticket)
    if well:
        record |= {"plate": plate, "well": well}
    elif ledger.design.reference:
        record["plate"] = plate
    if ledger.items:
        record["item"] = ledger.design.items[ledger.items.at(arm, place)]
    if ticket in ledger.earlier:
        record["earlier"] = "was " + ", then ".join(shown(*x) for x in ledger.earlier[ticket])
    if (message := ledger.failure_of(ticket)) is not None:
        record["message"] = message
    return record


_MONTHS = (
    "january janvier enero gennaio", "february février fevereiro", "march märz mrz mars mrt",
    "april avril abril", "may mai mei maggio", "june juin giugno", "july juillet luglio",
    "august août agosto", "september settembre", "october oktober ottobre outubro", "november",
    "december dezember décembre diciembre",
)  # fmt: skip
_TRUTHS = {"true": "true wahr vrai verdadero vero", "false": "false falsch faux falso"}
_DAY_ZERO = datetime.date(1899, 12, 30)


def escaped(label: str) -> str:
    """With an apostrophe before whatever a spreadsheet could take for a formula.

    >>> escaped("=A1"), escaped("a;=4+4;")
    ("'=A1", "a;'=4+4;")
    """
    return _with_start_escaped(_INNER_FORMULA.sub(r"\1'", label))


def spellings(label: str) -> set[str]:
    """Each way in which a label is written to a file, by this release or an earlier one."""
    return {
        x.strip() for x in (label, escaped(label), _with_start_escaped(label), _in_workbook(label))
    }


def _with_start_escaped(label: str) -> str:
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@", "'")) else label


def _in_workbook(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)[:_LONGEST_CELL]


def may_become(label: str, saved_text: str) -> bool:
    """Whether a spreadsheet may take `label` for a number, date or truth, and save this text.

    >>> may_become("SEPT2", "2-Sep"), may_become("007", "7"), may_become("SEPT2", "3-Sep")
    (True, True, False)
    """
    label, saved_text = label.strip().lower(), saved_text.strip().lower()
    if label in _TRUTHS:
        return saved_text in _TRUTHS[label].split()
    if re.fullmatch(r"\d\d?:\d\d", label):  # A time of day.
        return label.zfill(5) == re.sub(r"(?<=:\d\d):00( am)?$", "", saved_text).zfill(5)
    if re.fullmatch(r"\d+(,\d{3})+", label) and label.replace(",", "") == saved_text:
        return True
    return _is_same_number(label, saved_text) or _is_same_date(label, saved_text)


def _is_same_number(label: str, saved_text: str) -> bool:
    try:
        typed, saved = (
            decimal.Decimal(plain(text).replace(",", ".").replace("%", "e-2"))
            for text in (label, saved_text)
            if is_number(text)
        )
        digits = len(saved.as_tuple().digits) if "e" in saved_text else 15  # All that a cell keeps.
        rounded = decimal.Context(digits, decimal.ROUND_HALF_UP).plus(typed)
        return saved in (typed, rounded, decimal.Context(15, decimal.ROUND_DOWN).plus(typed))
    except (ValueError, decimal.DecimalException):
        return False


def _is_same_date(label: str, saved_text: str) -> bool:
    if re.fullmatch(r"[2-6]\d{4}", saved_text):  # A date in a cell that is formatted as a number.
        saved_text = str(_DAY_ZERO + datetime.timedelta(int(saved_text)))
    (month, numbers), (shown_month, shown_numbers) = _date(label), _date(saved_text)
    if not numbers or (month and shown_month and month != shown_month):
        return False
    if len(shown_numbers) == 3 and len(numbers) == 2 and max(numbers) <= 31:
        del shown_numbers[0 if re.match(r"\d{4}", saved_text) else 2]  # The year, which was added.
    typed, saved = ([n % 100 for n in parts] for parts in (numbers, shown_numbers))
    return sorted(saved) in (sorted(typed), sorted([*typed, 1]))  # A month has a first day.


def _date(text: str) -> tuple[int, list[int]]:
    """The month if the text leaves no doubt of it, and all the parts of the date, if it is one."""
    text = re.sub(r"[ t]00:00(:00)?$", "", text)
    month, numbers = 0, []
    for part in re.findall(r"\d{1,4}|[^\W\d]+|[^-/., ]", text):
        months = [i for i, names in enumerate(_MONTHS, 1) if part[2:] and f" {part}" in f" {names}"]
        if not (months or part.isdecimal()):
            return 0, []
        numbers.append(months[0] if months else int(part))
        month = months[0] if months else month
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        month = numbers[1]
    return (month, numbers) if len(numbers) in (2, 3) and not is_number(text) else (0, [])
