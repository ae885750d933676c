"""Text tables. pandas reads those that are well formed, and a looser splitter the rest."""

import codecs
import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxbandit.tables import _header, parsing
from jaxbandit.tables._header import SAMPLE_ROWS, Row, filled, has_number
from jaxbandit.tables._typed import check_size, padded_frame
from jaxbandit.tables.cells import Cells, DecodingDoubt, GuessedEncoding
from jaxbandit.tables.names import LABELS, bare, key
from jaxbandit.tables.parsing import is_number
from jaxbandit.tables.suggestions import Unclear

_NO_DELIMITER = "\x1f"
_DELIMITERS = "\t;|,"  # The rarer in ordinary text, the earlier: the first wins a tie.
_QUOTED = r'"([^"]*+(?:""[^"]*+)*+)"'
# Before 3.1, pandas rounds the last digit unless it is told not to.
_EXACT = {"float_precision": "round_trip"} if re.match(r"2\.|3\.0\.", pd.__version__) else {}
_OTHER_CODE_PAGES = "cp1251", "gbk", "cp932", "cp949", "big5"  # Cyrillic, Chinese, Japanese, Korean
_FENCE = re.compile(rb"^ {0,3}```.*", re.MULTILINE)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def as_utf8(data: bytes, encoding: str | None, doubts: list[str]) -> tuple[bytes, str]:
    """Return the text as UTF-8 whose lines end in a line feed, and the encoding that it had."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    is_ascii = data.isascii()
    stated = encoding or next(marked, None)
    encoding = stated or _unmarked_encoding(data, is_ascii)
    guess = [] if stated or encoding != "windows-1252" else [_code_page_doubt(data)]
    try:
        if encoding != "utf-8" or not is_ascii:
            data = data.decode(encoding).lstrip("\ufeff").encode()
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is unknown") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if guess and guess[0].remedies:
            raise Unclear(f"line {line:,} is not {encoding} text", guess[0].remedies) from None
        raise ValueError(f"line {line:,} is not {encoding} text: give the encoding") from None
    # Windows' line ends may stay, unless a quoted cell could hold one.
    if b"\r" in data and (b'"' in data or _count(data, 0, "\r") != _count(data, 0, "\n")):
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        start = data.rstrip(b"\0")[:2000]
        if len(re.findall(b"[\0-\x08\x0e-\x1f]", start)) > max(5, len(start) / 20):
            raise ValueError("this holds binary data: save the table as CSV, xlsx or Parquet")
        row = re.sub(_QUOTED.encode(), b"", data[: data.index(0)]).count(b"\n") + 1
        doubts.append(DecodingDoubt(f"NUL characters were dropped, first in row {row:,}"))
        data = re.sub(rb"(?<=\d)\0+(?=\d)", "\ufffd".encode(), data)  # Join no digits.
        data = data.replace(b"\0", b"")
    doubts += guess
    return data.removesuffix(b"\x1a"), encoding


def _code_page_doubt(data: bytes) -> GuessedEncoding:
    """Western words have an accent here and there. In other scripts, such bytes come in runs."""
    runs = [match[0] for match in itertools.islice(re.finditer(rb"[\x80-\xff]+", data), 1000)]
    word = re.search(rb"[\w\x80-\xff]{0,20}[\x80-\xff][\w\x80-\xff]{0,19}", data[: 2**20] + runs[0])
    assert word is not None
    if 2 * sum(len(run) for run in runs if len(run) > 2) <= sum(map(len, runs)):
        return GuessedEncoding(
            "the text is not UTF-8 and was read as Windows-1252; "
            f"give the encoding if {word[0].decode('windows-1252', 'replace')!r} looks wrong"
        )
    readings = {}
    for name in (*_OTHER_CODE_PAGES, "windows-1252"):
        with contextlib.suppress(UnicodeDecodeError):
            data.decode(name)
            readings[name] = f"{word[0].decode(name, 'ignore')!r} in {name}"
    problem = "the text is not UTF-8, and does not look like Windows-1252"
    problem += f": a word of it is {', '.join(readings.values())}" * bool(readings)
    return GuessedEncoding(problem, *({"encoding": name} for name in readings))


def unfenced(data: bytes, doubts: list[str]) -> bytes:
    """A table that was copied with its Markdown fences, without them. Rows keep their numbers."""
    if b"```" not in data[: 2**12] or len(fences := [*_FENCE.finditer(data)]) != 2:
        return data
    above, below = data[: fences[0].start()], data[fences[1].end() :]
    if above.count(b'"') % 2 or above.count(b"\n") > 10:  # The fences are in a cell of the table.
        return data
    if (above + below).strip():
        doubts.append("only the text between the Markdown fences was read")
    return b"\n" * above.count(b"\n") + data[fences[0].end() : fences[1].start()]


def _unmarked_encoding(data: bytes, is_ascii: bool) -> str:
    start = data[:1000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    # UTF-8 with a few damaged bytes is refused, as a code page would garble the rest.
    text = "" if is_ascii else data.decode("utf-8", "replace")
    damaged = text and text.count("\ufffd") - data.count("\ufffd".encode())
    is_utf8 = not damaged or len(text) - len(text.encode("ascii", "ignore")) > 2 * damaged
    return "utf-8" if is_utf8 else "windows-1252"


def read(cells: Cells, data: bytes, expected: Collection[str], header_row: int | None) -> None:
    """`data` is UTF-8. Unless it needs repair, only its first lines become text."""
    delimiter = cells.delimiter or _find_delimiter(_top(data), expected)
    cells.delimiter = None if delimiter == _NO_DELIMITER else delimiter
    data = _single_spaced(data.decode()).encode() if delimiter == " " else data
    text = _top(data, header_row or 0)
    top = list(itertools.islice(_split(text, delimiter), (header_row or 0) + 2 * SAMPLE_ROWS))
    rows = [row for row, _, _ in top]
    header = _header.locate_header(rows, expected, header_row, cells.warnings)
    names, end = top[header - 1][:2] if header else ([], 0)
    head = [row for row in rows[header:] if filled(row)][:SAMPLE_ROWS]
    start = len(text[:end].encode())
    if head and (kept := _without_notes(cells, data, start, delimiter, head[0])) is not data:
        data, text = kept, _top(kept, header_row or 0)
        head = [row for row, _, _ in itertools.islice(_split(text[end:], delimiter), SAMPLE_ROWS)]
        rows, head = rows[:header] + head, list(filter(filled, head))
    tag = _row_tag(names, head)
    if names and not tag and _has_row_names(names, head, text[end:], delimiter, expected):
        names = ["row names", *names]
    cells.header_row = header or None
    width = max(map(len, [names, *rows[header:]]))
    lines = _count(data, start, "\n") + (not data.endswith(b"\n"))
    check_size(rows=lines, cells=width * lines)
    frame = _read_with_pandas(cells, data, start, delimiter, head, width, lines)
    if tag and frame is not None and width == len(names) + 1 and frame[width - 1].nunique() == 1:
        cells.warnings.append(f"each row ends with {tag!r}, which has no title and was not read")
    elif frame is None or (names and frame.iloc[:, len(names) :].notna().any(axis=None)):
        head = _repair(cells, data[start:].decode(), delimiter, len(names))
        frame, cells.as_written = padded_frame(head), None
    elif len(frame) < lines:
        texts = enumerate(frame.select_dtypes(exclude="number").to_numpy(), header + 1)
        merged = (n for n, row in texts for x in row if _holds_rows(str(x), delimiter, len(names)))
        if number := next(merged, None):
            cells.warnings.append(
                f"row {number:,} has a quoted cell with lines that look like rows of their own; "
                "if they are, remove the stray quote"
            )
    names = names or [""] * frame.shape[1]
    cells.fill(names, frame.reindex(columns=range(len(names))), head[:SAMPLE_ROWS])


def _without_notes(cells: Cells, data: bytes, start: int, delimiter: str, first: Row) -> bytes:
    """The text without any notes below the table, whose rows begin at byte `start`."""
    lines = data[max(start, len(data) - 2**14) :].split(b"\n")[1:][-SAMPLE_ROWS:]
    rows = [next(_split(line.decode() + "\n", delimiter))[0] for line in lines]
    said: list[str] = []
    notes = b"\n".join(lines[len(lines) - _header.count_notes(first, rows, said) :])
    if not notes or notes.count(b'"') % 2:  # With an odd quote, these lines end a cell of text.
        return data
    cells.warnings += said
    return data[: -len(notes)]


def _row_tag(names: Row, head: list[Row]) -> str | None:
    """The text that ends every row beyond the header's width, as a plate reader's "Lum" does.

    Rows that are one cell longer than the header may also start with R's row names. They do not
    if the header has a blank corner for those names, or if its last title is a number.
    """
    if not names or len(head) < 2 or {len(row) for row in head} != {len(names) + 1}:
        return None
    tags = {row[-1] for row in head}
    is_aligned = not names[0] or (is_number(names[-1]) and not has_number(list(tags)))
    return tags.pop() if is_aligned and len(tags) == 1 else None


def _top(data: bytes, skipped: int = 0) -> str:
    """Enough lines to show the header and the first rows, even if their cells span lines."""
    return b"".join(itertools.islice(io.BytesIO(data), skipped + 100 * SAMPLE_ROWS)).decode()


def _find_delimiter(text: str, expected: Collection[str]) -> str:
    """The delimiter under which the first rows look most like a table of numbers."""
    if declared := re.match(r'"?sep=(.)"?\r?\n', text, re.IGNORECASE):
        return declared[1]

    def table(text: str, delimiter: str) -> list[Row]:
        rows = [row for row, _, _ in itertools.islice(_split(text, delimiter), SAMPLE_ROWS)]
        return list(filter(filled, rows[max(_header.find_header(rows, expected) - 1, 0) :]))

    def score(delimiter: str) -> tuple[int, int]:
        rows = table(text, delimiter)
        if not rows or (len(rows[0]) < 2 and delimiter != "\t"):
            return 0, 0
        split = [row for row in rows if len(row) > 1]
        return sum(map(has_number, split[1:])), sum(len(row) == len(rows[0]) for row in split)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter in text}
    if any(map(any, scores.values())):
        return max(scores, key=lambda delimiter: scores[delimiter])
    rows = table(_single_spaced("\n".join(text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS])), " ")
    width, body = len(rows[-1]) if rows else 0, rows[1:]
    if {len(row) for row in body} != {width} or all(is_number(" ".join(row)) for row in body):
        return _NO_DELIMITER
    has_row_names = len(rows[0]) == width - 1 and len({row[0] for row in body}) == len(body)
    return " " if len(rows[0]) > 1 and (len(rows[0]) == width or has_row_names) else _NO_DELIMITER


def _single_spaced(text: str) -> str:
    """Columns that were aligned with runs of spaces, with one space between cells."""
    return re.sub(r'("[^"\n]*")|^ +|[ \r]+$|(?<= ) +', r"\1", text, flags=re.MULTILINE)


def _has_row_names(
    names: Row, head: list[Row], body: str, delimiter: str, expected: Collection[str]
) -> bool:
    """Whether each row starts with a name that has no column in the header, as R writes it."""
    if {len(row) for row in head} != {len(names) + 1} or not any(row[-1] for row in head):
        return False
    if not names[0]:
        return False  # The header has a cell above the row names already.
    first, is_label = head[0], bare(names[0]) in map(key, LABELS)
    if is_label and is_number(first[1]) and not first[0].isdigit():
        return False  # The extra cell is the last one.
    # Beside other delimiters, an extra cell may also come from an unquoted one.
    is_misplaced = bare(names[0]) in expected and not is_label and not is_number(first[0])
    plausible = delimiter in " \t" or is_misplaced or bool(re.match(r'".*(\d\.\d|"\n)', body))
    return plausible and len({row[0] for row in head}) == len(head)


def _is_well_quoted(text: str, delimiter: str) -> bool:
    """Whether each quote that opens a cell also ends it. pandas would silently drop others."""
    start = re.escape(delimiter) + r"\n"
    cell = rf"(?:(?<![^{start}])|(?<=[{start}] )){_QUOTED.replace('(', '(?:', 1)}(?![^{start}])"
    inside = rf'(?<=[^{start}])(?<![{start} ] )(?<!^ )"'
    return bool(re.fullmatch(rf'(?:[^"]*+(?:{cell}|{inside}))*+[^"]*+', text))


def _read_with_pandas(
    cells: Cells, data: bytes, start: int, delimiter: str, head: list[Row], width: int, lines: int
) -> pd.DataFrame | None:
    """The rows from byte `start`, if pandas reads them right. Typed columns keep their text."""
    has_quotes = data.find(b'"', start) >= 0
    if has_quotes and not _is_well_quoted(data[start:].decode(), delimiter):
        return None
    shown = cells.decimal or parsing.shown_mark(parsing.samples(head, width, None))
    # Reading in chunks is quicker, but lets a long row pass if it is the first of a chunk.
    is_even = not has_quotes and _count(data, start, delimiter) == (width - 1) * lines

    def parse(**options: Any) -> pd.DataFrame:
        (file := io.BytesIO(data)).seek(start)
        return pd.read_csv(
            file, sep=delimiter, decimal=shown or ("," if delimiter == ";" else "."),
            names=range(width), skipinitialspace=has_quotes, skip_blank_lines=False, engine="c",
            keep_default_na=False, na_values=[""], low_memory=is_even, **_EXACT, **options,
        )  # fmt: skip

    def as_written(column: int) -> pd.Series:
        padded = re.escape(delimiter if column else "\n") + r'(0\d|-0\d|\+|[ \t"]+(-?0\d|\+))'
        if frame[column].dtype.kind == "i" and start and not re.search(padded.encode(), data):
            return frame[column].astype("string")  # No number has a plus or a leading 0 to lose.
        return parse(usecols=[column], dtype="string")[column]

    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame, cells.as_written = parse(), as_written
    except (ValueError, OverflowError):  # Such as for a row longer than `width`.
        return None
    return frame


def _count(data: bytes, start: int, character: str) -> int:
    """How often a character occurs from byte `start`. Blocks keep the work in the CPU's cache."""
    blocks = np.array_split(np.frombuffer(data, np.uint8)[start:], len(data) // 2**18 + 1)
    return sum(int(np.count_nonzero(block == character.encode()[0])) for block in blocks)


def _repair(cells: Cells, text: str, delimiter: str, width: int) -> list[Row]:
    """Read a file whose writer did not quote its text. Only a last column of text can be saved."""
    split = list(_split(text, delimiter, width))
    rows, first = [row for row, _, _ in split], (cells.header_row or 0) + 1
    unquoted = [i for i, (_, _, is_loose) in enumerate(split) if is_loose]
    long = [i for i in unquoted if len(rows[i]) == width and delimiter in rows[i][-1]]
    spilt = [i for i in long if is_number(rows[i][-1].split(delimiter)[0])]
    numeric = sum(is_number(row[-1]) for row in rows if len(row) == width)
    if long and (2 * len(spilt) > len(long) or 2 * numeric > len(rows) - len(long)):
        raise ValueError(
            f"row {(spilt or long)[0] + first:,} has more cells than the header's {width}: "
            f"put quotes around any cell that holds {delimiter!r}"
        )
    if unquoted:
        cells.warnings.append(
            f"{len(unquoted):,} row(s), first row {unquoted[0] + first:,}, hold stray quotes or "
            "unquoted delimiters; these were kept as text, and the last column runs to the end"
        )
    return rows


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a quoted cell seems to have swallowed the rows below it."""
    lines = [line.split(delimiter) for line in cell.split("\n")[1:]]
    return width > 1 and any(len(line) >= width and has_number(line) for line in lines)


def _split(text: str, delimiter: str, width: int = 0) -> Iterator[tuple[Row, int, bool]]:
    """Each row, where it ends, and whether it holds stray quotes or delimiters.

    Quotes count only if they enclose a whole cell. Cell number `width` runs to the line's end.
    """
    mark = re.escape(delimiter)
    inner = re.compile(rf" *{_QUOTED} *(?={mark}|\n|\Z)"), re.compile(rf"[^{mark}\n]*")
    final = re.compile(rf" *{_QUOTED}[{mark} ]*(?=\n|\Z)"), re.compile(r"[^\n]*")
    position = 0
    while position < len(text):
        row: list[str] = []
        is_loose = False
        while not row or text[position - 1 : position] == delimiter:
            quoted, plain = final if len(row) + 1 == width else inner
            match = quoted.match(text, position)
            if match and not _holds_rows(match[1], delimiter, width):
                row.append(match[1].replace('""', '"'))
            else:
                match = plain.match(text, position)
                assert match is not None
                row.append(match[0].strip().rstrip(delimiter))
                is_loose |= delimiter in row[-1] or row[-1].startswith('"')
            position = match.end() + 1
        yield row, position, is_loose
