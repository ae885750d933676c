"""The shell commands that carry out a plan for plates."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbandit import discovery, good_arm
from jaxbandit.arms import Arms
from jaxbandit.protocol import Algorithm, needs_stated_noise

UNKNOWN_SOURCE = "ARMS.csv"
_DEFAULT_ALGORITHMS = ("evalue-search", "empirical-bayes")


def commands(
    algorithm: Algorithm, arms: Arms, source: Sequence[str], plate: int, rounds: int
) -> list[str]:
    """Start, ask for the first plate, tell it, and report; or none, if flags cannot say it all.

    `source` is a file or a built-in name, with the flags that read it; or empty, if not known.
    """
    chosen, noise = _algorithm_flags(algorithm), _noise_flags(algorithm, arms, bool(source))
    if chosen is None or noise is None:
        return []
    first, *reading = source or [UNKNOWN_SOURCE]
    steps = {
        "init": [f"./{first}" if first[0] == "-" else first, *reading, *chosen, *noise],
        "ask": ["--count", str(plate), "--repeats", "--output", "plate1.csv"],
        "tell": ["plate1.csv"],
        "status": ["--table", "results.csv", "--plot", "results.png"],
    }
    steps["init"] += ["--rounds", str(rounds)]
    return [
        shlex.join(["jaxbandit", "live", step, "experiment.db", *words])
        for step, words in steps.items()
    ]


def word(value: Any) -> str:
    """A flag's value. Numbers have no exponent, as argparse takes -1e-05 for a flag."""
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)


def is_only_estimated(arms: Arms) -> bool:
    """Whether a plan cannot state their noise. For successes and failures it states the range."""
    return arms._noise_is_estimated and arms.kind != "bernoulli"


def rests_on_an_estimate(algorithm: Algorithm, arms: Arms) -> bool:
    """Whether its guarantee needs a σ that nobody stated, and so is not claimed when live."""
    return needs_stated_noise(algorithm) and is_only_estimated(arms)


def _noise_flags(algorithm: Algorithm, arms: Arms, has_source: bool) -> list[str] | None:
    if is_only_estimated(arms):
        return None if rests_on_an_estimate(algorithm, arms) else []
    if has_source and not arms._noise_is_estimated:
        return []
    flags, (low, high) = [], arms.reward_range or (0, 0)
    if arms.reward_range:
        flags += ["--range", word(low), word(high)]
    if np.ptp(arms.sigma):
        return None
    sigma = float(arms.sigma.max())
    return flags if sigma == (high - low) / 2 else [*flags, "--sigma", word(sigma)]


def _algorithm_flags(algorithm: Algorithm) -> list[str] | None:
    family = discovery if algorithm.goal == "discovery" else good_arm
    name = algorithm.name.removeprefix(f"{algorithm.goal}.")
    if name == algorithm.name or name not in family.__all__:
        return None
    settings = algorithm.settings
    for key in algorithm.settings:
        rest = {other: value for other, value in settings.items() if other != key}
        try:
            if getattr(family, name)(**rest).settings == algorithm.settings:
                settings = rest
        except (TypeError, ValueError):  # it has no default, or none that suits the others
            continue
    flags = ["--threshold", word(settings.pop("threshold"))] if "threshold" in settings else []
    listed = ",".join(f"{key}={value}" for key, value in settings.items())
    spec = name.replace("_", "-") + (listed and f":{listed}")
    return flags if spec in _DEFAULT_ALGORITHMS else [*flags, "--algorithm", spec]
