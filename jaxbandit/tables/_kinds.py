"""What kind of thing a column holds, judged by its name and its first cells."""

import re
from collections.abc import Iterable

from jaxbandit.tables import names, parsing
from jaxbandit.tables._header import SAMPLE_ROWS
from jaxbandit.tables.cells import Cells
from jaxbandit.tables.names import key


def named(choices: Iterable[str], suffixes: str = "id|name|index|idx|no|number") -> re.Pattern[str]:
    """A pattern for the keys of these names, alone or with a suffix: "model" or "model_id"."""
    return re.compile(rf"({'|'.join(map(key, choices))})({suffixes})?")


_ARM_NAME = named(names.LABELS + names.OTHER_LABELS, "id|name")
_BATCH_NAME = named(names.BATCHES, "id|no|number")
_SUBJECT_NAME = named(names.SUBJECTS, "id")
_REPEAT_NAME = named(names.REPEATS)
_REMARK_NAME = named(names.REMARKS, "s")
_COUNT = re.compile(r"\d+|[1-9]\d{0,2}([,. ']\d{3})+")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d\.\d\d\.\d\d"
    r"|\d\d?:\d\d|(\d\d?[- ][A-Z][a-z]{2}[- ]|[A-Z][a-z]{2} \d\d?, )\d{4})([ T].{2,30})?"
    r"|.{0,30}\d:\d\d:\d\d.{0,30}"
)


def has_arm_name(cells: Cells, column: int) -> bool:
    """Whether a column's name is one that arms often go by. A bare "id" is too vague."""
    return cells.names[column] != "id" and bool(_ARM_NAME.fullmatch(cells.names[column]))


def has_score_name(cells: Cells, column: int) -> bool:
    """Whether a column is called "reward", "val_loss" or the like."""
    results = (*names.MEANS, *names.ANSWERS.all, *names.SUCCESSES.all, *names.SCORES)
    return column in cells.find(results) or bool(names.METRIC.fullmatch(cells.names[column]))


def is_batch(cells: Cells, column: int) -> bool:
    """Whether a column says when something was measured, or on which plate."""
    dates = [bool(_DATE.fullmatch(text)) for text in cells.samples[column]]
    return bool(_BATCH_NAME.fullmatch(cells.names[column])) or 2 * sum(dates) > len(dates)


def is_bookkeeping(cells: Cells, column: int) -> bool:
    """Whether a column numbers the rows, or says who was measured or when."""
    sample = cells.samples[column]
    counts_up = any(sample == [str(i + first) for i in range(len(sample))] for first in (0, 1))
    numbers_rows = counts_up and column == 0 and len(sample) > 2 and len(cells.header) > 1
    is_subject = bool(_SUBJECT_NAME.fullmatch(cells.names[column]))
    return numbers_rows or is_subject or is_batch(cells, column)


def is_identifier(cells: Cells, column: int) -> bool:
    """Whether a column is called "film_id", "trialIndex" or the like, or is a saved index."""
    words = names.words(cells.header[column])
    is_index = words[0] == "unnamed" or cells.header[column] == "row names"
    is_index |= cells.header[column] == "column 1" and cells.header[1:2] not in ([], ["column 2"])
    return is_index or words[-1] in names.IDENTIFIER_WORDS


def numbers_repeats(cells: Cells, column: int) -> bool:
    """Whether a column is called "epoch", "run" or the like, and holds no measurements."""
    is_named = bool(_REPEAT_NAME.fullmatch(cells.names[column]))
    return is_named and (is_whole(cells, column) or is_text(cells, column))


def is_circumstance(cells: Cells, column: int) -> bool:
    """Whether a column says how or when a row came about: a seed, a rank, a time or the like.

    "seed 2" and "sales per week" are none of these, as they may well hold scores.
    """
    words = names.words(cells.header[column])
    is_named = words[-1] in names.CIRCUMSTANCE_WORDS or words[0] in names.CIRCUMSTANCE_PREFIXES
    may_hold_scores = "per" in words or words[-1].isdigit()
    is_named = (is_named and not may_hold_scores) or numbers_repeats(cells, column)
    return is_named or is_bookkeeping(cells, column)


def is_remark(cells: Cells, column: int) -> bool:
    """Whether a column is called "notes" or the like, or is often left empty."""
    shown = min(len(cells), SAMPLE_ROWS)
    gaps = shown - len(cells.samples[column])
    is_sparse = gaps > max(1, shown / 5) and not has_arm_name(cells, column)
    return is_sparse or bool(_REMARK_NAME.fullmatch(cells.names[column]))


def is_measured(cells: Cells, column: int) -> bool:
    """Whether a column's cells can be read as numbers. Yes and no can, and so can grades."""
    is_graded = parsing.are_grades(cells.samples[column]) and not has_arm_name(cells, column)
    return cells.is_numeric(column) or cells.is_yes_or_no(column) or is_graded


def is_text(cells: Cells, column: int) -> bool:
    return bool(cells.samples[column]) and not is_measured(cells, column)


def is_whole(cells: Cells, column: int) -> bool:
    """Whether a column holds only digits, as counts and numbered variants do."""
    return bool(cells.samples[column]) and all(map(str.isdigit, cells.samples[column]))


def is_count(cells: Cells, column: int) -> bool:
    """As `is_whole`, but the digits may be grouped in thousands."""
    sample = cells.samples[column]
    return bool(sample) and all(map(_COUNT.fullmatch, map(parsing.plain, sample)))


def mixes_numbers_and_names(cells: Cells, column: int) -> bool:
    """Whether a column holds whole numbers and some names, as entries 11, 12 and "check" are."""
    others = [text for text in cells.samples[column] if not text.isdigit()]
    return bool(others) and not any(map(parsing.is_number, others))


def has_few_levels(cells: Cells, column: int) -> bool:
    """Whether a column's first cells take a few values again and again, as doses do."""
    sample = cells.samples[column]
    return 1 < len(set(sample)) <= min(len(sample) / 2, 20)


def may_be_score(cells: Cells, column: int) -> bool:
    """Whether a column may be read as a score without being asked for."""
    return is_measured(cells, column) and not (
        is_identifier(cells, column) or is_circumstance(cells, column)
    )


def rival_scores(cells: Cells, chosen: int, free: Iterable[int]) -> list[int]:
    """The `free` columns that could be meant in place of the `chosen` score, the likeliest first.

    Beside a name as plain as "reward" or "mean", only a column with a score's name could be.
    """
    about_scores = cells.find((*names.COUNTS.all, *names.FAILURES, *names.SIGMAS))
    others = [i for i in free if i not in about_scores and may_be_score(cells, i)]
    others = [i for i in others if names.subject_of_error(cells.header[i]) is None]
    likely = [i for i in others if has_score_name(cells, i)]
    if chosen in cells.find(names.PLAIN_SCORES):
        return likely
    return likely + [i for i in others if i not in likely and not has_arm_name(cells, i)]
