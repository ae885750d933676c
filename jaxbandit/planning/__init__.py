"""From pilot data to a budget, by simulation."""

from jaxbandit.planning._api import plan
from jaxbandit.planning._plan import Plan
from jaxbandit.planning._plan import with_source as with_source

__all__ = ["Plan", "plan"]
