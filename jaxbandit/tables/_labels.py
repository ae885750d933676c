"""Which column names the arms. A guess is checked against what the column holds."""

import re
from collections.abc import Iterable

from jaxbandit.tables._header import SAMPLE_ROWS
from jaxbandit.tables.cells import Cells
from jaxbandit.tables.names import LABELS, key

_LIKELY = re.compile(
    rf"({'|'.join(map(key, LABELS))}|(test|ab)?group|bucket|condition|version|model|prompt"
    r"|agent|ad|creative|headline|idea|product|drug|candidate|action|policy)(id|name)?"
)
_BATCH = re.compile(
    r"(date(time)?|time(stamp)?|(week)?day|week|month|quarter|year|hour|period|batch|plate|wave"
    r"|round)(id|no|number)?"
)
_SUBJECT = re.compile(
    r"(user|visitor|customer|session|request|event|row|ticket|seed|email)(id)?|[ug]uid"
)
_REMARK = re.compile(r"status|(note|comment|remark|link|url)s?")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d\.\d\d\.\d\d"
    r"|\d\d?:\d\d|(\d\d?[- ][A-Z][a-z]{2}[- ]|[A-Z][a-z]{2} \d\d?, )\d{4})([ T].{2,30})?"
    r"|.{0,30}\d:\d\d:\d\d.{0,30}"
)


def is_batch(cells: Cells, column: int) -> bool:
    """Whether a column says when something was measured."""
    dates = [bool(_DATE.fullmatch(text)) for text in cells.samples[column]]
    return bool(_BATCH.fullmatch(cells.names[column])) or 2 * sum(dates) > len(dates)


def is_likely(cells: Cells, column: int) -> bool:
    """Whether a column's name is one that arms often go by."""
    return cells.names[column] != "id" and bool(_LIKELY.fullmatch(cells.names[column]))


def is_bookkeeping(cells: Cells, column: int) -> bool:
    """Whether a column numbers the rows, or says who was measured or when."""
    sample, is_named = cells.samples[column], _SUBJECT.fullmatch(cells.names[column])
    counts_up = any(sample == [str(i + first) for i in range(len(sample))] for first in (0, 1))
    return (
        bool(is_named) or is_batch(cells, column) or (counts_up and not column and len(sample) > 2)
    )


def guess(cells: Cells, free: list[int]) -> list[int]:
    """Of the `free` columns, one with an obvious name, or else text, or else IDs."""
    names, named = _names(cells, free), cells.find(LABELS)
    likely = [i for i in names if is_likely(cells, i)]
    has_batches = any(is_batch(cells, i) for i in names)

    def unfitness(i: int) -> tuple[bool, ...]:
        is_context = is_batch(cells, i) or cells.is_yes_or_no(i) or cells.names[i] == "state"
        is_context = is_context and i not in likely
        return (
            _is_remark(cells, i),
            is_context and (":" in cells.samples[i][0] or bool(likely) or cells.repeats(i)),
            cells.is_numeric(i),
            not has_batches and cells.repeats(i, 0.5) and i not in likely,
        )

    if names and names[0] in named:  # An ID yields to a column whose rows come in batches.
        is_serial = names[0] not in likely and has_batches and not cells.repeats(names[0])
        batched = [i for i in likely if is_serial and cells.repeats(i, 0.5)]
        return batched[:1] or [cells.column(cells.header[names[0]])]
    names = [i for i in names if i in (0, *likely) or not cells.is_numeric(i)]
    return [min(names, key=unfitness)] if names[1:] else names


def of_observations(cells: Cells, free: list[int]) -> list[int]:
    """As `guess`, for rows that are observations: here labels must repeat."""

    def usable(columns: Iterable[int]) -> list[int]:
        apt = [i for i in columns if not (is_bookkeeping(cells, i) or _is_remark(cells, i))]
        return [i for i in apt if cells.repeats(i) and len(cells.coded(i)[1]) > 1]

    names, named = _names(cells, free), cells.find(LABELS)
    for i in names:
        if i in named and is_likely(cells, i) and cells.repeats(i):
            return [cells.column(cells.header[i])]
    if not (first := names[:1]):
        cells.refuse(f"name the column of labels; the columns are {cells.titles()}")
    texts = [i for i in names if i in named or not (cells.is_numeric(i) or cells.is_yes_or_no(i))]
    best = usable(i for i in names if is_likely(cells, i)) or usable(texts)
    best = best or ([] if is_likely(cells, first[0]) else usable(names))
    is_plausible = is_likely(cells, first[0]) or bool(usable(first))
    if best and first[0] not in best and len(rivals := first * is_plausible + best) > 1:
        cells.ask_which("label", rivals)
    label, *rivals = best or first
    title = cells.titles([label])
    if first[0] != label and not is_likely(cells, label) and cells.repeats(first[0], 0.5):
        rivals += first * is_batch(cells, first[0])  # Days may be the arms.
    if rivals:
        advice = f"give label if the arms are in {cells.titles(rivals)}"
        cells.warnings.append(f"rows were grouped by column {title}; {advice}")
    if not (best or is_plausible or cells.repeats(label)):
        problem = f"column {title} hardly repeats, so it labels no arms unless each row is one"
        if is_bookkeeping(cells, label) or cells.names[label] == "id":
            cells.ask(problem, {"label": cells.address(label)})
        cells.warnings.append(f"{problem}; give label to confirm")
    return [label]


def tells_rows_apart(cells: Cells, column: int) -> bool:
    """Whether a column gives each row a name of its own, as a guide does within a gene."""
    is_text = bool(cells.samples[column]) and not cells.is_numeric(column)
    is_name = is_text and not (is_bookkeeping(cells, column) or _is_remark(cells, column))
    return is_name and not cells.repeats(column)


def _names(cells: Cells, free: list[int]) -> list[int]:
    """The columns that could name something: by their names, then text, then whole numbers."""
    named = [i for i in cells.find(LABELS) if i in free]
    filled = [i for i in free if cells.samples[i] and cells.header[1:] and i not in named]
    ids = [i for i in filled if all(map(str.isdigit, cells.samples[i]))]
    return named + [i for i in filled if not cells.is_numeric(i)] + ids


def _is_remark(cells: Cells, column: int) -> bool:
    """By its name, or as it is often left empty."""
    gaps = (shown := min(len(cells), SAMPLE_ROWS)) - len(cells.samples[column])
    is_sparse = gaps > max(1, shown / 5) and not is_likely(cells, column)
    return is_sparse or bool(_REMARK.fullmatch(cells.names[column]))
