"""Brackets: growing random subsets of the arms, and the slots of a `Table` in which they lie.

Bracket r, from 0, holds `first`·2^r arms. With first = 2 and n = 10:

    independent   slots 0-1 | 4-7 | 8-15     each bracket is a random subset of its own, so an
                                             arm may lie in several slots
    nested        slots 0-1, 0-3, 0-7        each bracket is a prefix of one random permutation,
                                             so an arm has one slot however many brackets hold it

Experiments store slots, so neither this layout nor the shuffle may change.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._core import threefry
from jaxbandit._core.arrays import power_of_two, take
from jaxbandit._core.layouts.base import Segment
from jaxbandit._core.shuffle import shuffled
from jaxbandit._core.steps import ALWAYS_ALLOCATED_ARMS, FOREVER, rounded
from jaxbandit.arms import MAX_ARMS
from jaxbandit.protocol import NO_ARM

PRESETS: dict[str, dict[str, Any]] = {
    "theory": {
        "first_bracket": 2,
        "share": False,
        "draw": "independent",
        "stop_at_n": False,
        "prune": False,
    },
    "practical": {
        "first_bracket": 64,
        "share": True,
        "draw": "nested",
        "stop_at_n": True,
        "prune": True,
    },
}


def resolve(
    preset: str,
    *,
    first_bracket: int | None = None,
    share: bool | None = None,
    draw: str | None = None,
    stop_at_n: bool | None = None,
    prune: bool | None = None,
) -> dict[str, Any]:
    """A preset's bracket options, with each choice that is not None in place of its default."""
    options = dict(PRESETS[_checks.choice("preset", preset, PRESETS)])
    choices = zip(options, (first_bracket, share, draw, stop_at_n, prune), strict=True)
    given = {name: value for name, value in choices if value is not None}
    if given.get("share") is False:
        options["draw"] = "independent"
    if given.get("draw") == "nested":
        options.update(share=True, stop_at_n=True)
    options.update(given)
    size = options["first_bracket"] = _checks.integer(
        "first_bracket", options["first_bracket"], 2, MAX_ARMS
    )
    if size != power_of_two(size):
        raise ValueError(f"first_bracket must be a power of two, got {size}")
    for name in ("share", "stop_at_n", "prune"):
        options[name] = _checks.flag(name, options[name])
    nested = _checks.choice("draw", options["draw"], ("independent", "nested")) == "nested"
    if nested and not options["share"]:
        raise ValueError("draw='nested' needs share=True: an arm has one set of samples")
    return {"preset": preset, **options}


@dataclasses.dataclass(frozen=True)
class Brackets:
    """The choices that `resolve` checks, before n is known. By default: one bracket of all arms."""

    first: int = MAX_ARMS
    shared: bool = True
    nested: bool = True
    stop_at_n: bool = True
    prune: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Brackets:
        first, nested = options["first_bracket"], options["draw"] == "nested"
        return cls(first, options["share"], nested, options["stop_at_n"], options["prune"])

    def plan(self, n: int, horizon: int, *, early: bool = False) -> BracketPlan:
        """The brackets that can open within `horizon` pulls of n arms.

        With `early`, it also has room for those that open before their round, as happens in a
        screen once every arm of the open brackets has been accepted.
        """
        width, count = self.first, 1
        while width < n or not self.stop_at_n:
            if _due(width) > horizon and not (early and width < n and width <= horizon):
                break
            width, count = 2 * width, count + 1
        return BracketPlan(n, self.first, count, self.nested or count == 1, self.shared)

    def horizon(self, n: int, pulls: int) -> int:
        """See `Steps.horizon`."""
        all_open = n <= ALWAYS_ALLOCATED_ARMS or self.plan(n, rounded(pulls)).sizes[-1] == n
        return FOREVER if self.stop_at_n and all_open else rounded(pulls)


def _due(width: int) -> int:
    """The round in which the next bracket opens, after one of `width` = 2^ℓ arms: ℓ·2^ℓ."""
    return width * (width.bit_length() - 1)


@dataclasses.dataclass(frozen=True)
class BracketPlan:
    """Where the R brackets that can open within the horizon lie. It is known while tracing."""

    n: int
    first: int  # arms in the first bracket, if there are that many
    count: int = 1  # R
    nested: bool = True
    shared: bool = True

    @property
    def numbers(self) -> Any:
        """[R] 0, 1, ...: a NumPy array, which comparisons with traced values turn into JAX's."""
        return np.arange(self.count, dtype=np.int32)

    @functools.cached_property
    def sizes(self) -> NDArray[np.int32]:
        """[R] arms in each bracket."""
        return np.array([min(self.first << r, self.n) for r in range(self.count)], np.int32)

    @functools.cached_property
    def opens(self) -> NDArray[np.int32]:
        """[R + 1] the round, from 1, in which each bracket opens; and then one that never comes."""
        due = (min(_due(self.first << r), FOREVER) for r in range(self.count - 1))
        return np.array([1, *due, FOREVER], np.int32)

    @functools.cached_property
    def segments(self) -> Segment:
        """[R] the slots of each bracket, padding included."""
        bits, firsts, end = [(size - 1).bit_length() for size in self.sizes.tolist()], [], 0
        for span in (1 << own for own in bits):
            firsts.append(0 if self.nested else -(-end // span) * span)
            end = firsts[-1] + span
        return Segment(np.array(firsts, np.int32), np.array(bits, np.int32))

    @property
    def slots(self) -> int:
        return int(self.segments.first[-1] + self.sizes[-1])

    def segment(self, bracket: Array | None) -> Segment:
        """The slots of one bracket, or of the last if `bracket` is None."""
        if bracket is None or self.count == 1:
            return Segment(*(part[-1] for part in self.segments))
        bits = jnp.minimum(bracket + self.segments.bits[0], self.segments.bits[-1])
        return Segment(np.int32(0) if self.nested else take(self.segments.first, bracket), bits)

    def bracket_of(self, slot: Array) -> Array:
        """The first bracket that holds a slot."""
        if self.nested:
            doublings = 32 - lax.clz(slot >> (self.first.bit_length() - 1))
            return doublings if self.count > 1 else jnp.zeros_like(slot)
        return (slot[..., None] >= self.segments.first[1:]).sum(-1, dtype=jnp.int32)

    def filled(self, slot: Array) -> Array:
        """Whether a slot holds an arm."""
        if self.nested:
            return slot < self.slots
        position = slot[..., None] - self.segments.first
        return ((position >= 0) & (position < self.sizes)).any(-1)

    def draw(self, key: Array) -> Array:
        """[slots] the arm in each slot, or NO_ARM. The horizon changes no bracket's arms."""
        keys = threefry.fold_in(threefry.from_jax(key), 0 if self.nested else self.numbers)
        if self.nested:
            return shuffled(keys, self.n, [self.slots])[0]
        drawn = shuffled(keys, self.n, self.sizes.tolist())
        gaps = np.diff([*self.segments.first, self.slots]) - self.sizes
        pairs = zip(drawn, gaps, strict=True)
        return jnp.concatenate(
            [jnp.pad(arms, (0, gap), constant_values=NO_ARM) for arms, gap in pairs]
        )
