"""Algorithms of your own: from an index, from scores for all arms, or on the arm table."""

from jaxbandit.custom._factories import index_policy, policy
from jaxbandit.custom._table import ArmTable

__all__ = ["ArmTable", "index_policy", "policy"]
