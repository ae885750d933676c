"""A released import path."""

from jaxbandit.arms import MAX_ARMS as MAX_ARMS
from jaxbandit.deconvolution import DEFAULT_GRID_POINTS as DEFAULT_GRID_POINTS
from jaxbandit.deconvolution import MAX_GRID_POINTS as MAX_GRID_POINTS
from jaxbandit.deconvolution import Deconvolution, deconvolve

__all__ = ["Deconvolution", "deconvolve"]
