"""The shell commands that carry out a plan for plates."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxbandit._catalog import default_factory, factory_of, shortest_settings
from jaxbandit._console import shell_line
from jaxbandit._flags import as_flags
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
    if setup.reference:
        steps["init"] += as_flags({"reference": setup.reference})
    steps["init"] += as_flags(
        {"pilot": True, "rounds": rounds} if setup.uses_pilot else {"rounds": rounds}
    )
    return [
        shell_line(["jaxbandit", "live", step, "experiment.db", *words])
        for step, words in steps.items()
    ]


def _noise_flags(setup: LiveSetup) -> list[str] | None:
    """The flags that state the noise; None if no flags can, as for an estimate or a σ an arm."""
    source, arms = setup.resolved.noise.source, setup.arms
    if source is Source.ESTIMATED:
        return None
    if source is Source.UNKNOWN or setup.source or setup.reference:
        return []
    flags, (low, high) = [], arms.reward_range or (0, 0)
    if arms.reward_range:
        flags += as_flags({"range": [low, high]})
    if np.ptp(arms.sigma):
        return None
    sigma = float(arms.sigma.max())
    return flags if sigma == (high - low) / 2 else [*flags, *as_flags({"sigma": sigma})]


def _algorithm_flags(algorithm: Algorithm) -> list[str] | None:
    """The fewest flags that choose an algorithm; None for a user's own."""
    if (factory := factory_of(algorithm.name)) is None:
        return None
    settings, threshold = shortest_settings(algorithm), objective_of(algorithm).threshold
    flags = [] if threshold is None else as_flags({"threshold": threshold})
    listed = ",".join(f"{key}={value}" for key, value in settings.items() if key != "threshold")
    if not listed and factory is default_factory(discovers=threshold is not None):
        return flags
    name = algorithm.name.partition(".")[2].replace("_", "-")
    return [*flags, "--algorithm", f"{name}:{listed}" if listed else name]
