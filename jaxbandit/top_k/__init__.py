"""Algorithms that select the best k arms."""

from jaxbandit.top_k._certify import certify
from jaxbandit.top_k._successive_rejects import successive_rejects
from jaxbandit.top_k._uniform import uniform

__all__ = ["certify", "successive_rejects", "uniform"]
