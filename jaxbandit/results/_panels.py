"""Several plots on one scale, with one title and one legend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxbandit.results import _fitting, style
from jaxbandit.results._plots import Labels

MOST_INCHES = 20  # to which a figure grows in height
MARGIN_EMS = 11  # the height of a figure's title, labels and legend, in heights of the font


class Panels:
    """The axes of the panels: the user's own, or those into which a whole figure is divided.

    Attributes:
        axes: In reading order.
    """

    def __init__(self, given: Any, count: int, least: tuple[float, float], beside: float) -> None:
        """Make `count` panels, each of the `least` width and height if the figure is new.

        `beside` is the width that each row needs for its labels and any colour bar.
        """
        self._is_new, self._is_ours = given is None, given is None or isinstance(given, Axes)
        if not self._is_ours:
            self.axes: list[Axes] = list(np.ravel(given))
            return
        first = style.axes(given)
        figure: Any = first.figure
        most = max(1, int((figure.get_figwidth() - beside) / least[0]))
        rows = math.ceil(count / most)
        self._columns = math.ceil(count / rows)
        if self._is_new:
            needed = rows * least[1] + MARGIN_EMS * _fitting.em()
            height = needed if rows == 1 else max(needed, figure.get_figheight())
            figure.set_figheight(min(height, MOST_INCHES))
        figure.set_layout_engine("constrained")
        grid = figure.add_gridspec(rows, self._columns)
        first.set_subplotspec(grid[0])
        self.axes = [first, *(figure.add_subplot(grid[i]) for i in range(1, count))]

    def share_scale(self) -> None:
        lows, highs = zip(*(ax.get_ylim() for ax in self.axes), strict=True)
        for ax in self.axes:
            ax.set_ylim(min(lows), max(highs))

    def finish(self, labels: Labels, names: Sequence[str], subject: list[str]) -> None:
        """Title each panel with its name. Among the user's own axes, each has its own labels."""
        for ax, name in zip(self.axes, names, strict=True):
            if labels.ticks:
                labels.ticks(ax)
            style._label(ax, *(("", "") if self._is_ours else (labels.x, labels.y)), name)
        entries = style._legend_entries(self.axes)
        if not self._is_ours:
            _fitting.add_legend(self.axes[-1], entries)
            return
        figure: Any = self.axes[0].figure
        width, height = figure.get_size_inches()
        for i, ax in enumerate(self.axes):
            is_lowest = i + self._columns >= len(self.axes)
            ax.tick_params(labelleft=i % self._columns == 0)
            _fitting.set_wrapped(
                ax.xaxis.label, labels.x if is_lowest else "", _fitting.room(ax)[0]
            )
        size = _fitting.chosen("axes.labelsize", "medium")
        _fitting.set_wrapped(figure.supylabel("", fontsize=size), labels.y, 0.9 * height)
        title = figure.suptitle("", fontsize=_fitting.chosen("figure.titlesize", "medium"))
        _fitting.set_wrapped(title, ", ".join(filter(None, [*subject, labels.note])), 0.95 * width)
        if entries:
            options = _fitting.legend_options(entries, 0.95 * width)
            legend = figure.legend(loc="outside lower center", **options)
            if self._is_new:  # The margins allow for one line of it.
                extra = legend.get_window_extent().height / figure.dpi - 2 * _fitting.em()
                figure.set_figheight(min(height + max(extra, 0), MOST_INCHES))


def check(given: Any, count: int, col: str) -> None:
    """Refuse an `ax` that cannot hold `count` panels."""
    if given is None or (isinstance(given, Axes) and _fitting.is_alone(given)):
        return
    axes: Any = [] if isinstance(given, Axes) else np.ravel(given)
    if len(axes) != count or not all(isinstance(ax, Axes) for ax in axes):
        raise ValueError(
            f"ax must be {count} Axes, one for each value of {col!r}, or a figure's only Axes"
        )
