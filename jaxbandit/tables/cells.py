"""Any table as named columns, with errors that give the row, the column and a remedy."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import itertools
import json
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.tables import parsing
from jaxbandit.tables._header import SAMPLE_ROWS, Row, filled
from jaxbandit.tables._overview import overview, quoted
from jaxbandit.tables.names import bare, key, plain_spaces
from jaxbandit.tables.parsing import as_text
from jaxbandit.tables.suggestions import Doubt, Options, Rivals, Unclear

Coded = tuple[NDArray[np.intp], NDArray[np.object_]]
"""[rows] codes, and the distinct texts that they stand for, in order of appearance."""

_Method = TypeVar("_Method", bound=Callable[..., Any])
_NUMERIC_TYPES = ("integer", "floating", "mixed-integer-float", "boolean")
_NO_COUNT = "is not a count (0, 1, 2, ...)"


class NoiseDoubt(Doubt):
    """A warning about the noise model, which does not concern a reader that takes no σ."""


class AssumedSigma(NoiseDoubt):
    """A warning that σ is a stand-in, and rests on nothing in the table."""


class DecodingDoubt(Doubt):
    """A warning about a file's characters, which holds however its lines are split."""


class GuessedEncoding(DecodingDoubt):
    """A warning that a code page was guessed, which may garble letters but changes no digit.

    It has remedies if the guess looks wrong.
    """


def _cached(method: _Method) -> _Method:
    """Compute a view of a column only once for the same rows."""

    @functools.wraps(method)
    def view(cells: Cells, *arguments: Any) -> Any:
        if (call := (method, *arguments)) not in cells._cache:
            cells._cache[call] = method(cells, *arguments)
        return cells._cache[call]

    return cast(_Method, view)


