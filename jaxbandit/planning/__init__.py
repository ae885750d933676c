"""From pilot data to a budget, by simulation."""

from jaxbandit.planning._answer import Plan
from jaxbandit.planning._search import plan

__all__ = ["Plan", "plan"]
