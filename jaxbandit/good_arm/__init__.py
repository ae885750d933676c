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
from jaxbandit.good_arm._factories import sampled_by_index as sampled_by_index
from jaxbandit.good_arm._paired import certify, paired
from jaxbandit.good_arm._successive_rejects import SuccessiveRejects as SuccessiveRejects
from jaxbandit.good_arm._successive_rejects import successive_rejects
from jaxbandit.good_arm._top_two import top_two
from jaxbandit.good_arm._track_and_stop import track_and_stop

__all__ = [
    "best_of_both",
    "bracketed_halving",
    "certify",
    "empirical_bayes",
    "infinite_lucb",
    "infinite_ucb",
    "lucb",
    "paired",
    "successive_rejects",
    "top_two",
    "track_and_stop",
    "ucb",
    "uniform",
]
