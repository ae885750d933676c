"""Labels alone, from a plain list or from any table."""

import contextlib
import re
from typing import Any

from jaxbandit.data import _labels, _rows
from jaxbandit.data._formats import read_cells, read_text
from jaxbandit.data._header import LABEL_NAMES
from jaxbandit.data.tables import read_table


def read_labels(
    source: Any, label: str | None = None, **form: Any
) -> tuple[list[str], dict[str, Any]]:
    """The labels, and an account with the "name", "columns" and "warnings" of the reading."""
    cells = read_cells(source, expected=LABEL_NAMES if label is None else [label], **form)
    columns = range(len(cells.header))
    named = [cells.column(label)] if label else cells.find(LABEL_NAMES)
    named = named or [i for i in columns if _labels.is_likely(cells, i)]
    account = {"name": cells.name, "columns": {}, "warnings": cells.warnings}
    if cells.format == "text" and not (label or form.get("delimiter")):
        # Prose has spaces and commas too: only numbers beside distinct names make it a table.
        has_numbers = any(map(cells.is_numeric, columns))
        if cells.delimiter == " ":
            named = (
                named
                if has_numbers and named and len(cells.coded(named[0])[1]) == len(cells)
                else []
            )
        is_prose = cells.delimiter == " " or (cells.name.endswith(".txt") and not has_numbers)
        if not named and (len(columns) == 1 or is_prose):
            lines = read_text(source, cells.encoding).split("\n")[form.get("header_row") or 0 :]
            account["warnings"] = [x for x in cells.warnings if "encoding" in x or "NUL" in x]
            return [_unquoted(line.strip()) for line in lines if line.strip(' \t"')], account
    if not named and cells.format == "xlsx" and len(columns) == 1:
        cells = read_cells(source, **{"header_row": 0} | form)
    with contextlib.suppress(ValueError):  # Pilot data may hold totals, or many rows to an arm.
        table = read_table(source, label=label, **form) if len(columns) > 1 else None
        if table and "label" in table.account["columns"] and table.arms.n < len(cells):
            return list(table.arms.labels), table.account
    if not named and len(columns) > 1:
        cells.ask_which("label", columns)
    if not len(cells):
        cells.refuse("the table has a header but no rows")
    column = named[0] if named else 0
    labels = list(_rows.name_arms(cells, column, pooled=False)[1])
    if len(columns) == 1 and (merged := [text for text in labels if "\n" in text]):
        cells.warnings.append(
            f"the label {merged[0][:40]!r} spans lines: is its quote a stray one?"
        )
    return labels, account | {"columns": {"label": [cells.header[column]]}}


def _unquoted(line: str) -> str:
    is_quoted = re.fullmatch(r'"(?:[^"]|"")*"', line)
    return line[1:-1].replace('""', '"').strip() if is_quoted else line
