"""Options of the library as flags of the command, for messages and plans that print a command."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_LIKE_A_FLAG = re.compile(r"-(?!\d*\.?\d+\Z)[^ ]+")  # to argparse: no number, and no space


def as_flags(options: Mapping[str, Any]) -> list[str]:
    """The words that give these options on a command line. True is a flag with no value.

    >>> as_flags({"header_row": 2, "range": [-1e-05, 1.0], "pilot": True})
    ['--header-row', '2', '--range', '-0.00001', '1', '--pilot']

    argparse would take a text such as -ve for a flag, so each value is then joined to its own flag:

    >>> as_flags({"reference": ["mock", "-ve"]})
    ['--reference=mock', '--reference=-ve']
    """
    words = []
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        values = [] if value is True else value if isinstance(value, list | tuple) else [value]
        if any(isinstance(x, str) and _LIKE_A_FLAG.fullmatch(x) for x in values):
            words += [f"{flag}={_word(x)}" for x in values]
        else:
            words += [flag, *map(_word, values)]
    return words


def _word(value: Any) -> str:
    """Numbers have no exponent, as argparse takes -1e-05 for a flag."""
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
