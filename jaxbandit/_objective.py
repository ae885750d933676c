"""What a run seeks. An algorithm declares which of its settings say so, and no others are read.

Saved results and experiments keep only an algorithm's name and settings, so this imports no JAX.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

DEFAULT_DELTA = 0.05
PROTOCOL_SETTINGS = "threshold", "delta", "minimize", "below", "control"
"""The settings that state the objective of a user's own algorithm. The manual names them."""
OBJECTIVE_SETTINGS = *PROTOCOL_SETTINGS, "epsilon", "stopping", "two_sided", "k"
"""Those that may state the objective of one of the package's."""


@dataclasses.dataclass(frozen=True)
class Objective:
    """The settings whose meaning does not depend on the algorithm.

    Attributes:
        threshold: Arms are sought whose means are beyond it. None if the best are sought.
        k: How many arms are to be selected. None if the goal is another.
        epsilon: The algorithm stops once its arm is within this of the best, or its k arms within
            this of the k-th best. None if it does not. With a `stopping` rule and no ε it is 0.
        delta: The error level.
        seeks_low: Whether low means are the good ones: the setting `minimize` or `below`.
        two_sided: Whether means on both sides of the threshold are sought.
        control: The error rate of discoveries: "fdr", "fwer" or "fwer-fwpd", if there is a choice.
    """

    threshold: float | None
    k: int | None
    epsilon: float | None
    delta: float
    seeks_low: bool
    two_sided: bool
    control: str | None

    @classmethod
    def of(
        cls, settings: Mapping[str, Any], declared: Collection[str] = OBJECTIVE_SETTINGS
    ) -> Objective:
        """The objective that the `declared` ones among some `settings` state."""
        stated = {name: settings[name] for name in declared if name in settings}
        return cls(
            threshold=stated.get("threshold"),
            k=stated.get("k"),
            epsilon=stated.get("epsilon", 0.0 if "stopping" in stated else None),
            delta=stated.get("delta", DEFAULT_DELTA),
            seeks_low=bool(stated.get("minimize") or stated.get("below")),
            two_sided=bool(stated.get("two_sided")),
            control=stated.get("control"),
        )

    @property
    def sign(self) -> int:
        """Multiplying a mean by it makes higher better."""
        return -1 if self.seeks_low else 1

    @property
    def side(self) -> str:
        """Where discoveries lie, to be followed by the threshold in a sentence."""
        return "away from" if self.two_sided else "below" if self.seeks_low else "above"

    @property
    def controls_fdr(self) -> bool:
        return self.control == "fdr"

    @property
    def may_share_items(self) -> bool:
        """Whether all arms may meet the items in one order.

        A shared order makes the arms' rewards dependent, which the proofs about the false
        discovery rate exclude. FWER-FWPD builds its shortlist by such a proof.
        """
        return self.control not in ("fdr", "fwer-fwpd")

    def check_arms(self, n: int, name: str = "k") -> None:
        """Refuse a k that leaves nothing to choose among n arms. The user knows it by `name`."""
        if self.k is not None and not 1 <= self.k < n:
            raise ValueError(
                f"{name} must be from 1 to n - 1, where n is the number of arms, but it is "
                f"{self.k:,} and n is {n:,}"
            )

    def is_beyond(self, means: NDArray[np.floating]) -> NDArray[np.bool_]:
        """Whether each mean is on a sought side of the threshold. A mean equal to it is not."""
        threshold = np.asarray(self.threshold, np.promote_types(means.dtype, np.float32))
        under, over = exceeds(threshold, means, threshold), exceeds(means, threshold, threshold)
        return under | over if self.two_sided else under if self.seeks_low else over


def undeclared(settings: Collection[str], declared: Collection[str]) -> tuple[str, ...]:
    """The `settings` that could state an objective, but are not `declared` to."""
    return tuple(x for x in OBJECTIVE_SETTINGS if x in settings and x not in declared)


def exceeds(first: ArrayLike, second: ArrayLike, scale: ArrayLike) -> NDArray[np.bool_]:
    """Whether `first` > `second` by more than the rounding of numbers as large as `scale`."""
    single = np.asarray(scale).dtype == np.float32  # as a prior's means usually are
    rounding = np.finfo(np.float32).eps if single else 4 * np.finfo(np.float64).eps
    return np.subtract(first, second) > rounding * np.abs(scale)
