"""The sizes of brackets and when they open, straight from the formulas."""

import math


def width(r, settings):
    """The arms of bracket r, from 0, if there were no end to them."""
    return settings["first_bracket"] * settings.get("growth", 2) ** r


def open_by(round, settings, most):
    """How many brackets are open in a round, of the `most` that there are."""
    widths = (width(r, settings) for r in range(most - 1))
    due = (size * math.log2(size) / settings.get("pace", 1) for size in widths)
    return 1 + sum(round >= x - 1e-9 for x in due)