@dataclasses.dataclass(kw_only=True)
class Cells:
    """The rows below the header. A column is known by its position, and keeps its type."""

    name: str
    format: str = "text"
    header_row: int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    decimal: str | None = None  # as the caller gave it
    blank_is_zero: bool = False
    shows_formulas: bool = False  # of a workbook, in place of their last results
    marks: set[str] = dataclasses.field(default_factory=set)  # decimal marks met so far
    warnings: list[str] = dataclasses.field(default_factory=list)
    as_written: Callable[[int], pd.Series] | None = None  # the text behind a column that was typed
    readings: list[Options] = dataclasses.field(default_factory=list)
    """The columns to read, if the format itself names them: a dict of options for each metric."""
    item_contents: list[dict[str, Any]] | None = None  # of each row of an evaluation log, by field

    def fill(self, names: Row, frame: pd.DataFrame, head: Sequence[Row] | None = None) -> None:
        """Take the data. `head` is the text of its first rows, if it came from text."""
        self.header = [name.strip() or f"column {i}" for i, name in enumerate(names, 1)]
        is_nested = self.format == "json"  # There "eval.reward" is a reward.
        self.names = [bare(x.rpartition(".")[2] if is_nested else x) for x in self.header]
        top = frame[:SAMPLE_ROWS].to_numpy(object) if head is None else head
        self.samples = parsing.samples(top, len(names), self.decimal)
        self._head = head and [row for row in head if filled(row)]
        self._frame = frame.set_axis(range(len(names)), axis=1).reset_index(drop=True)
        self._width = len(names)
        self._cache: dict[tuple[Any, ...], Any] = {}

    def copy(self) -> Cells:
        """A copy for one reading, which may drop rows and add warnings. The data are shared."""
        other = copy.copy(self)
        other.warnings, other.marks = list(self.warnings), set(self.marks)
        return other

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def row_numbers(self) -> pd.Index:
        """[rows] as a spreadsheet shows them."""
        return self._frame.index + (self.header_row or 0) + 1

    def keep(self, wanted: NDArray[np.bool_]) -> None:
        if not wanted.all():
            self._frame, self._cache = self._frame[wanted], {}

    def skip(self, unwanted: NDArray[np.bool_]) -> None:
        """Drop rows that are no data, so that they say nothing of what a column holds either."""
        self.keep(~unwanted)
        if self._head:
            self._head = [row for row, gone in zip(self._head, unwanted, strict=False) if not gone]
        top = self._head or self._frame[:SAMPLE_ROWS].to_numpy(object)
        self.samples = parsing.samples(top, len(self.header), self.decimal)

    def row_texts(self, rows: Any, columns: Any = slice(None)) -> list[list[str]]:
        """The cells of the rows at these positions, in all columns or in some."""
        cells = self._frame.iloc[:, columns].iloc[rows].to_numpy(object)
        return [[as_text(cell, self.decimal) for cell in row] for row in cells]

    def drop_blank_rows(self) -> None:
        blank = np.ones(len(self), bool)
        for i in sorted(self._frame, key=lambda i: not self._is_typed(i)):  # The quickest first.
            blank = blank & self.are_empty(i) if blank.any() else blank
        self.keep(~blank)

    def column(self, name: str) -> int:
        """The column of this name, whatever its case and spaces. "column 3" is the third."""
        places = [f"column{i + 1}" for i in range(len(self.header))]
        spellings = (self.header, map(key, self.header), self.names, places)
        for titles, wanted in zip(spellings, [name, *[key(name)] * 3], strict=True):
            if found := [i + 1 for i, title in enumerate(titles) if title == wanted]:
                break
        else:
            self.ask_of_columns(f"there is no column {name!r}")
        if found[1:]:
            remedy = f"rename one, or ask for 'column {found[0]}'"
            self.refuse(f"columns {found[0]} and {found[1]} are both called {name!r}: {remedy}")
        return found[0] - 1

    def joined(self, name: str) -> int:
        """As `column`, but "model+prompt" adds a column whose cells join those of the two."""
        if "+" not in name or key(name) in map(key, self.header):
            return self.column(name)
        parts = [self.column(part) for part in name.split("+")]
        texts = functools.reduce(lambda a, b: a + " / " + b, map(self.texts, parts))
        return self._added(name, texts)

    def holds_lists(self, column: int) -> bool:
        """Whether its cells are lists of numbers, as JSON may have them."""
        return any(map(parsing.is_list, self.samples[column][:1]))

    def spread(self, name: str) -> list[int]:
        """As `column`, but a column of lists adds a column for each place in them."""
        if not self.holds_lists(column := self.column(name)):
            return [column]
        lists = []
        for row, cell in enumerate(self._frame[column].tolist()):
            with contextlib.suppress(ValueError):
                cell = json.loads(cell) if isinstance(cell, str) else cell
            is_list = isinstance(cell, list | tuple | np.ndarray)
            if not is_list and as_text(cell):
                self.refuse(f"{self.where(row, column)}: {quoted(as_text(cell))} is not a list")
            lists.append(cell if is_list else [])
        # It has been read, so it is no rival for another part.
        self.samples = [[] if i == column else sample for i, sample in enumerate(self.samples)]
        places = enumerate(itertools.zip_longest(*lists), 1)
        title = self.header[column]
        return [self._added(f"{title} {i}", np.fromiter(x, object)) for i, x in places]

    def _added(self, name: str, cells: NDArray[np.object_]) -> int:
        """Add a column for this reading alone."""
        self._frame, self._cache = self._frame.copy(deep=False), dict(self._cache)
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            self._frame[column := len(self.header)] = cells
        self.header, self.names = [*self.header, name], [*self.names, bare(name)]
        self.samples = self.samples + parsing.samples(cells[:SAMPLE_ROWS, None], 1, self.decimal)
        return column

    def find(self, names: Iterable[str]) -> list[int]:
        """The columns that have any of these names, in the order of the names."""
        return [i for name in map(key, names) for i, own in enumerate(self.names) if own == name]

    def titles(self, columns: Iterable[int] | None = None) -> str:
        """The names of these columns, or of all, quoted for a message."""
        names = self.header if columns is None else [self.header[i] for i in columns]
        return ", ".join(map(quoted, names[:30])) + (", ..." if len(names) > 30 else "")

    def address(self, column: int) -> str:
        """What to ask for to get this column."""
        is_clear = self.header.count(title := self.header[column]) == 1 and title[0] != "-"
        return title if is_clear else f"column {column + 1}"

    def is_numeric(self, column: int) -> bool:
        sample = self.samples[column]
        return bool(sample) and 2 * sum(map(parsing.is_number, sample)) >= len(sample)

    def is_yes_or_no(self, column: int) -> bool:
        return bool(self.samples[column]) and parsing.are_truths(self.samples[column])

    @_cached
    def texts(self, column: int) -> NDArray[np.object_]:
        """[rows] cells as typed, less the spaces around them."""
        return self._stripped(column).to_numpy(object)

    def untrimmed(self, column: int) -> list[str]:
        """[rows] cells with the spaces around them, as far as the format keeps those."""
        pairs = zip(self._written(column).tolist(), self.texts(column), strict=True)
        return [cell if isinstance(cell, str) else text for cell, text in pairs]

    @_cached
    def coded(self, column: int) -> Coded:
        """A code for each row, and the distinct texts, as `pandas.factorize` gives them."""
        cells = self._written(column)
        try:
            codes, distinct = pd.factorize(cells)
        except TypeError:  # Cells that hold lists.
            codes, distinct = pd.factorize(cells.map(as_text))
        texts = [as_text(cell, self.decimal) for cell in distinct.tolist()]
        return _merged(codes, [*texts, ""])  # An empty cell's code is -1.

    def groups(self, column: int) -> Coded:
        """As `coded`, but ignoring the kind of space and how an accent is encoded."""
        codes, distinct = self.coded(column)
        if "".join(distinct).isascii():
            return codes, distinct
        plain = [unicodedata.normalize("NFC", plain_spaces(text)) for text in distinct]
        plainest = dict(sorted(zip(plain, distinct, strict=True), key=lambda p: p[0] == p[1]))
        return _merged(codes, [plainest[text] for text in plain])

    def are_empty(self, column: int) -> NDArray[np.bool_]:
        if self._is_typed(column):
            return self._frame[column].isna().to_numpy(bool)
        return (self._stripped(column) == "").to_numpy(bool)

    def varies(self, column: int) -> bool:
        """Whether a column holds different values, judged by some 2,000 evenly spaced rows."""
        if len(set(self.samples[column])) > 1:
            return True
        return self._frame[column].iloc[:: len(self) // 2000 + 1].dropna().astype(str).nunique() > 1

    def repeated(self, column: int) -> set[str]:
        """The texts that occur more than once."""
        texts = self.texts(column)
        hashes = np.fromiter(map(hash, texts), np.int64, len(texts))  # Quicker to sort than text.
        ordered = np.sort(hashes)
        return set(texts[np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]])])

    @_cached
    def repeats(self, column: int, share: float = 0.9) -> bool:
        """Whether the distinct texts number at most this share of the rows.

        If they do, a sample of 10√rows almost surely holds a repeat, as in the birthday problem.
        So a long column of distinct names is recognised without reading all of it.
        """
        size = min(len(self), int(10 * len(self) ** 0.5))
        picked = np.random.default_rng(0).choice(len(self), size, replace=False, shuffle=False)
        all_differ = size < len(self) and self._frame[column].iloc[picked].astype(str).is_unique
        return not all_differ and len(self.groups(column)[1]) <= share * len(self)

    def duplicated(self, column: int, within: int) -> NDArray[np.bool_]:
        """[rows] whether an earlier row has the same filled cell, and is alike `within` too."""
        with contextlib.suppress(TypeError):  # Cells that hold lists.
            if self._frame[column].is_unique:
                return np.zeros(len(self), bool)
        pairs = self.coded(column)[0] + len(self) * self.groups(within)[0]
        return pd.Series(pairs).duplicated().to_numpy() & ~self.are_empty(column)

    def numbers(self, column: int, *, allow_missing: bool = False, whole: bool = False) -> Floats:
        """[rows] finite numbers, and NaN for a missing one. `whole` asks for counts."""
        values = self._numbers(column, whole)
        if self.blank_is_zero:
            values = np.where(self.are_empty(column), 0.0, values)
        if not allow_missing and (missing := np.isnan(values)).any():
            text = self.texts(column)[row := int(missing.argmax())]
            problem = f"{quoted(text)} is not a number" if text else "the cell is empty"
            as_zero = [{"blank_is_zero": True}] * (whole and not text)
            self.ask(f"{self.where(row, column)}: {problem}", *as_zero, {"allow_missing": True})
        return values

    def require(self, column: int, holds: NDArray[np.bool_], problem: str) -> None:
        """Fail at the first row where `holds` is false, quoting its cell before the problem."""
        if not holds.all():
            row = int(holds.argmin())
            self.refuse(f"{self.where(row, column)}: {quoted(self.texts(column)[row])} {problem}")

    def where(self, row: Any, column: int) -> str:
        return f"row {self.row_numbers[row]:,}, column {self.titles([column])}"

    def warn_of(
        self,
        rows: NDArray[np.bool_],
        column: int,
        what: str,
        kind: type[Doubt] = Doubt,
        remedy: Options | None = None,
    ) -> None:
        """If any of the `rows` is marked, warn: "3 `what`, first row 7, column 'n'"."""
        if count := rows.sum():
            problem = f"{count:,} {what}, first {self.where(rows.argmax(), column)}"
            self.warnings.append(kind(problem, *filter(None, [remedy])))

    def name_rivals(self, part: str, chosen: int, rivals: Iterable[int]) -> None:
        """Warn that other columns could play the part of the `chosen` one."""
        self.offer_readings(part, [chosen], [{part: self.address(i)} for i in rivals])

    def offer_readings(self, part: str, chosen: list[int], remedies: list[Options]) -> None:
        """Warn that `part` was read from the `chosen` columns, if any `remedies` read others."""
        if remedies:
            problem = f"{part} was read from {self.titles(chosen)}, but another column may be meant"
            self.warnings.append(Rivals(problem, *remedies))

    def refuse(self, problem: str) -> NoReturn:
        """Raise a ValueError that names the table."""
        raise Unclear(problem, (), self.name) from None

    def ask(self, problem: str, *remedies: Options) -> NoReturn:
        """Refuse, and name the options that would settle the `problem`."""
        raise Unclear(problem, remedies, self.name)

    def ask_of_columns(self, problem: str, *remedies: Options) -> NoReturn:
        """As `ask`, and list every column with what it holds, as the remedies are only guesses."""
        raise Unclear(
            problem, remedies, self.name, [overview(self.header, self.samples, len(self))]
        )

    def ask_which(self, part: str, columns: Sequence[int]) -> NoReturn:
        problem = f"{part} could be any of the columns {self.titles(columns)}"
        self.ask_of_columns(problem, *({part: self.address(i)} for i in columns))

    def check_legible(self, labels: Iterable[str]) -> None:
        """Refuse labels that a guessed code page seems to have garbled."""
        for doubt in self.warnings:
            if (
                isinstance(doubt, GuessedEncoding)
                and doubt.remedies
                and not "".join(labels).isascii()
            ):
                self.ask(doubt.problem, *doubt.remedies)

    def _is_typed(self, column: int) -> bool:
        return self._frame[column].dtype.kind in "iufb"

    @_cached
    def _written(self, column: int) -> pd.Series:
        """A column as the file has it: "007" where the parser made the number 7."""
        cells = self._frame[column]
        is_added = column >= self._width
        if self.as_written and not is_added and pd.api.types.infer_dtype(cells) != "string":
            written = self.as_written(column)
            return written if len(written) == len(cells) else written.iloc[cells.index]
        return cells

    @_cached
    def _stripped(self, column: int) -> pd.Series:
        if isinstance((cells := self._written(column)).dtype, pd.StringDtype):
            return cells.str.strip().fillna("")
        codes, distinct = self.coded(column)
        return pd.Series(distinct[codes], dtype=object)

    @_cached
    def _numbers(self, column: int, whole: bool) -> Floats:
        values, cells = None, self._frame[column]
        if pd.api.types.infer_dtype(cells) in _NUMERIC_TYPES:
            with contextlib.suppress(OverflowError):
                values = cells.to_numpy(np.float64, na_value=np.nan)
        # A count with a fraction is read as text, since 1.200 may be 1,200.
        is_doubtful = whole and cells.dtype.kind == "f"
        if values is None or (is_doubtful and (values > np.floor(values)).any()):
            values = self._parsed(column, whole)
        else:
            self.marks.update(set(parsing.MARKS) & set("".join(self.samples[column])))
        self.require(column, ~np.isinf(values), "is too large: correct it or leave it empty")
        if whole:
            has_fraction = cells.dtype.kind != "i" and values > np.floor(values)
            self.require(column, ~((values < 0) | has_fraction), _NO_COUNT)
        return values

    def _parsed(self, column: int, whole: bool) -> Floats:
        codes, distinct = self.coded(column)
        texts, missing = parsing.standardised(distinct.tolist(), self.samples)
        values = parsing.parse(texts, self._mark(column, texts, whole))
        if (percent := np.array(["%" in text for text in texts], bool)).any():
            self.require(column, (percent | (values == 0))[codes], "has no % sign, unlike others")
            self.require(column, ~(percent & whole)[codes], _NO_COUNT)
        return np.where(missing, np.nan, values)[codes]

    def _mark(self, column: int, texts: list[str], whole: bool) -> str:
        """The decimal mark under which all of a column's distinct texts are numbers."""
        codes, distinct = self.coded(column)
        allowed = (self.decimal,) if self.decimal else parsing.MARKS
        fit = {mark: parsing.count_fitting(texts, mark) for mark in allowed}
        mark = max(fit, key=lambda mark: fit[mark])
        if fit[mark] < len(texts):
            detail = f" with the decimal mark {mark!r}" * parsing.is_number(texts[fit[mark]])
            # Dropping a reading for being too high would bias its arm.
            advice = "correct it, or leave it empty if it is missing; if off scale, give the limit"
            problem = f"is not a number{detail}: {advice}"
            self.require(column, codes != fit[mark], problem)
        marked = next((i for i, text in enumerate(texts) if "." in text or "," in text), None)
        if marked is None:
            return mark
        if fit.get(".") == fit.get(",") and (self.format == "text" or "," in texts[marked]):
            mark = parsing.resolve_mark(texts, self.samples, self.delimiter, whole)
        if not mark:
            cell = f"{self.where((codes == marked).argmax(), column)}: {distinct[marked]!r}"
            problem = f"{cell} may hold a decimal mark or a thousands separator"
            self.ask(problem, {"decimal": "."}, {"decimal": ","})
        self.marks.add(mark)
        return mark


def _merged(codes: NDArray[np.intp], texts: list[str]) -> Coded:
    """Give equal texts one code, and drop unused texts. `codes` count up in order of appearance."""
    same, distinct = pd.factorize(np.array(texts, object))
    if len(distinct) == len(texts) and codes.min(initial=0) >= 0:
        return codes, distinct[: codes.max(initial=-1) + 1]
    codes, used = pd.factorize(same[codes])
    return codes, distinct[used]
