"""A released import path."""

from jaxbandit.tables.reading import read_arms

__all__ = ["read_arms"]
