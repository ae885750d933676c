"""Which layout a table has, and which columns play which part in it."""

import re
from collections.abc import Sequence

from jaxbandit.data._cells import LABEL_NAMES, Cells
from jaxbandit.data._header import bare
from jaxbandit.data._numbers import is_number

Columns = dict[str, list[int]]
"""The columns of each part: "label", "mean", "count", ..."""

LAYOUTS = {
    "mean": "means",
    "successes": "successes",
    "ratings": "ratings",
    "replicates": "replicates",
    "reward": "observations",
}
"""The part that defines each layout."""

RATE_NAMES = ("rate", "probability", "proportion", "success rate", "conversion rate", "ctr")
_NAMES = {
    "mean": ("mean", "means", "average", "avg", "mu", "mean reward", "mean score", *RATE_NAMES),
    "successes": ("successes", "success", "hits", "wins", "conversions", "clicks", "positives"),
    "failures": ("failures", "failure", "misses", "losses", "negatives"),
    "count": (
        "count", "counts", "n", "trials", "total", "pulls", "samples", "sample size", "attempts",
        "impressions", "visitors", "views",
    ),
    "sigma": ("sigma", "sd", "std", "stdev", "std dev", "standard deviation"),
    "reward": ("reward", "outcome", "observation", "measurement", "converted", "clicked"),
}  # fmt: skip
_VAGUE_NAMES = ("value", "score", "result", "response", "rating", "effect")
_CONTEST_NAMES = ("funny", "somewhat funny", "unfunny")
_STARS = re.compile(r"(\d+)stars?|stars?(\d+)")
_REPLICATE = re.compile(r"(?:replicate|rep|repeat|run|r)\.?\d+")

OBVIOUS_NAMES = (
    *LABEL_NAMES,
    *_VAGUE_NAMES,
    *_CONTEST_NAMES,
    *(name for names in _NAMES.values() for name in names),
    *(f"{stem}{i}" for stem in ("rep", "replicate") for i in (1, 2)),
)


def assign(cells: Cells, given: Columns) -> tuple[str, Columns]:
    """Complete the columns that the caller named. Return the layout and all its columns."""
    columns = dict(given)
    if not columns.keys() & LAYOUTS:
        columns = _infer(cells, columns) | columns
    layout = next(layout for part, layout in LAYOUTS.items() if part in columns)
    if layout == "means":
        for part in ("count", "sigma"):
            if part not in columns and (found := _obvious(cells, part, columns)):
                columns[part] = found
    if layout == "successes" and not columns.keys() & {"count", "failures"}:
        part = "count" if _obvious(cells, "count", columns) else "failures"
        columns[part] = _obvious(cells, part, columns)
        if not columns[part]:
            cells.refuse(f"successes need count or failures; the columns are {cells.titles()}")
    used = [column for part in columns.values() for column in part]
    if repeated := [column for column in used if used.count(column) > 1]:
        cells.refuse(f"column {cells.titles(repeated[:1])} is used twice")
    return layout, columns


def label_column(cells: Cells, given: Columns) -> list[int]:
    """The column with an obvious name, or else the first of text, or else a leading one of IDs."""
    free = _free(given, range(len(cells.header)))
    if named := _free(given, cells.find(LABEL_NAMES)):
        return [cells.column(cells.header[named[0]])]
    free = [i for i in free if i not in cells.find(OBVIOUS_NAMES) and cells.sample(i)]
    if len(cells.header) == 1:
        return []
    text = [i for i in free if not _is_numeric(cells, i)]
    title = bare(cells.header[0])
    is_data = _STARS.fullmatch(title) or _REPLICATE.fullmatch(title)
    if not text and 0 in free and not is_data and all(map(str.isdigit, cells.sample(0))):
        return [0]
    return text[:1]


def stars(title: str) -> int | None:
    """The 4 of "4 stars"."""
    match = _STARS.fullmatch(bare(title))
    return int(match[1] or match[2]) if match else None


def _infer(cells: Cells, given: Columns) -> Columns:
    free = _free(given, range(len(cells.header)))
    contest = cells.find(_CONTEST_NAMES)
    if [bare(cells.header[i]) for i in contest] == list(map(bare, _CONTEST_NAMES)):
        return {"successes": contest[:2]} | ({} if "count" in given else {"failures": contest[2:]})
    totals = given.keys() & {"count", "failures"} or cells.find(
        _NAMES["count"] + _NAMES["failures"]
    )
    if totals and (successes := _obvious(cells, "successes", given)):
        return {"successes": successes}
    if len(ratings := [i for i in free if stars(cells.header[i]) is not None]) > 1:
        return {"ratings": ratings}
    if len(replicates := [i for i in free if _REPLICATE.fullmatch(bare(cells.header[i]))]) > 1:
        return {"replicates": replicates}
    for part in ("mean", "reward"):
        if found := _obvious(cells, part, given):
            return {part: found}
    if found := _obvious(cells, "successes", given):
        return {"reward" if set(cells.sample(found[0])) <= {"0", "1"} else "successes": found}
    spoken_for = cells.find(OBVIOUS_NAMES)
    candidates = _free(given, cells.find(_VAGUE_NAMES)) or [
        i for i in free if i not in spoken_for and _is_numeric(cells, i)
    ]
    if len(candidates) != 1:
        cells.refuse(
            "name the columns to read with mean, successes and count, ratings, replicates or "
            f"reward; the columns are {cells.titles()}"
        )
    labels = cells.texts(given["label"][0], allow_empty=True) if "label" in given else []
    if len(set(labels)) < len(labels):
        cells.refuse(
            f"labels repeat, so give {cells.titles(candidates)} as reward if each row is an "
            "observation, or as mean if each row is an arm"
        )
    return {"mean": candidates}


def _obvious(cells: Cells, part: str, taken: Columns) -> list[int]:
    found = _free(taken, cells.find(_NAMES[part]))
    if len(found) > 1:
        cells.refuse(f"{part} could be any of the columns {cells.titles(found)}: name one")
    return found


def _free(taken: Columns, columns: Sequence[int]) -> list[int]:
    return [i for i in columns if not any(i in part for part in taken.values())]


def _is_numeric(cells: Cells, column: int) -> bool:
    sample = cells.sample(column)
    return bool(sample) and 2 * sum(map(is_number, sample)) >= len(sample)
