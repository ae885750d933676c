"""A released import path."""

from jaxbandit.tables.scores import replay

__all__ = ["replay"]
