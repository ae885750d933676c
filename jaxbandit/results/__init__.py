"""What runs return: metrics with intervals, tables, plots and files. Nothing here imports JAX."""

from jaxbandit.results import intervals, style
from jaxbandit.results._discovery import DiscoveryResult
from jaxbandit.results._discovery import positive_counts as positive_counts
from jaxbandit.results._good_arm import GoodArmResult
from jaxbandit.results._metrics import EXPLANATIONS as EXPLANATIONS
from jaxbandit.results._ranking import Best
from jaxbandit.results._result import Result
from jaxbandit.results._result import largest_magnitude as largest_magnitude
from jaxbandit.results._sweep import Sweep, load
from jaxbandit.results._top_k import TopKResult
from jaxbandit.results.intervals import Estimate

__all__ = [
    "Best", "DiscoveryResult", "Estimate", "GoodArmResult", "Result", "Sweep", "TopKResult",
    "intervals", "load", "style",
]  # fmt: skip
