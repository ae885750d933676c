"""Labels alone, from a plain list or from any table."""

import contextlib
import re
from typing import Any

from jaxbandit import _checks
from jaxbandit.tables import _kinds, _rows
from jaxbandit.tables.cells import Cells, DecodingDoubt
from jaxbandit.tables.names import LABELS
from jaxbandit.tables.opening import FORM_OPTIONS, read_cells, read_text
from jaxbandit.tables.reading import read_table
from jaxbandit.tables.suggestions import with_tried_remedies


def read_labels(
    source: Any, label: str | None = None, *, workaround: str = "", **form: Any
) -> tuple[list[str], dict]:
    """The labels, and an account with the "name", "columns" and "warnings" of the reading.

    `workaround` is as in `with_tried_remedies`.
    """
    return with_tried_remedies(
        lambda options: _read(source, **options),
        {"label": label} | form,
        lambda read: read[1]["warnings"],
        workaround=workaround,
    )


def _read(
    source: Any, label: str | None, arm_per: str | None = None, **form: Any
) -> tuple[list[str], dict]:
    if unknown := form.keys() - set(FORM_OPTIONS):
        raise ValueError(f"{min(unknown)} does not apply to a list of labels")
    if arm_per is not None:
        _checks.choice("arm_per", arm_per, ("row", "label"))
    cells = read_cells(source, expected=LABELS if label is None else [label], **form)
    columns = range(len(cells.header))
    named = [cells.column(label)] if label else cells.find(LABELS)
    account = {"name": cells.name, "columns": {}, "warnings": cells.warnings}
    if (
        cells.format == "text"
        and not (label or form.keys() & {"delimiter", "skip_rows"})
        and _is_list(cells, named)
    ):
        lines = read_text(source, cells.encoding).split("\n")[form.get("header_row", 0) :]
        account["warnings"] = [x for x in cells.warnings if isinstance(x, DecodingDoubt)]
        labels = [_unquoted(line.strip()) for line in lines if line.strip(' \t\r"')]
        cells.check_legible(labels)
        if not arm_per:
            _check_few_repeats(cells, labels)
        return [*dict.fromkeys(labels)] if arm_per == "label" else labels, account
    if len(columns) > 1:
        with contextlib.suppress(ValueError):  # Pilot data may hold totals, or many rows to an arm.
            table = read_table(source, label=label, arm_per=arm_per, **form)
            if "label" in table.account["columns"] and table.arms.n < len(cells):
                return list(table.arms.labels), table.account
        named = named or [i for i in columns if _kinds.has_arm_name(cells, i)]
        if not named:
            cells.ask_which("label", columns)
    elif not named and cells.format == "xlsx":
        form.setdefault("header_row", 0)
        cells = read_cells(source, **form)
    if not len(cells):
        cells.refuse("the table has a header but no rows")
    labels = list(_rows.name_arms(cells, column := (named or [0])[0], arm_per == "label")[1])
    if not arm_per:
        _check_few_repeats(cells, labels)
    if not (arm_per or label):
        _check_no_log(cells, column)
    if len(columns) == 1 and (merged := [text[:40] for text in labels if "\n" in text]):
        cells.warnings.append(f"the label {merged[0]!r} spans lines; if not, remove its quote")
    return labels, account | {"columns": {"label": [cells.header[column]]}}


def _check_few_repeats(cells: Cells, labels: list[str]) -> None:
    """Ask before making several arms of most labels, as every row of a log would."""
    if 2 * (distinct := len(set(labels))) <= len(labels):
        problem = f"its {len(labels):,} rows have only {distinct:,} different label(s)"
        cells.ask(f"{problem}, so it may be a log", {"arm_per": "label"}, {"arm_per": "row"})


def _check_no_log(cells: Cells, label: int) -> None:
    """Ask if the labels may only name a log's rows, while another column names its arms."""
    if _kinds.has_arm_name(cells, label) and not _kinds.is_bookkeeping(cells, label):
        return
    others = [i for i in range(len(cells.header)) if i != label and cells.varies(i)]
    others = [i for i in others if _kinds.has_arm_name(cells, i) or _kinds.is_text(cells, i)]
    if groupings := [i for i in others if cells.repeats(i, 0.5)]:
        cells.ask_of_columns(
            f"column {cells.titles([label])} would make {len(cells):,} arms, but it may be a log",
            *({"label": cells.address(i), "arm_per": "label"} for i in groupings),
            {"label": cells.address(label)},
        )


def _is_list(cells: Cells, named: list[int]) -> bool:
    """Whether each line is a label. Prose has spaces and commas too, but no column of numbers."""
    has_numbers = any(map(cells.is_numeric, range(len(cells.header))))
    if cells.delimiter == " ":
        return not (named and has_numbers) or bool(cells.repeated(named[0]))
    return not named and (not cells.header[1:] or (cells.name.endswith(".txt") and not has_numbers))


def _unquoted(line: str) -> str:
    """A line without the quotes that a spreadsheet puts around a cell."""
    is_quoted = re.fullmatch(r'"(?:[^"]|"")*"', line)
    return line[1:-1].replace('""', '"').strip() if is_quoted else line
