"""The classes of the package's warnings, by which they can be filtered or turned into errors.

All are `UserWarning`s. For example, to stop as soon as the data contradict a guarantee:

    warnings.simplefilter("error", jaxbandit.exceptions.GuaranteeWarning)
"""

from __future__ import annotations

import inspect
import warnings

__all__ = [
    "AnswerWarning",
    "GuaranteeWarning",
    "JaxbanditWarning",
    "SetupWarning",
    "TableWarning",
]


class JaxbanditWarning(UserWarning):
    """The base of the classes below, and the class of any other warning, as after Ctrl-C."""


class SetupWarning(JaxbanditWarning):
    """The arguments are allowed, but probably do not do what was meant."""


class TableWarning(JaxbanditWarning):
    """A file or a DataFrame may have been read in another way than was meant."""


class AnswerWarning(JaxbanditWarning):
    """Some answers or scores are missing, do not count, or look like mistakes."""


class GuaranteeWarning(JaxbanditWarning):
    """The data speak against something that the guarantee assumes."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, and name the line outside the package that led here, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
