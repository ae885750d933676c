"""Numbers as people type them: either decimal mark, grouped digits, percentages."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

MARKS = (".", ",")

_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u00a0": " ", "\u2009": " ", "\u202f": " ", "\n": "?"}
    | dict.fromkeys("$€£¥")
    | dict(zip("０１２３４５６７８９．，＋－％", "0123456789.,+-%", strict=True))
)


def _pattern(mark: str, other: str) -> str:
    whole = rf"[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}|\d+"
    mark = re.escape(mark)
    return rf" *[+-]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+| ?%)? *"


_NUMBER = {
    ".": re.compile(_pattern(".", ","), re.ASCII),
    ",": re.compile(_pattern(",", r"\."), re.ASCII),
}


def plain(text: str) -> str:
    """The text in ASCII digits and signs, without a currency symbol."""
    return text if text.isascii() and "$" not in text else text.translate(_PLAIN)


def is_number(text: str) -> bool:
    text = plain(text.strip())
    return any(number.fullmatch(text) for number in _NUMBER.values())


def first_misfit(texts: Sequence[str], mark: str) -> int | None:
    """The position of the first text that is no number under this decimal mark."""
    fits = _NUMBER[mark].fullmatch
    return next((i for i, text in enumerate(texts) if not fits(plain(text))), None)


def fitting_marks(texts: Sequence[str]) -> list[str]:
    return [mark for mark in MARKS if first_misfit(texts, mark) is None]


def parse(texts: Sequence[str], mark: str) -> NDArray[np.float64]:
    """Convert plain texts that all fit the mark."""
    text = "|".join(texts)
    for grouping in " '" + ("," if mark == "." else "."):
        text = text.replace(grouping, "")
    # An exponent, unlike a division, makes 12.3% the very same float as 0.123.
    text = text.replace(mark, ".").replace("%", "e-2")
    return np.fromiter(map(float, text.split("|")), np.float64, len(texts))
