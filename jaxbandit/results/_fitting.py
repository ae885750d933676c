"""Fitting a plot to the user's Matplotlib settings, and its text to the room that there is.

Lengths are in inches. A figure is laid out only when it is drawn, so the room is an estimate.
"""

from __future__ import annotations

import textwrap
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbandit import _text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

NARROW = 4.5
"""A figure narrower than this, such as one column of a paper, has no room beside its axes."""

_MOST_LINES, _MOST_LETTERS = 4, 200  # of a title or a label
_MOST_INSIDE = 8  # entries of a legend that lies within its axes


def is_customised(setting: str) -> bool:
    import matplotlib

    return bool(matplotlib.rcParams[setting] != matplotlib.rcParamsDefault[setting])  # type: ignore[index]


def chosen(setting: str, ours: Any) -> Any:
    """The user's value of one of Matplotlib's settings, or ours if they have left it alone."""
    import matplotlib

    return matplotlib.rcParams[setting] if is_customised(setting) else ours  # type: ignore[index]


def figure_size() -> tuple[float, float]:
    return chosen("figure.figsize", (7, 4.4))


def escaped(text: str) -> str:
    return text.replace("$", r"\$")


def em(size: Any = None) -> float:
    """The height of a font of this size, such as "small" or 8 points; by default the usual one."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points() / 72


def width_of(text: str, size: Any = None) -> float:
    """Of one line, in the current font."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    with warnings.catch_warnings(action="ignore"):  # Drawing it will warn of a missing letter.
        return (
            text_to_path.get_text_width_height_descent(text, FontProperties(size=size), False)[0]
            / 72
        )


def cell(ax: Axes) -> tuple[float, float]:
    """The width and the height of the part of the figure that holds `ax` and its labels."""
    spec, figure = ax.get_subplotspec(), ax.figure
    if spec is None:
        return ax.bbox.width / figure.dpi + 5 * em(), ax.bbox.height / figure.dpi + 2 * em()
    spec = spec.get_topmost_subplotspec()  # A colour bar may have divided it.
    rows, columns = spec.get_gridspec().get_geometry()
    shares = len(spec.colspan) / columns, len(spec.rowspan) / rows
    return shares[0] * figure.bbox.width / figure.dpi, shares[1] * figure.bbox.height / figure.dpi


def room(ax: Axes) -> tuple[float, float]:
    """The lengths of text that fit above `ax`, and beside it."""
    width, height = cell(ax)
    return max(width - 5 * em(), 0.7 * width), max(height - 4 * em(), 0.6 * height)


def labels_across(ax: Axes, label: str) -> int:
    """How many tick labels like this one fit side by side below `ax`."""
    size = chosen("xtick.labelsize", None)
    return max(1, int(room(ax)[0] / (width_of(label, size) + 0.6 * em(size))))


def set_wrapped(drawn: Text, text: str, inches: float) -> None:
    """Give `drawn` a text that is taken as it is, in lines no longer than `inches`."""
    text, lines = _text.shorten(text, _MOST_LETTERS), []
    for count in range(1, _MOST_LINES + 1):
        # The narrowest wrapping into that many lines leaves no word alone on the last.
        tried = (textwrap.wrap(text, n, break_long_words=False) for n in range(1, len(text) + 1))
        lines = next((lines for lines in tried if len(lines) <= count), [])
        if all(width_of(line, drawn.get_fontsize()) <= inches for line in lines):
            break
    drawn.set_text(escaped("\n".join(lines)))


