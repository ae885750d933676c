"""Confidence radii for σ = 1, in float64."""

import numpy as np


def radius(name, count, delta):
    if name == "lil":
        level = np.log(1 / delta)
        return np.sqrt((2 * level + 6 * np.log(level) + 3 * np.log(np.log(np.e * count))) / count)
    assert name == "stitched"
    return np.sqrt((2.89 * np.log(np.log(2.041 * count)) + 2.065 * np.log(4.983 / delta)) / count)
