"""A released import path."""

from jaxbandit.arms import Arms as Arms
from jaxbandit.arms import recorded as recorded
from jaxbandit.tables.scores import TABLE_OPTIONS as TABLE_OPTIONS
from jaxbandit.tables.scores import read_scores as read_scores
from jaxbandit.tables.scores import replay

__all__ = ["replay"]
