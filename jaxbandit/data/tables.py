"""A released import path."""

from jaxbandit.arms import Arms as Arms
from jaxbandit.tables.reading import LoadedArms, read_arms
from jaxbandit.tables.reading import account_of as account_of
from jaxbandit.tables.reading import read_table as read_table

__all__ = ["read_arms"]

Table = LoadedArms
