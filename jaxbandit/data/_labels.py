"""Which column names the arms. A guess is checked against what the column holds."""

import re

from jaxbandit.data._cells import Cells
from jaxbandit.data._header import LABEL_NAMES, bare, key

_LIKELY = re.compile(
    rf"({'|'.join(map(key, LABEL_NAMES))}|(test|ab)?group|bucket|condition|version|model|prompt"
    r"|agent|ad|creative|headline|idea|product|drug|candidate|action|policy)_?(id|name)?"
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
STATE_NAMES = ("state", "status")


def is_batch(cells: Cells, column: int) -> bool:
    """Whether a column says when something was measured."""
    return bool(_BATCH.fullmatch(bare(cells.header[column]))) or _is_dated(cells, column)


def is_likely(cells: Cells, column: int) -> bool:
    """Whether a column's name is one that arms often go by."""
    title = bare(cells.header[column])
    return title != "id" and bool(_LIKELY.fullmatch(title))


def is_bookkeeping(cells: Cells, column: int) -> bool:
    """Whether a column says who or what was measured when, and so is neither arm nor reward."""
    title, sample = bare(cells.header[column]), cells.samples[column]
    counts_rows = any(sample == [str(i + start) for i in range(len(sample))] for start in (0, 1))
    is_named = _SUBJECT.fullmatch(title) or title in STATE_NAMES
    return bool(is_named) or is_batch(cells, column) or (counts_rows and len(sample) > 2)


def guess(cells: Cells, free: list[int]) -> list[int]:
    """Among the `free` columns: one with an obvious name, or else text, or else IDs."""
    if named := [i for i in cells.find(LABEL_NAMES) if i in free]:
        return [cells.column(cells.header[named[0]])]
    free = [i for i in free if cells.samples[i] and len(cells.header) > 1]
    text = [i for i in free if not cells.is_numeric(i)]
    ids = [i for i in free if _is_ids(cells, i) and (i == 0 or is_likely(cells, i))]

    def is_poor(i: int) -> bool:
        if _is_dated(cells, i) or (i in text and cells.is_yes_or_no(i)):
            return True
        return (is_batch(cells, i) or i in cells.find(STATE_NAMES)) and _repeats(cells, i, 1)

    return sorted(text + ids, key=is_poor)[:1]


def of_observations(cells: Cells, free: list[int]) -> list[int]:
    """As `guess`, for rows that are observations: here labels must repeat."""
    first = guess(cells, free)
    for i in cells.find(LABEL_NAMES[:-1]):
        if i in free and (i in cells.find(["label", "arm"]) or _repeats(cells, i, 0.9)):
            return [cells.column(cells.header[i])]
    usable = [
        i
        for i in free
        if (_is_ids(cells, i) or not cells.is_numeric(i))
        and (is_likely(cells, i) or not is_bookkeeping(cells, i))
        and _repeats(cells, i, 0.9)
        and len(cells.coded(i)[1]) > 1
    ]
    texts = [i for i in usable if not cells.is_numeric(i) and not cells.is_yes_or_no(i)]
    best = [i for i in usable if is_likely(cells, i)] or texts or usable
    if first and first[0] in best:
        if rivals := [i for i in best if i not in first]:
            cells.warnings.append(
                f"rows were grouped by column {cells.titles(first)}; "
                f"give label if the arms are in {cells.titles(rivals)}"
            )
        return first
    if best:
        rivals = [i for i in first if i in usable or is_likely(cells, i)] + best
        return best if len(rivals) == 1 else cells.ask_which("label", rivals)
    if not first:
        cells.refuse(f"name the column of labels; the columns are {cells.titles()}")
    if not is_likely(cells, first[0]) and not _repeats(cells, first[0], 0.9):
        problem = f"column {cells.titles(first)} hardly repeats, so it cannot label observations"
        if is_bookkeeping(cells, first[0]):
            cells.ask(f"{problem}, unless each row is an arm", {"label": cells.address(first[0])})
        cells.warnings.append(f"{problem} unless each row is an arm; give label to confirm")
    return first


def _repeats(cells: Cells, column: int, share: float) -> bool:
    """Whether the distinct texts of a column are fewer than this share of the rows."""
    return len(cells.groups(column)[1]) < share * len(cells)


def _is_dated(cells: Cells, column: int) -> bool:
    return 2 * sum(bool(_DATE.fullmatch(text)) for text in cells.samples[column]) > len(
        cells.samples[column]
    )


def _is_ids(cells: Cells, column: int) -> bool:
    return bool(cells.samples[column]) and all(map(str.isdigit, cells.samples[column]))
