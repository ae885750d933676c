"""Which column names the arms. A guess is checked against what the column holds."""

import re
from collections.abc import Iterable

from jaxbandit.data._cells import Cells
from jaxbandit.data._header import LABEL_NAMES, SAMPLE_ROWS, key

_LIKELY = re.compile(
    rf"({'|'.join(map(key, LABEL_NAMES))}|(test|ab)?group|bucket|condition|version|model|prompt"
    r"|agent|ad|creative|headline|idea|product|drug|candidate|action|policy)(id|name)?"
)
_BATCH = re.compile(
    r"(date(time)?|time(stamp)?|(week)?day|week|month|quarter|year|hour|period|batch|plate|wave"
    r"|round)(id|no|number)?"
)
_SUBJECT = re.compile(r"(user|visitor|customer|session|request|event|row|ticket|seed)(id)?")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d?:\d\d(:\d\d)?"
    r"|(\d\d?[- ][A-Z][a-z]{2}[- ]|[A-Z][a-z]{2} \d\d?, )\d{4})([ T].{2,30})?"
)


def is_batch(cells: Cells, column: int) -> bool:
    """Whether a column says when something was measured."""
    return bool(_BATCH.fullmatch(cells.names[column])) or _is_dated(cells, column)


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

    def unfitness(i: int) -> int:
        sample = cells.samples[i]
        has_gaps = len(sample) < min(len(cells), SAMPLE_ROWS) and cells.are_empty(i).any()
        if _is_remark(cells, i) or (has_gaps and _repeats(cells, i, 1)):
            return 2
        is_context = is_batch(cells, i) or cells.is_yes_or_no(i) or cells.names[i] == "state"
        return is_context and (":" in sample[0] or bool(likely) or _repeats(cells, i, 1))

    if named := [i for i in cells.find(LABEL_NAMES) if i in free]:
        return [cells.column(cells.header[named[0]])]
    likely = [i for i in _names(cells, free) if is_likely(cells, i)]
    names = [i for i in _names(cells, free) if i in (0, *likely) or not cells.is_numeric(i)]
    return [min(names, key=unfitness)] if names[1:] else names


def of_observations(cells: Cells, free: list[int]) -> list[int]:
    """As `guess`, for rows that are observations: here labels must repeat."""

    def usable(columns: Iterable[int]) -> list[int]:
        apt = [i for i in columns if not (is_bookkeeping(cells, i) or _is_remark(cells, i))]
        return [i for i in apt if _repeats(cells, i, 0.9) and len(cells.coded(i)[1]) > 1]

    named, names = [i for i in cells.find(LABEL_NAMES) if i in free], _names(cells, free)
    for i in named:
        if cells.names[i] in ("label", "arm") or (is_likely(cells, i) and _repeats(cells, i, 0.9)):
            return [cells.column(cells.header[i])]
    if not (first := (named or names)[:1]):
        cells.refuse(f"name the column of labels; the columns are {cells.titles()}")
    texts = [i for i in names if i in named or not (cells.is_numeric(i) or cells.is_yes_or_no(i))]
    best = usable(i for i in names if is_likely(cells, i)) or usable(texts) or usable(names)
    title, is_plausible = cells.titles(first), is_likely(cells, first[0]) or bool(usable(first))
    if best and first[0] not in best:
        rivals = first * is_plausible + best
        return cells.ask_which("label", rivals) if rivals[1:] else best
    if rivals := [i for i in best if i not in first]:
        advice = f"give label if the arms are in {cells.titles(rivals)}"
        cells.warnings.append(f"rows were grouped by column {title}; {advice}")
    if not is_plausible and not _repeats(cells, first[0], 0.9):
        problem = f"column {title} hardly repeats, so it labels no arms unless each row is one"
        if is_bookkeeping(cells, first[0]) or cells.names[first[0]] in ("id", "uuid"):
            cells.ask(problem, {"label": cells.address(first[0])})
        cells.warnings.append(f"{problem}; give label to confirm")
    return first


def _names(cells: Cells, free: list[int]) -> list[int]:
    """The columns that could name something: those of text, and then those of whole numbers."""
    filled = [i for i in free if cells.samples[i] and len(cells.header) > 1]
    ids = [i for i in filled if all(map(str.isdigit, cells.samples[i]))]
    return [i for i in filled if not cells.is_numeric(i)] + ids


def _repeats(cells: Cells, column: int, share: float) -> bool:
    """Whether the distinct texts of a column are fewer than this share of the rows."""
    return len(cells.groups(column)[1]) < share * len(cells)


def _is_remark(cells: Cells, column: int) -> bool:
    return bool(re.fullmatch(r"status|(note|comment|remark|link|url)s?", cells.names[column]))


def _is_dated(cells: Cells, column: int) -> bool:
    sample = cells.samples[column]
    return 2 * sum(bool(_DATE.fullmatch(text)) for text in sample) > len(sample)
