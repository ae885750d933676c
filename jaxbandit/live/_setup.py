"""What is fixed when an experiment starts, and what its guarantee then assumes."""

from __future__ import annotations

import dataclasses
import threading
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxbandit.protocol import Algorithm

MAX_OBSERVATIONS = 10**9
_SCRIPTED = ("good_arm.bracketed_halving", "good_arm.best_of_both", "good_arm.successive_rejects")
_CONDITIONS = (
    "No answer may be delayed, cancelled or corrected because it is unwelcome. Claims about speed "
    "hold only for one measurement at a time."
)
_NOTHING_PROVEN = (
    "No sigma or range was stated, so it steers by a scale that is learnt from the answers. It "
    "claims no bound, and the recommendation may be luck."
)
_ESTIMATED = (
    "Nothing is proven, and errors may be frequent: this algorithm needs a sigma, and the one that "
    "it runs on was only estimated from a table. State sigma or a range, or use evalue_search."
)
_threads = threading.local()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setup:
    """Its fields are JSON values, and are part of the file's format.

    Attributes:
        sigma: One scale or one for each arm, as stated or as half the range; or None.
        noise_is_estimated: Whether σ and the range came from a table's values, and so back nothing.
        capacity: How many arms the algorithm is built for.
        seats: [capacity] the algorithm's numbers for the arms as they join, unless 0, 1, 2, ...
        reference: The labels of the controls.
        items: Their labels, if each request is for an arm and an item.
        shares_items: Whether all arms meet them in one order.
        digest: Of whatever the labels stand for, for the caller to compare.
        pilot: A sentence on how a pilot was used.
        version: Of the jaxbandit that started it.
    """

    algorithm: str
    settings: dict[str, Any]
    sigma: float | list[float] | None
    reward_range: Sequence[float] | None
    seed: int
    max_observations: int
    version: str
    capacity: int
    noise_is_estimated: bool = False
    seats: Sequence[int] = ()
    reference: Sequence[str] = ()
    rounds: int | None = None
    items: Sequence[str] = ()
    shares_items: bool = False
    digest: str | None = None
    pilot: str = ""

    @property
    def goal(self) -> str:
        return self.algorithm.partition(".")[0]

    @property
    def evalue(self) -> str | None:
        return self.settings.get("evalue")

    @property
    def learns_scale(self) -> bool:
        return self.sigma is None and self.goal == "good_arm"

    @property
    def claims_nothing(self) -> bool:
        return self.learns_scale or self.noise_is_estimated

    @property
    def states_sigma(self) -> bool:
        """Whether σ says more than the range does."""
        if self.reward_range is None or self.sigma is None:
            return self.sigma is not None
        return bool(np.min(self.sigma) < (self.reward_range[1] - self.reward_range[0]) / 2)

    @property
    def is_scripted(self) -> bool:
        """Whether the algorithm can take only the very measurements that it asked for."""
        return self.algorithm in _SCRIPTED

    @property
    def has_brackets(self) -> bool:
        return "first_bracket" in self.settings

    @property
    def certifies(self) -> bool:
        return self.settings.get("epsilon") is not None

    def why_no_counts(self) -> str | None:
        """Why answers cannot come as successes and counts, if they cannot."""
        low, high = self.reward_range or (0, 1)
        if self.is_scripted or self.items:
            return f"this experiment with {self.algorithm} takes one measurement to a request"
        if low > 0 or high < 1:
            return f"successes are rewards of 0 and 1, outside the range [{low:g}, {high:g}]"
        if self.evalue == "symmetric":
            return (
                "rewards of 0 and 1 are not symmetric: start the experiment with a range of 0 to "
                "1, or with a reference"
            )
        if self.reference and self.settings["threshold"]:
            return "counts are tested against a reference only at a threshold of 0"
        return None

    def built(self) -> Algorithm:
        return algorithm_called(self.algorithm, self.settings)

    def guarantee(self) -> str:
        from jaxbandit.protocol import guarantee_on_items

        claim = guarantee_on_items(self.built()) if self.items else self.built().guarantee
        parts = [claim, self._assumption(), self.pilot, _CONDITIONS]
        if self.claims_nothing:
            parts = [_NOTHING_PROVEN if self.learns_scale else _ESTIMATED, self.pilot]
        return " ".join(filter(None, parts))

    def _assumption(self) -> str:
        """What was stated of the noise. An e-value's guarantee names the rest."""
        if self.sigma is None:
            return ""
        if self.states_sigma:
            sigma = "as stated for each arm" if np.ndim(self.sigma) else f"= {self.sigma:g}"
            if self.evalue:
                return f"Here sigma is taken to be known: sigma {sigma}."
            return f"It assumes that the noise is at most that of a normal with sigma {sigma}."
        assert self.reward_range is not None
        span = "[{:g}, {:g}]".format(*self.reward_range)
        return f"The range is {span}." if self.evalue else f"It assumes rewards in {span}."


def texts(labels: Any) -> list[str]:
    """Of none, one or several labels."""
    several = () if labels is None else [labels] if isinstance(labels, str | int) else labels
    return [str(label) for label in several]


def algorithm_called(name: str, settings: dict[str, Any]) -> Algorithm:
    from jaxbandit import discovery, good_arm  # `tell` does without JAX.

    family, _, factory = name.partition(".")
    module = {"good_arm": good_arm, "discovery": discovery}.get(family)
    if module is None or factory not in module.__all__:
        raise ValueError(f"algorithm must be one of jaxbandit's own, to be stored; got {name!r}")
    return getattr(module, factory)(**settings)


def shuffler(seed: int, purpose: str, number: int = 0) -> np.random.RandomState:
    """A stream that no version of NumPy changes. It is good until the thread's next call."""
    if not hasattr(_threads, "stream"):  # A new one costs far more than a new seed.
        _threads.stream = np.random.RandomState()
    _threads.stream.seed([seed, zlib.crc32(purpose.encode()), number])
    return _threads.stream
