"""Knowing numbers again after a spreadsheet or a dashboard has rounded them."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit._checks import Floats

_MOST_DIGITS = 12


def last_place(numbers: ArrayLike) -> Floats:
    """The unit of each number's last digit. At least two digits count, unless it is below 10.

    >>> last_place([0.25, 12.0, 1230.0, 1000.0, 5.0]).tolist()
    [0.01, 1.0, 10.0, 100.0, 1.0]
    """
    sizes = np.abs(np.asarray(numbers, float))
    first = np.floor(np.log10(np.where(sizes > 0, sizes, 1)))
    places = np.zeros(sizes.shape)
    for digits in range(_MOST_DIGITS, 0, -1):
        unit = 10 ** (first + 1 - digits)
        is_whole = np.abs(sizes - unit * np.round(sizes / unit)) <= 1e-13 * sizes
        places = np.where(is_whole & ((digits > 1) | (first < 1)), unit, places)
    return np.where(sizes > 0, places, 0.0)


def are_alike(first: ArrayLike, second: ArrayLike) -> NDArray[np.bool_]:
    """Whether each pair is equal, or one is the other rounded.

    >>> are_alike([1.23, 1.23, 1234, 0], [1.2, 1.3, 1230, 0.4]).tolist()
    [True, False, True, False]
    """
    first, second = np.asarray(first, float), np.asarray(second, float)
    slack = np.maximum(last_place(first), last_place(second)) / 2
    return np.abs(first - second) <= slack + 1e-12 * np.abs(first)
