"""Cells as people type them: either decimal mark, percentages, yes and no, missing values."""

import datetime
import functools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxbandit._checks import Floats

MARKS = (".", ",")
_CRASHED = "error(ed)?|crashed|killed|pruned|timed? ?out|diverged|oom|aborted|cancell?ed|skipped"
FAILED = re.compile(f"fail(ed|ure)?|{_CRASHED}", re.I)
_MISSING = re.compile(
    r"|n[./]?[ad]\.?|<na>|-?nan|nat|null|nil|none|missing|undefined|\\n|[-–—.?]+"
    rf"|#(n[/.]?[abdv]|[\w/¡]+[!?])|{_CRASHED}",  # A spreadsheet's errors, in any language.
    re.I,
)
_YES = re.compile(r"1|true|t|yes|y|pass(ed)?|success|correct|win|won", re.I)
_NO = re.compile(r"0|false|f|no|n|fail(ed|ure)?|incorrect|wrong|loss|lost", re.I)
NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
"""The delimiters that are hard to type, by the names that a user may give instead."""
_GRADES = {"C": "1", "P": "0.5", "I": "0", "N": "0"}
"""inspect_ai's grades: correct, partly correct, incorrect and no answer."""

_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u00a0": " ", "\u2009": " ", "\u202f": " ", "\n": "?"}
    | dict.fromkeys("$€£¥")
    | dict(zip("０１２３４５６７８９．，＋－％", "0123456789.,+-%", strict=True))
)


def _pattern(mark: str, other: str) -> str:
    """Matches a number with this decimal mark. The `other` mark may separate its thousands."""
    whole = rf"[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}|\d+"
    mark = re.escape(mark)
    return rf" *[+-]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+| ?%)? *"


_NUMBER = {
    ".": re.compile(_pattern(".", ","), re.ASCII),
    ",": re.compile(_pattern(",", r"\."), re.ASCII),
}


def plain(text: str) -> str:
    """The text in ASCII digits and signs, without a currency symbol."""
    return text if text.isascii() and "$" not in text else text.translate(_PLAIN)


@functools.lru_cache(maxsize=2**12)  # The first rows of a table are examined many times.
def is_number(text: str) -> bool:
    text = plain(text.strip())
    return any(number.fullmatch(text) for number in _NUMBER.values())


def is_list(text: str) -> bool:
    """Whether it is a list of numbers, as JSON, Python or NumPy writes one."""
    return text[:1] + text[-1:] == "[]" and any(map(is_number, re.split(r"[\s,'\"]+", text[1:-1])))


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def are_truths(texts: Iterable[str]) -> bool:
    """Whether every text is a way to write yes or no, such as "TRUE", "0" or "passed"."""
    return all(_YES.fullmatch(text) or _NO.fullmatch(text) for text in texts)


def are_grades(texts: Iterable[str]) -> bool:
    distinct = set(texts)
    return distinct <= _GRADES.keys() and bool(distinct & {"C", "I"})


def as_text(value: Any, decimal: str | None = None) -> str:
    """A typed cell as a person would write it: 3.0 is "3", and a missing value is ""."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, float):
        return "" if value != value else str(value).removesuffix(".0").replace(".", decimal or ".")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()


def samples(rows: Iterable[Sequence[Any]], width: int, decimal: str | None) -> list[list[str]]:
    """For each column, the text of its filled cells. Among numbers, a missing one is not filled."""
    texts = [[as_text(cell, decimal) for cell in row] for row in rows]
    columns = [[row[i] for row in texts if i < len(row) and row[i]] for i in range(width)]
    return list(map(_without_missing, columns))


def _without_missing(column: list[str]) -> list[str]:
    known = [text for text in column if not is_missing(text)]
    measured = [text for text in known if not FAILED.fullmatch(text)]
    if measured and all(map(is_number, measured)):
        return measured
    return known if are_truths(known) or are_grades(known) else column


def standardised(texts: list[str], columns: list[list[str]]) -> tuple[list[str], list[bool]]:
    """Plain texts, with numbers for yes, no and grades; and which are missing, and so became "0".

    "fail" is 0 in a table where something passes. Elsewhere it marks a failed run.
    """
    missing = [is_missing(text) for text in texts]
    if are_grades(text for text, gone in zip(texts, missing, strict=True) if not gone):
        return [_GRADES.get(text, "0") for text in texts], missing
    if "1" not in texts and are_truths(text for text in texts if not is_missing(text)):
        words = (text for column in [texts, *columns] for text in column if len(text) > 1)
        if not any(map(FAILED.fullmatch, texts)) or any(map(_YES.fullmatch, words)):
            return ["1" if _YES.fullmatch(text) else "0" for text in texts], missing
    missing = [gone or bool(FAILED.fullmatch(t)) for t, gone in zip(texts, missing, strict=True)]
    return ["0" if gone else plain(t) for t, gone in zip(texts, missing, strict=True)], missing


def count_fitting(texts: Sequence[str], mark: str) -> int:
    """How many of these plain texts, from the first on, are numbers under this decimal mark."""
    fits = _NUMBER[mark].fullmatch
    return next((i for i, text in enumerate(texts) if not fits(text)), len(texts))


def shown_mark(columns: Iterable[Sequence[str]]) -> str | None:
    """The decimal mark, if some columns allow only it and none allows only the other."""
    texts = [list(map(plain, column)) for column in columns]
    fitting = [[mark for mark in MARKS if count_fitting(t, mark) == len(t)] for t in texts]
    shown = {marks[0] for marks in fitting if len(marks) == 1}
    return shown.pop() if len(shown) == 1 else None


def resolve_mark(
    texts: list[str], columns: list[list[str]], delimiter: str | None, whole: bool
) -> str:
    """The decimal mark of texts that are all like 1,234 or 1.234, or "" if nothing tells.

    The table's other `columns` decide first. Next, a column of counts (`whole`) cannot hold
    fractions. Last, semicolons between cells go with a decimal comma,
    and other delimiters go with a decimal point.
    """
    seen, other = (".", ",") if "." in "".join(texts) else (",", ".")
    if shown := shown_mark(columns):
        return shown
    grouped = (parse(texts, seen) % 1).any() and (seen, delimiter) != (".", ",")
    if whole and (grouped or seen == delimiter):
        return other
    return seen if seen == ("," if delimiter == ";" else ".") else ""


def parse(texts: Sequence[str], mark: str) -> Floats:
    """Convert plain texts that all fit the mark."""
    text = "|".join(texts)
    for grouping in " '" + ("," if mark == "." else "."):
        text = text.replace(grouping, "")
    # An exponent, unlike a division, makes 12.3% the very same float as 0.123.
    text = text.replace(mark, ".").replace("%", "e-2")
    return np.fromiter(map(float, text.split("|")), np.float64, len(texts))
