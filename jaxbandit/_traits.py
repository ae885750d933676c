"""What an algorithm declares about itself, so that no other package has to know it by name."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any

from jaxbandit._claims import Claim


class NoiseModel(enum.Enum):
    """What an algorithm's bounds or e-values assume of the rewards."""

    SCALE = enum.auto()  # they are sub-Gaussian with a known σ, or lie in a known range
    SYMMETRIC = enum.auto()  # they are symmetric, at any scale
    REFERENCE = enum.auto()  # they are compared with the control wells on the same plate


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """An algorithm's declaration. What more its steps can do is in their `Capabilities`.

    Attributes:
        claim: What is proven for independent rewards.
        item_claim: What is proven where items are drawn without replacement, if anything.
        shared_draw_claim: What is proven where all arms get the same items, drawn with
            replacement, if `claim` needs the arms to be independent of each other.
        noise: What those claims assume of the rewards.
        variants: For each other noise model that it can switch to, the settings that do so. They
            are used when nobody has stated σ or a range, or when there is a reference.
        is_parametric: Whether it works with the likelihood of Bernoulli or Gaussian rewards, and
            so is refused arms that are known to be neither.
        has_brackets: Whether it opens ever larger random subsets of the arms. Its state then grows
            with the horizon, and it can take no reward for an arm whose bracket is not yet open.
        needs_own_pull_order: Whether it can take only the very measurements that it asked for, in
            that order, as an algorithm that works in phases does.
        most_pulls: The pulls by which it has stopped whatever it sees, if it has such a budget.
        for_graded_rewards: The `Steps` that run in its place if rewards may lie strictly inside a
            known range. They use the variance, keep the claims, and act alike on the range's ends.
        users_params: The parameters that are there only for a user's index or policy to read.
        former_settings: For each keyword that earlier releases lacked, the value that does what
            they did. A file that they stored goes on with these.
    """

    claim: Claim
    item_claim: Claim | None = None
    shared_draw_claim: Claim | None = None
    noise: NoiseModel = NoiseModel.SCALE
    variants: Mapping[NoiseModel, Mapping[str, object]] = dataclasses.field(default_factory=dict)
    is_parametric: bool = False
    has_brackets: bool = False
    needs_own_pull_order: bool = False
    most_pulls: int | None = None
    for_graded_rewards: Any = None
    users_params: tuple[str, ...] = ()
    former_settings: Mapping[str, object] = dataclasses.field(default_factory=dict)
