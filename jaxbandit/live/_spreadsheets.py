"""CSV that is safe to open in a spreadsheet, and what a spreadsheet does to labels."""

import csv
import datetime
import decimal
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from jaxbandit.data._numbers import is_number, plain

_MONTHS = (
    "january janvier enero gennaio", "february février fevereiro", "march märz mrz mars mrt",
    "april avril abril", "may mai mei maggio", "june juin giugno", "july juillet luglio",
    "august août agosto", "september settembre", "october oktober ottobre outubro", "november",
    "december dezember décembre diciembre",
)  # fmt: skip
_TRUTHS = {"true": "true wahr vrai verdadero vero", "false": "false falsch faux falso"}
_DAY_ZERO = datetime.date(1899, 12, 30)


def escaped(label: str) -> str:
    """With an apostrophe before whatever a spreadsheet could take for a formula."""
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@", "'")) else label


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([escaped(x) if isinstance(x, str) else x for x in row] for row in rows)
    return text.getvalue()


def may_become(label: str, shown: str) -> bool:
    """Whether a spreadsheet may take `label` for a number, date or truth value, saved as `shown`.

    >>> may_become("SEPT2", "2-Sep"), may_become("007", "7"), may_become("SEPT2", "3-Sep")
    (True, True, False)
    """
    label, shown = label.strip().lower(), shown.strip().lower()
    if label in _TRUTHS:
        return shown in _TRUTHS[label].split()
    if re.fullmatch(r"\d\d?:\d\d", label):  # A time of day.
        return label.zfill(5) == re.sub(r"(?<=:\d\d):00( am)?$", "", shown).zfill(5)
    if re.fullmatch(r"\d+(,\d{3})+", label) and label.replace(",", "") == shown:
        return True
    return _is_same_number(label, shown) or _is_same_date(label, shown)


def _is_same_number(label: str, shown: str) -> bool:
    try:
        typed, saved = (
            decimal.Decimal(plain(text).replace(",", ".").replace("%", "e-2"))
            for text in (label, shown)
            if is_number(text)
        )
        digits = len(saved.as_tuple().digits) if "e" in shown else 15  # All that a cell keeps.
        rounded = decimal.Context(digits, decimal.ROUND_HALF_UP).plus(typed)
        return saved in (typed, rounded, decimal.Context(15, decimal.ROUND_DOWN).plus(typed))
    except (ValueError, decimal.DecimalException):
        return False


def _is_same_date(label: str, shown: str) -> bool:
    if re.fullmatch(r"[2-6]\d{4}", shown):  # A date in a cell that is formatted as a number.
        shown = str(_DAY_ZERO + datetime.timedelta(int(shown)))
    (month, numbers), (shown_month, shown_numbers) = _date(label), _date(shown)
    if not numbers or (month and shown_month and month != shown_month):
        return False
    if len(shown_numbers) == 3 and len(numbers) == 2 and max(numbers) <= 31:
        del shown_numbers[0 if re.match(r"\d{4}", shown) else 2]  # The year, which was added.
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
