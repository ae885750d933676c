"""The best of many candidates in one call: a live experiment that calls a function itself."""

from jaxbandit.searching._api import search, search_async
from jaxbandit.searching._found import Found

__all__ = ["Found", "search", "search_async"]
