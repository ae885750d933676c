"""Algorithms that recommend one good arm."""

from jaxbandit.good_arm._bracketed_halving import bracketed_halving
from jaxbandit.good_arm._empirical_bayes import empirical_bayes
from jaxbandit.good_arm._factories import (
    best_of_both,
    infinite_lucb,
    infinite_ucb,
    lucb,
    ucb,
    uniform,
)

__all__ = [
    "best_of_both",
    "bracketed_halving",
    "empirical_bayes",
    "infinite_lucb",
    "infinite_ucb",
    "lucb",
    "ucb",
    "uniform",
]
