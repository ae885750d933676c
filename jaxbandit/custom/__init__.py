"""Algorithms of your own: from an index, or on the arm table."""

from jaxbandit.custom._index import index_policy
from jaxbandit.custom._table import ArmTable

__all__ = ["ArmTable", "index_policy"]
