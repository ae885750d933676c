"""Numbers and tables as text, HTML and JSON."""

from __future__ import annotations

import html
import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from jaxbandit._console import for_stdout

Interval = tuple[float, float, float]
"""A value, and the low and high ends of its interval."""

WIDTH = 100
TABLE_WIDTH = 120


class Report(NamedTuple):
    heading: list[str]
    rows: list[list[str]]  # the first is the header
    notes: list[str]  # an empty one is a blank line in the text
    keys: int = 1  # leading columns, which are repeated when a wide table is cut into several

    def text(self) -> str:
        rows = [[for_stdout(printable(cell)) for cell in row] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        parts = [list(range(self.keys + 1))]
        for column in range(self.keys + 1, len(widths)):
            if sum(widths[i] + 2 for i in parts[-1]) + widths[column] > TABLE_WIDTH:
                parts.append(list(range(self.keys)))
            parts[-1].append(column)
        tables = [
            ["  ".join(row[i].ljust(widths[i]) for i in part).rstrip() for row in rows]
            for part in parts
        ]
        blocks = (map(wrap, self.heading), *tables, map(wrap, self.notes))
        return "\n\n".join("\n".join(block) for block in blocks).strip("\n")

    def html(self) -> str:
        def tagged(tag: str, texts: list[str]) -> str:
            opening = f'<{tag} style="text-align: left">'
            return "".join(f"{opening}{html.escape(text)}</{tag}>" for text in texts)

        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in self.rows[1:])
        table = f"<thead><tr>{tagged('th', self.rows[0])}</tr></thead><tbody>{body}</tbody>"
        notes = [note for note in self.notes if note]
        # The classes keep notebooks from typesetting what lies between two dollar signs.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"{tagged('p', self.heading)}<table>{table}</table>{tagged('p', notes)}</div>"
        )


def printable(text: str) -> str:
    """One line, with a space for each control character."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def shorten(text: str, width: int) -> str:
    return printable(text if len(text) <= width else text[: width - 1] + "…")


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def setting(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def coordinates(coords: dict[str, Any]) -> str:
    """Name a cell of a sweep. Algorithms and sets of arms go by their names alone."""
    return ", ".join(
        setting(value) if axis in ("algorithm", "arms") else f"{axis}={setting(value)}"
        for axis, value in coords.items()
    )


def number(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def estimate(found: Interval) -> str:
    """Such as "0.12 [0.1, 0.14]", with enough digits to tell the ends apart."""
    value, low, high = found
    if not math.isfinite(high - low):
        return number(value)
    digits = 3
    if high > low and value:
        digits = min(max(3, 2 + math.floor(math.log10(abs(value) / (high - low)))), 10)
    return f"{number(value, digits)} [{number(low, digits)}, {number(high, digits)}]"


def time(found: Interval, seen: Interval, horizon: int) -> str:
    """A median number of pulls. Where censoring makes a part inf, `seen` bounds that part."""
    (median, low, top), (least_median, least_low, least_top) = found, seen
    value, high = (
        f"{end:,.0f}" if math.isfinite(end) else lower_bound(least, horizon)
        for end, least in ((median, least_median), (top, least_top))
    )
    if math.isinf(low):  # there are too few trials for an interval, or too few uncensored
        return value
    return f"{value} [{least_low:,.0f}, {high}]"


def lower_bound(pulls: float, horizon: int) -> str:
    return f">{horizon:,}" if pulls >= horizon else f"≥{math.floor(pulls):,}"


def strict_json(value: Any) -> Any:
    """`value` with NumPy types made plain, and None for NaN and infinities."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def wrap(text: str) -> str:
    """A paragraph for the console, with its later lines indented."""
    text = for_stdout(printable(text))
    return textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def chance(risk: float) -> str:
    """1 - `risk` as text, with enough digits that a small risk is not rounded away."""
    if risk < 1e-9:
        return f"1 - {risk:.3g}" if risk else "1"
    return f"{max(1 - risk, 0):.{max(4, 2 - math.floor(math.log10(risk)))}g}"
