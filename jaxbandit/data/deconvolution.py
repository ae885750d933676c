"""A released import path."""

from jaxbandit.deconvolution import Deconvolution, deconvolve

__all__ = ["Deconvolution", "deconvolve"]
