"""What is fixed when an experiment starts: its algorithm, its noise and its seed."""

from __future__ import annotations

import dataclasses
import functools
import threading
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit._goals import GOALS
from jaxbandit._objective import Objective
from jaxbandit._traits import NoiseModel, Traits

if TYPE_CHECKING:
    from jaxbandit._noise import Resolved

MAX_OBSERVATIONS = 10**9
MAX_COUNT = 10**7  # measurements in one row
_LARGEST_REWARD = 1e18  # float32 must hold its square
_threads = threading.local()


@dataclasses.dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """The keywords of `Experiment.create`, as yet unchecked, and what other callers add."""

    sigma: ArrayLike | None = None
    reward_range: tuple[float, float] | None = None
    reference: str | Iterable[object] | None = None
    positive: str | Iterable[object] | None = None
    pilot: object = None
    capacity: int | None = None
    rounds: int | None = None
    seed: int = 0
    max_observations: float | None = None
    columns: Mapping[str, str] | None = None
    items: Iterable[object] | None = None
    digest: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design:
    """The first entry of the log. Its fields are JSON values, and part of the file's format.

    Attributes:
        sigma: One scale or one for each arm, as stated or as half the range; or None.
        noise_is_estimated: Whether σ and the range came from a table's values, and so back nothing.
        capacity: How many arms the algorithm is built for.
        seats: [capacity] the algorithm's numbers for the arms as they join, unless 0, 1, 2, ...
        reference: The labels of the controls that the arms are compared with.
        positive: The labels of controls that are measured beside them, and count for nothing.
        items: Their labels, if each request is for an arm and an item.
        shares_items: Whether all arms meet them in one order.
        item_seed: Of the orders of the items, if it is not `seed`.
        item_order: The one order of the items, if it does not come from a seed.
        noisy: Whether a pair may score differently each time. Items are then drawn with
            replacement, so that an arm's rewards are independent and never run out.
        by_ranks: Whether a search may steer by ranks in the algorithm's place.
        ranks_version: Of the rule by ranks, so that a stored search goes on as it began.
        uses_variance: Whether bounds and e-values use the variance of rewards inside their range.
        digest: Of whatever the labels stand for, for the caller to compare.
        columns: The titles that the command read the arms under, by their part, for `tell`.
        pilot: A sentence on how a pilot was used.
        pilot_excess: [sides, capacity] `HeadStart.excess`, if a pilot gives the algorithm one.
        pilot_counts: [capacity] `HeadStart.count`, likewise.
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
    positive: Sequence[str] = ()
    rounds: int | None = None
    items: Sequence[str] = ()
    shares_items: bool = False
    item_seed: int | None = None
    item_order: Sequence[int] = ()
    noisy: bool = False
    by_ranks: bool = False
    ranks_version: int = 1
    uses_variance: bool = False
    digest: str | None = None
    pilot: str = ""
    pilot_excess: Sequence[Sequence[float]] = ()
    pilot_counts: Sequence[float] = ()
    columns: dict[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, created: Mapping[str, Any]) -> Design:
        """From the entry that creates a log. One of format 1 states no capacity."""
        fields: dict[str, Any] = {"capacity": len(created["label"]), **created["setup"]}
        return cls(**fields)

    @property
    def goal(self) -> str:
        return self.algorithm.partition(".")[0]

    @property
    def tests_arms(self) -> bool:
        """Whether arms are tested against a threshold, and not compared with each other."""
        return GOALS[self.goal].tests_arms

    @property
    def controls(self) -> set[str]:
        """The labels that the algorithm knows nothing of."""
        return {*self.reference, *self.positive}

    @property
    def finite_items(self) -> int:
        """How many items an arm can have before its mean is exact; 0 if they never run out."""
        return 0 if self.noisy else len(self.items)

    @property
    def seed_of_items(self) -> int:
        return self.seed if self.item_seed is None else self.item_seed

    @property
    def reward_limits(self) -> Sequence[float]:
        """The lowest and highest reward that can be recorded."""
        return self.reward_range or (-_LARGEST_REWARD, _LARGEST_REWARD)

    @property
    def learns_scale(self) -> bool:
        """Whether the algorithm steers by a σ that is estimated from the answers."""
        return self.sigma is None and not self.tests_arms

    @property
    def claims_nothing(self) -> bool:
        """Whether it runs on a σ that nobody stated, so that no bound is reported."""
        return self.learns_scale or self.noise_is_estimated

    @functools.cached_property
    def objective(self) -> Objective:
        return Objective.of(self.settings)

    @functools.cached_property
    def resolved(self) -> Resolved:
        """The algorithm, built again from its name and settings, with its noise and its claim."""
        # These load JAX, which a plain `tell` does without.
        from jaxbandit._catalog import as_stored
        from jaxbandit._noise import Noise, Source, resolve

        is_known = self.sigma is not None or self.reward_range is not None
        source = Source.STATED if is_known else Source.UNKNOWN
        noise = Noise(
            source=Source.ESTIMATED if self.noise_is_estimated else source,
            sigma=None if self.sigma is None else np.asarray(self.sigma, float),
            reward_range=(self.reward_range[0], self.reward_range[1])
            if self.reward_range
            else None,
            has_reference=bool(self.reference),
            items_run_out=bool(self.finite_items),
            shares_draws=self.shares_items and self.noisy,
            is_graded=self.uses_variance,
        )
        return resolve(as_stored(self.algorithm, self.settings), noise)

    @functools.cached_property
    def traits(self) -> Traits:
        from jaxbandit.protocol import traits_of

        return traits_of(self.resolved.algorithm)

    def why_no_counts(self, *, as_fractions: bool = False) -> str | None:
        """Why answers cannot come as successes and counts, if they cannot.

        With `as_fractions`, each row would be one measurement, and not so many independent events.
        """
        low, high = self.reward_range or (0, 1)
        if self.traits.needs_own_pull_order or self.items:
            return f"this experiment with {self.algorithm} takes one measurement to a request"
        if low > 0 or high < 1:
            return f"successes are rewards of 0 and 1, outside the range [{low:g}, {high:g}]"
        if self.traits.noise is NoiseModel.SYMMETRIC:
            return (
                "rewards of 0 and 1 are not symmetric: start the experiment with a range of 0 to "
                "1, or with a reference"
            )
        if self.reference and self.objective.threshold and not as_fractions:
            return "counts are tested against a reference only at a threshold of 0"
        return None


def texts(labels: str | int | Iterable[object] | None) -> list[str]:
    """A list of labels as text, from None, one label or several."""
    several = () if labels is None else [labels] if isinstance(labels, str | int) else labels
    return [str(label) for label in several]


def seeded_stream(seed: int, purpose: str, number: int = 0) -> np.random.RandomState:
    """A random stream that no version of NumPy changes, so that stored experiments replay.

    The generator is reused, so it is valid only until this thread's next call.
    """
    if not hasattr(_threads, "stream"):  # A new one costs far more than a new seed.
        _threads.stream = np.random.RandomState()
    _threads.stream.seed([seed, zlib.crc32(purpose.encode()), number])
    return _threads.stream
