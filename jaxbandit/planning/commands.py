"""The shell commands that carry out a plan for plates."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxbandit._catalog import default_factory, factory_of, shortest_settings
from jaxbandit._console import shell_line
from jaxbandit._noise import Resolved, Source
from jaxbandit.arms import Arms
from jaxbandit.protocol import Algorithm, objective_of


@dataclasses.dataclass(frozen=True)
class LiveSetup:
    """The live experiment that a plan is for."""

    algorithm: Algorithm  # as it was asked for
    resolved: Resolved  # what the experiment would run and claim
    arms: Arms  # as they were given
    reference: list[str]
    source: tuple[str, ...]  # a file or built-in name, with the flags that read it; or empty
    uses_pilot: bool = False  # whether it starts from the measurements in the source

    @property
    def placeholder(self) -> str:
        """What the commands call a source that is not known."""
        return "PILOT.csv" if self.uses_pilot else "ARMS.csv"


def live_commands(setup: LiveSetup, *, plate: int, rounds: int) -> list[str]:
    """Start, ask for the first plate, tell it, and report; or none, if flags cannot say it all."""
    chosen, noise = _algorithm_flags(setup.algorithm), _noise_flags(setup)
    if chosen is None or noise is None:
        return []
    first, *reading = setup.source or [setup.placeholder]
    steps = {
        "init": [f"./{first}" if first[0] == "-" else first, *reading, *chosen, *noise],
        "ask": ["--count", str(plate), "--repeats", "--output", "plate1.csv"],
        "tell": ["plate1.csv"],
        "status": ["--table", "results.csv", "--plot", "results.png"],
    }
    for label in setup.reference:  # argparse would take a label such as -ve for a flag
        steps["init"] += [f"--reference={label}"] if label[:1] == "-" else ["--reference", label]
    steps["init"] += ["--pilot"] * setup.uses_pilot + ["--rounds", str(rounds)]
    return [
        shell_line(["jaxbandit", "live", step, "experiment.db", *words])
        for step, words in steps.items()
    ]


def word(value: Any) -> str:
    """A flag's value. Numbers have no exponent, as argparse takes -1e-05 for a flag."""
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)


def _noise_flags(setup: LiveSetup) -> list[str] | None:
    """The flags that state the noise; None if no flags can, as for an estimate or a σ an arm."""
    source, arms = setup.resolved.noise.source, setup.arms
    if source is Source.ESTIMATED:
        return None
    if source is Source.UNKNOWN or setup.source or setup.reference:
        return []
    flags, (low, high) = [], arms.reward_range or (0, 0)
    if arms.reward_range:
        flags += ["--range", word(low), word(high)]
    if np.ptp(arms.sigma):
        return None
    sigma = float(arms.sigma.max())
    return flags if sigma == (high - low) / 2 else [*flags, "--sigma", word(sigma)]


def _algorithm_flags(algorithm: Algorithm) -> list[str] | None:
    """The fewest flags that choose an algorithm; None for a user's own."""
    if (factory := factory_of(algorithm.name)) is None:
        return None
    settings, threshold = shortest_settings(algorithm), objective_of(algorithm).threshold
    flags = [] if threshold is None else ["--threshold", word(threshold)]
    listed = ",".join(f"{key}={value}" for key, value in settings.items() if key != "threshold")
    if not listed and factory is default_factory(discovers=threshold is not None):
        return flags
    name = algorithm.name.partition(".")[2].replace("_", "-")
    return [*flags, "--algorithm", f"{name}:{listed}" if listed else name]