def legend_options(entries: list[Any], inches: float) -> dict[str, Any]:
    """Keywords of a compact legend, with as many columns as fit in `inches`.

    Labels such as "delta=0.1" and "delta=0.2" are shortened to their values, under one title.
    """
    size = chosen("legend.fontsize", "small" if inches > NARROW else min(7, 72 * em()))
    labels, options = [entry.get_label() for entry in entries], {}
    settings = [label.split("=") for label in labels if "=" in label]
    if len(settings) > 2 and {(x[0], len(x)) for x in settings} == {(settings[0][0], 2)}:
        labels = [label.rpartition("=")[2] for label in labels]
        options = {"title": settings[0][0], "title_fontsize": size}
    widths = [width_of(label, size) + 3.9 * em(size) for label in labels]

    def fits(columns: int) -> bool:
        return sum(map(max, np.array_split(widths, columns))) <= inches + em(size)

    columns = max(filter(fits, range(1, min(len(labels), 12) + 1)), default=1)
    options |= {"handlelength": 2.4, "handletextpad": 0.5, "columnspacing": 1, "labelspacing": 0.3}
    options |= {"ncols": columns, "fontsize": size, "frameon": False}
    return {"handles": entries, "labels": labels, **options}


def add_legend(ax: Axes, entries: list[Any]) -> None:
    """Within the axes if it is small beside them; or else to their right, or below if narrow."""
    if not entries:
        return
    (width, height), size = room(ax), chosen("legend.fontsize", "small")
    tall, wide = 1.7 * em(size) * len(entries) / height, _entry_width(entries, size) / width
    if len(entries) <= _MOST_INSIDE and wide < 0.9 and tall * wide < 0.25:
        edge = chosen("legend.edgecolor", "none")
        ax.legend(handles=entries, fontsize=size, handlelength=3, edgecolor=edge)
    elif cell(ax)[0] < NARROW:
        add_legend_below(ax, entries)
    else:
        options = {
            "fontsize": chosen("legend.fontsize", "x-small"),
            "ncols": 1 + len(entries) // 25,
        }
        ax.legend(handles=entries, loc="upper left", bbox_to_anchor=(1, 1), **options)


def add_legend_below(ax: Axes, entries: list[Any]) -> None:
    """Under the label of the horizontal axis."""
    from matplotlib.transforms import ScaledTranslation

    labels: Any = ax.xaxis.get_tightbbox()
    depth = (ax.bbox.y0 - labels.y0) / ax.figure.dpi if labels else 0
    below = ax.transAxes + ScaledTranslation(0, -depth, ax.figure.dpi_scale_trans)
    anchor: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    legend = ax.legend(
        **legend_options(entries, room(ax)[0] - 2 * em()), **anchor, borderaxespad=0.1
    )
    figure: Any = ax.figure
    height = legend.get_window_extent().height / figure.dpi
    if is_alone(ax) and height > figure.get_figheight() / 4:  # or it would leave the plot no room
        figure.set_figheight(figure.get_figheight() + height)


def is_alone(ax: Axes) -> bool:
    """Whether `ax` and any colour bar fill a whole figure."""
    plots = [other for other in ax.figure.axes if other.get_label() != "<colorbar>"]
    spec = ax.get_subplotspec()
    is_whole = spec is not None and spec.get_topmost_subplotspec().get_geometry()[:2] == (1, 1)
    return plots == [ax] and is_whole and ax.figure is ax.figure.figure


def make_room(ax: Axes) -> None:
    """Give a user's narrow figure a tight layout, as the usual margins cut its labels off.

    A figure that has several plots, a layout engine or margins of its own is left as it is.
    """
    import matplotlib

    figure: Any = ax.figure
    if not is_alone(ax) or figure.get_layout_engine() or figure.get_figwidth() >= NARROW:
        return
    usual: Any = matplotlib.rcParamsDefault
    sides = "left", "right", "bottom", "top"
    if all(getattr(figure.subplotpars, x) == usual[f"figure.subplot.{x}"] for x in sides):
        figure.set_layout_engine("tight", pad=0.4)
        figure.draw_without_rendering()  # The title is wrapped anew once the axes have moved.


def _entry_width(entries: list[Any], size: Any) -> float:
    return max(width_of(entry.get_label(), size) for entry in entries) + 3 * em(size)
