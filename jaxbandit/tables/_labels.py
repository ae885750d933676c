"""Which column names the arms, and which others could be meant in its place."""

from collections.abc import Iterable

from jaxbandit.tables._kinds import (
    has_arm_name,
    has_few_levels,
    is_batch,
    is_bookkeeping,
    is_circumstance,
    is_identifier,
    is_remark,
    is_whole,
    mixes_numbers_and_names,
    numbers_repeats,
)
from jaxbandit.tables.cells import Cells
from jaxbandit.tables.names import LABELS, PLAIN_LABELS
from jaxbandit.tables.suggestions import Doubt


def of_summaries(cells: Cells, free: list[int]) -> list[int]:
    """The label of a table whose rows sum up arms, in a list that is empty if there is none.

    Of the `free` columns, it is one with an obvious name, or else text, or else whole numbers.
    """
    candidates = _candidates(cells, free)
    usual = [i for i in candidates if has_arm_name(cells, i)]
    has_batches = any(is_batch(cells, i) for i in candidates)

    def drawbacks(i: int) -> tuple[bool, ...]:
        """What counts against a column, the worst first."""
        is_context = is_batch(cells, i) or cells.is_yes_or_no(i) or cells.names[i] == "state"
        is_context = is_context and i not in usual
        groups_rows = not has_batches and cells.repeats(i, 0.5)
        return (
            is_remark(cells, i),
            is_context and (":" in cells.samples[i][0] or bool(usual) or cells.repeats(i)),
            cells.is_numeric(i),
            groups_rows and i not in usual,
            not (i == candidates[0] and tells_rows_apart(cells, i)),
            groups_rows or i not in usual or not cells.varies(i),
        )

    if candidates and (first := candidates[0]) in cells.find(LABELS):
        # In a table of daily counts, an "id" numbers the rows, and the arms are what repeats.
        numbers_rows = first not in usual and has_batches and not cells.repeats(first)
        batched = [i for i in usual if numbers_rows and cells.repeats(i, 0.5)]
        return batched[:1] or [cells.column(cells.header[first])]
    candidates = [i for i in candidates if i in (0, *usual) or not cells.is_numeric(i)]
    return [min(candidates, key=drawbacks)] if candidates[1:] else candidates


def of_observations(cells: Cells, free: list[int]) -> list[int]:
    """As `of_summaries`, for a table whose rows are single observations, so that labels repeat."""

    def groupings(columns: Iterable[int]) -> list[int]:
        apt = [i for i in columns if not (is_bookkeeping(cells, i) or is_remark(cells, i))]
        return [i for i in apt if cells.repeats(i) and cells.varies(i)]

    candidates, obvious = _candidates(cells, free), cells.find(LABELS)
    for i in candidates:
        if i in obvious and has_arm_name(cells, i) and cells.repeats(i):
            return [cells.column(cells.header[i])]
    if not candidates:
        cells.ask_of_columns(
            "no column seems to hold labels", *({"label": cells.address(i)} for i in free)
        )
    first = candidates[0]
    texts = [
        i for i in candidates if i in obvious or not (cells.is_numeric(i) or cells.is_yes_or_no(i))
    ]
    best = groupings(i for i in candidates if has_arm_name(cells, i)) or groupings(texts)
    best = best or ([] if has_arm_name(cells, first) else groupings(candidates))
    is_first_apt = has_arm_name(cells, first) or bool(groupings([first]))
    if best and first not in best and len(choices := [first] * is_first_apt + best) > 1:
        cells.ask_which("label", list(dict.fromkeys(choices + groupings(texts))))
    label = best[0] if best else first
    if not (best or is_first_apt or cells.repeats(label)):
        title, remedy = cells.titles([label]), {"label": cells.address(label)}
        problem = f"column {title} hardly repeats, so it labels no arms unless each row is one"
        if is_bookkeeping(cells, label) or cells.names[label] == "id":
            cells.ask_of_columns(problem, remedy)
        cells.warnings.append(Doubt(problem, remedy))
    return [label]


def rivals(cells: Cells, label: int, free: list[int], are_observations: bool) -> list[int]:
    """The `free` columns that could be meant in place of the `label` that was chosen."""
    is_named = has_arm_name(cells, label) and cells.varies(label)
    is_plain = is_named and label in cells.find(PLAIN_LABELS)

    def could_be_label(i: int) -> bool:
        if is_remark(cells, i) or not cells.varies(i):
            return False
        if has_arm_name(cells, i):
            if is_named and is_identifier(cells, i) and cells.repeats(i) == cells.repeats(label):
                return False  # such as "target_id" beside "caption"
            return cells.repeats(i) or not are_observations
        if is_plain or (is_named and (is_identifier(cells, i) or numbers_repeats(cells, i))):
            return False
        if is_circumstance(cells, i) and not numbers_repeats(
            cells, i
        ):  # Days may be the arms, if they lead the table.
            if i > 0 or is_named or not is_batch(cells, i):
                return False
            return cells.repeats(i, 0.5) if are_observations else not cells.repeats(i)
        if are_observations:
            return cells.repeats(i)
        if cells.is_numeric(i) or cells.is_yes_or_no(i):
            is_key = i == 0 or is_identifier(cells, i)
            return is_key and not is_named and not cells.repeats(i)
        return not is_named or cells.repeats(label) or not cells.repeats(i)

    candidates = _candidates(cells, free)
    if are_observations:
        candidates += [i for i in free if i not in candidates and has_few_levels(cells, i)]
    return [i for i in candidates if i != label and could_be_label(i)]


def tells_rows_apart(cells: Cells, column: int) -> bool:
    """Whether a column gives each row a name of its own, as a guide does within a gene."""
    is_text = bool(cells.samples[column]) and not cells.is_numeric(column)
    is_name = is_text and not (is_bookkeeping(cells, column) or is_remark(cells, column))
    return is_name and not cells.repeats(column)


def _candidates(cells: Cells, free: list[int]) -> list[int]:
    """The columns that could name something: by their names, then text, then whole numbers."""
    named = [i for i in cells.find(LABELS) if i in free]
    filled = [i for i in free if cells.samples[i] and cells.header[1:] and i not in named]
    texts = [i for i in filled if not cells.is_numeric(i) or mixes_numbers_and_names(cells, i)]
    return named + texts + [i for i in filled if is_whole(cells, i)]
