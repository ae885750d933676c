"""What each column holds, for a refusal that leaves the choice of columns to the user."""

from jaxbandit.tables import parsing
from jaxbandit.tables._header import SAMPLE_ROWS

_MOST_COLUMNS = 200
_EXAMPLES = 3  # of a column's cells


def overview(header: list[str], samples: list[list[str]], rows: int) -> str:
    """A line for each column. `samples` are each column's first filled cells."""
    titles = [*map(repr, header[:_MOST_COLUMNS])]
    width = min(max(map(len, titles)), 30)
    scope = f" in the first {SAMPLE_ROWS} rows" if rows > SAMPLE_ROWS else ""
    lines = [f"The columns, and what they hold{scope}:"]
    lines += [f"  {x:<{width}}  {_content(y)}" for x, y in zip(titles, samples, strict=False)]
    if more := len(header) - len(titles):
        lines.append(f"  and {more:,} more")
    return "\n".join(lines)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _content(sample: list[str]) -> str:
    """Such as "text, 2 different: 'red', 'blue'"."""
    if not (distinct := [*dict.fromkeys(sample)]):
        return "nothing"
    kinds = {
        "yes or no": parsing.are_truths(distinct) and distinct not in (["0"], ["1"]),
        "whole numbers": all(map(str.isdigit, distinct)),
        "numbers": all(map(parsing.is_number, distinct)),
        "numbers and text": any(map(parsing.is_number, distinct)),
        "lists of numbers": parsing.is_list(distinct[0]),
    }
    kind = next(filter(kinds.get, kinds), "text")
    shown = [x if parsing.is_number(x) else quoted(x) for x in distinct[:_EXAMPLES]]
    shown += ["..."] * (len(distinct) > _EXAMPLES)
    return f"{kind}, {len(distinct)} different: {', '.join(shown)}"
