"""Algorithms that find arms whose means exceed a threshold, with false discoveries controlled."""

from jaxbandit.discovery._evalue_search import evalue_search
from jaxbandit.discovery._factories import elimination, infinite_ucb, ucb, uniform
from jaxbandit.discovery._factories import sampled_by_index as sampled_by_index
from jaxbandit.discovery._hdoc import hdoc

__all__ = ["elimination", "evalue_search", "hdoc", "infinite_ucb", "ucb", "uniform"]
