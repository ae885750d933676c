"""From the bytes of a CSV or TSV file to rows of text."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator

from jaxbandit.data._header import SAMPLE_ROWS, Row, filled, find_header, has_number
from jaxbandit.data._numbers import is_number

NO_DELIMITER = "\0"
"""Splits nothing, for a file of one column: text with this character is refused."""

_DELIMITERS = "\t;|,"  # The rarer in ordinary text, the earlier: the first wins a tie.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def decode(data: bytes, encoding: str | None, warnings: list[str]) -> tuple[str, str]:
    """Return the text, with plain line ends, and its encoding."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = encoding or next(marked, None) or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line:,} is not {encoding} text: give the encoding") from None
    if NO_DELIMITER in text:
        raise ValueError("this is not a CSV, TSV, xlsx or .npy file: it holds binary data")
    if encoding == "windows-1252" and (accented := re.search(r"\w*[^\x00-\x7f]\w*", text)):
        warnings.append(
            f"the text is not UTF-8 and was read as Windows-1252; "
            f"give the encoding if {accented[0][:40]!r} looks wrong"
        )
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return re.sub(r"\r\r\n|\r\n?", "\n", text), encoding


def _unmarked_encoding(data: bytes) -> str:
    start = data[:1000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # UTF-8 with a few damaged bytes is refused, as a code page would garble the rest.
        text = data.decode("utf-8", "replace")
        damaged = text.count("\ufffd")
        intact = len(text) - len(text.encode("ascii", "ignore")) - damaged
        return "utf-8" if intact > damaged else "windows-1252"
    return "utf-8"


def find_delimiter(text: str, expected: Collection[str]) -> str:
    """The delimiter under which the first rows look most like a table of numbers."""
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        return declared[1]

    def score(delimiter: str) -> tuple[int, int]:
        rows = first_rows(text, delimiter)
        header = find_header(rows, expected)
        body = [row for row in rows[header or 0 :] if filled(row)]
        if not body or len(body[0]) < 2:
            return 0, 0
        split = [row for row in body if len(row) > 1]
        return sum(map(has_number, split[1:])), sum(len(row) == len(body[0]) for row in split)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter in text}
    best = max(scores, key=lambda delimiter: scores[delimiter], default=NO_DELIMITER)
    return best if any(scores.get(best, ())) else NO_DELIMITER


def first_rows(text: str, delimiter: str, count: int = SAMPLE_ROWS) -> list[Row]:
    rows = _split_loosely(text, delimiter, None, [])
    return list(itertools.islice(rows, count))


def split(text: str, delimiter: str, width: int | None, warnings: list[str]) -> list[Row]:
    """Every row, blank ones too. `width` is that of the header, if there is one."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows: list[Row] = list(map(tuple, reader))
    except csv.Error:
        return _repair(text, delimiter, width, warnings)
    if width and any(filled(row[width:]) for row in rows if len(row) > width):
        return _repair(text, delimiter, width, warnings)
    if width and reader.line_num > len(rows):
        for number, row in enumerate(rows, 1):
            if any("\n" in cell and _holds_rows(cell, delimiter, width) for cell in row):
                warnings.append(
                    f"row {number:,} has a quoted cell with lines that look like rows of their "
                    "own; if they are, remove the stray quote"
                )
                break
    return rows


def _repair(text: str, delimiter: str, width: int | None, warnings: list[str]) -> list[Row]:
    """Read a file whose writer did not quote its text. Only a last column of text can be saved."""
    unquoted: list[int] = []
    rows = list(_split_loosely(text, delimiter, width, unquoted))
    if not unquoted:
        return rows
    if width:
        last = {i: rows[i][-1] for i in unquoted if len(rows[i]) == width}
        long = [i for i, cell in last.items() if delimiter in cell]
        spilt = [i for i in long if is_number(last[i].split(delimiter)[0])]
        numeric = sum(is_number(row[-1]) for row in rows if len(row) == width)
        if long and (2 * len(spilt) > len(long) or 2 * numeric >= len(rows) - len(long)):
            raise ValueError(
                f"row {(spilt or long)[0] + 1:,} has more cells than the header's {width}: "
                f"put quotes around any cell that holds {delimiter!r}"
            )
    warnings.append(
        f"{len(unquoted):,} row(s), first row {unquoted[0] + 1:,}, hold unquoted delimiters or "
        "stray quotes; these were kept as text, and the last column runs to the end of the line"
    )
    return rows


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a quoted cell seems to have swallowed the rows below it."""
    lines = [line.split(delimiter) for line in cell.split("\n")[1:]]
    return width > 1 and any(len(line) >= width and has_number(line) for line in lines)


def _split_loosely(
    text: str, delimiter: str, width: int | None, unquoted: list[int]
) -> Iterator[Row]:
    """Split where the csv module gives up, and note the rows that needed it in `unquoted`.

    Quotes count only if they enclose a whole cell. Cell number `width` runs to the line's end.
    """
    mark = re.escape(delimiter)
    in_quotes = r' *"((?:[^"]++|"")*+)" *'
    inner = re.compile(rf"{in_quotes}(?={mark}|\n|\Z)"), re.compile(rf"[^{mark}\n]*")
    final = re.compile(rf"{in_quotes}[{mark} ]*(?=\n|\Z)"), re.compile(r"[^\n]*")
    position = 0
    for index in itertools.count():
        if position >= len(text):
            return
        row: list[str] = []
        needed = False
        while not row or text[position - 1 : position] == delimiter:
            quoted, plain = final if len(row) + 1 == width else inner
            match = quoted.match(text, position)
            if match and not (
                width and "\n" in match[1] and _holds_rows(match[1], delimiter, width)
            ):
                row.append(match[1].replace('""', '"'))
            else:
                match = plain.match(text, position)
                assert match is not None
                row.append(match[0].strip().rstrip(delimiter))
                needed |= delimiter in row[-1] or row[-1].startswith('"')
            position = match.end() + 1
        if needed:
            unquoted.append(index)
        yield tuple(row)
