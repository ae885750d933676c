"""Algorithms that find arms whose means exceed a threshold, with false discoveries controlled."""

from jaxbandit.discovery._factories import elimination, infinite_ucb, ucb, uniform

__all__ = ["elimination", "infinite_ucb", "ucb", "uniform"]
