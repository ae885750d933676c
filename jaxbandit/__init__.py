"""Among thousands of noisy options, find a good one, or k above a threshold with error control.

Names are imported on first use, so that the command starts without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxbandit._version import __version__

if TYPE_CHECKING:
    from jaxbandit import (
        complexity,
        confidence,
        datasets,
        discovery,
        exceptions,
        good_arm,
        protocol,
        results,
        synthetic,
        top_k,
    )
    from jaxbandit.arms import Arms, bernoulli, categorical, from_function, from_prior, gaussian
    from jaxbandit.custom import ArmTable, index_policy, policy
    from jaxbandit.deconvolution import deconvolve
    from jaxbandit.engine.api import compare, simulate, sweep
    from jaxbandit.engine.stepper import stepper
    from jaxbandit.engine.trace import trace
    from jaxbandit.live import Experiment
    from jaxbandit.planning import plan
    from jaxbandit.protocol import Algorithm
    from jaxbandit.results import DiscoveryResult, GoodArmResult, Result, Sweep, TopKResult, load
    from jaxbandit.searching import search, search_async
    from jaxbandit.tables.reading import read_arms
    from jaxbandit.tables.scores import replay

_MODULES = (
    "complexity",
    "confidence",
    "datasets",
    "discovery",
    "exceptions",
    "good_arm",
    "protocol",
    "results",
    "synthetic",
    "top_k",
)
_HOMES = {
    "arms": ("Arms", "bernoulli", "categorical", "from_function", "from_prior", "gaussian"),
    "custom": ("ArmTable", "index_policy", "policy"),
    "deconvolution": ("deconvolve",),
    "tables.scores": ("replay",),
    "tables.reading": ("read_arms",),
    "engine.api": ("compare", "simulate", "sweep"),
    "engine.stepper": ("stepper",),
    "engine.trace": ("trace",),
    "live": ("Experiment",),
    "planning": ("plan",),
    "protocol": ("Algorithm",),
    "results": ("DiscoveryResult", "GoodArmResult", "Result", "Sweep", "TopKResult", "load"),
    "searching": ("search", "search_async"),
}

__all__ = [
    "Algorithm", "ArmTable", "Arms", "DiscoveryResult", "Experiment", "GoodArmResult", "Result",
    "Sweep", "TopKResult", "__version__", "bernoulli", "categorical", "compare", "complexity",
    "confidence", "datasets", "deconvolve", "discovery", "exceptions", "from_function",
    "from_prior", "gaussian", "good_arm", "index_policy", "load", "plan", "policy", "protocol",
    "read_arms", "replay", "results", "search", "search_async", "simulate", "stepper", "sweep",
    "synthetic", "top_k", "trace",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
