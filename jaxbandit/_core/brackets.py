"""Brackets: growing random subsets of the arms, and the slots of a `Table` in which they lie.

Bracket r, from 0, holds `first`·`growth`^r arms. Each has an aligned run of slots whose length is a
power of two, since that is what one node of a tournament tree covers. Slots that are left over are
padding, and hold no arm. With first = 2 and growth = 2:

    independent   slots 0-1 | 4-7 | 8-15     each bracket is a random subset of its own, so an
                                             arm may lie in several slots
    nested        slots 0-1, 0-3, 0-7        each bracket is a prefix of one random permutation,
                                             so an arm has one slot however many brackets hold it

Nested brackets of 3, 9 and 27 arms have the slots 0-3, 0-15 and 0-63. The arms that each adds lie
after the padding of the one before: in slots 0-2, 4-9 and 16-33.

Experiments store slots, so neither this layout nor the shuffle may change.
"""

from __future__ import annotations

import dataclasses
import functools
import math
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
KEYWORDS = "preset", *PRESETS["theory"], "growth", "pace"
"""Those of `resolve`, which every algorithm with brackets passes on."""
_ROUNDING = 2.0**-21  # covers the relative error of a float32 quotient


def resolve(
    preset: str,
    *,
    first_bracket: int | None = None,
    share: bool | None = None,
    draw: str | None = None,
    stop_at_n: bool | None = None,
    prune: bool | None = None,
    growth: int = 2,
    pace: float | None = None,
) -> dict[str, Any]:
    """A preset's bracket settings, with each choice that is not None in place of its default.

    Stored files know a run by its exact settings, so "growth" is listed only if it is not the
    paper's 2, and "pace" only if it is given.
    """
    options = dict(PRESETS[_checks.choice("preset", preset, PRESETS)])
    choices = zip(options, (first_bracket, share, draw, stop_at_n, prune), strict=True)
    given = {name: value for name, value in choices if value is not None}
    if given.get("share") is False:
        options["draw"] = "independent"
    if given.get("draw") == "nested":
        options.update(share=True, stop_at_n=True)
    options.update(given)
    options["first_bracket"] = _checks.integer(
        "first_bracket", options["first_bracket"], 2, MAX_ARMS
    )
    for name in ("share", "stop_at_n", "prune"):
        options[name] = _checks.flag(name, options[name])
    nested = _checks.choice("draw", options["draw"], ("independent", "nested")) == "nested"
    if nested and not options["share"]:
        raise ValueError("draw='nested' needs share=True: an arm has one set of samples")
    if (growth := _checks.integer("growth", growth, 2, MAX_ARMS)) != 2:
        options["growth"] = growth
    if pace is not None:
        options["pace"] = _checks.positive("pace", pace)
    return {"preset": preset, **options}


def is_as_printed(settings: Mapping[str, Any]) -> bool:
    """Whether these are the brackets of the paper's Algorithm 1, which its theorems are about."""
    has_schedule = settings.get("growth", 2) == 2 and settings.get("pace", 1) == 1
    return has_schedule and settings.items() >= PRESETS["theory"].items()


@dataclasses.dataclass(frozen=True)
class Brackets:
    """The choices that `resolve` checks, before n is known. By default: one bracket of all arms.

    The pace is not among them. It changes no shape, so it is a traced parameter.

    Attributes:
        reads_pace: False if a parameter called "pace" belongs to a user's function instead.
    """

    first: int = MAX_ARMS
    shared: bool = True
    nested: bool = True
    stop_at_n: bool = True
    prune: bool = False
    growth: int = 2
    reads_pace: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Brackets:
        return cls(
            first=options["first_bracket"],
            shared=options["share"],
            nested=options["draw"] == "nested",
            stop_at_n=options["stop_at_n"],
            prune=options["prune"],
            growth=options.get("growth", 2),
            reads_pace=True,
        )

    def pace(self, params: Mapping[str, Any]) -> Any:
        """How many times as soon as in the paper the brackets open; None if that is not set."""
        return params.get("pace") if self.reads_pace else None

    def plan(self, n: int, horizon: int, *, early: bool = False) -> BracketPlan:
        """The brackets of n arms that can open within `horizon` rounds at the paper's pace.

        With `early`, it also has room for those that open before their round, as happens in a
        screen once every arm of the open brackets has been accepted.
        """
        width, count = self.first, 1
        while width < n or not self.stop_at_n:
            if _due(width) > horizon and not (early and width < n and width <= horizon):
                break
            width, count = self.growth * width, count + 1
        nested = self.nested or count == 1
        return BracketPlan(n, self.first, count, nested, self.shared, self.growth)

    def slots(self, n: int, horizon: int, *, early: bool = False) -> int:
        return self.plan(n, horizon, early=early).slots

    def horizon(self, n: int, pulls: int, params: Mapping[str, float]) -> int:
        """See `Sizing`. At twice the pace, as many brackets open as in twice the pulls."""
        pace = max(self.pace(params) or 1, 1)
        if pulls * pace > FOREVER and not self.stop_at_n:
            raise ValueError(
                f"pace times pulls must be under 2**31 unless stop_at_n=True, but {pace:g} times "
                f"{pulls:,} is not: brackets would go on opening past the last that can be held"
            )
        reach = rounded(math.ceil(pulls * pace))
        all_open = n <= ALWAYS_ALLOCATED_ARMS or self.plan(n, reach).sizes[-1] == n
        return FOREVER if self.stop_at_n and all_open else reach


def _due(width: int) -> float:
    """The round from which the paper opens the next bracket, after one of M arms: M·log₂M."""
    return width * math.log2(width)


@dataclasses.dataclass(frozen=True)
class BracketPlan:
    """Where the R brackets that can open within the horizon lie. It is known while tracing."""

    n: int
    first: int  # arms in the first bracket, if there are that many
    count: int = 1  # R
    nested: bool = True
    shared: bool = True
    growth: int = 2

    @property
    def numbers(self) -> Any:
        """[R] 0, 1, ...: a NumPy array, which comparisons with traced values turn into JAX's."""
        return np.arange(self.count, dtype=np.int32)

    @functools.cached_property
    def sizes(self) -> NDArray[np.int32]:
        """[R] arms in each bracket."""
        return np.array([min(self._width(r), self.n) for r in range(self.count)], np.int32)

    @property
    def until_all_arms(self) -> int:
        """How many brackets there would be up to the first that holds all n arms."""
        return next(r + 1 for r in range(32) if self._width(r) >= self.n)

    def opening_rounds(self, pace: Array | None = None) -> tuple[Any, ...]:
        """[R - 1] the round, from 1, in which each bracket after the first opens."""
        due = [_due(self._width(r)) for r in range(self.count - 1)]
        if pace is None:
            return tuple(np.int32(min(math.ceil(x), FOREVER)) for x in due)
        # A quotient that is whole but for float32's rounding, such as 896 / 0.7, counts as whole.
        exact = np.array(due, np.float32) / pace
        nearest = jnp.round(exact)
        rounds = jnp.where(jnp.abs(exact - nearest) <= _ROUNDING * exact, nearest, jnp.ceil(exact))
        return tuple(jnp.where(rounds < FOREVER, rounds.astype(jnp.int32), FOREVER))

    @functools.cached_property
    def segments(self) -> Segment:
        """[R] the slots of each bracket, padding included."""
        starts, lengths = self._runs
        if self.nested:
            starts, lengths = np.zeros_like(starts), self.ends
        return Segment(starts, np.array([(x - 1).bit_length() for x in lengths.tolist()], np.int32))

    @functools.cached_property
    def ends(self) -> NDArray[np.int32]:
        """[R] the slot after each bracket's last arm."""
        starts, lengths = self._runs
        return np.maximum.accumulate(np.where(lengths > 0, starts + lengths, 0)).astype(np.int32)

    @property
    def slots(self) -> int:
        return int(self.ends[-1])

    def segment(self, bracket: Array | None) -> Segment:
        """The slots of one bracket, or of the last if `bracket` is None."""
        firsts, bits = self.segments
        if bracket is None or self.count == 1:
            return Segment(firsts[-1], bits[-1])
        own = jnp.minimum(bracket + bits[0], bits[-1]) if self._doubles else take(bits, bracket)
        return Segment(np.int32(0) if self.nested else take(firsts, bracket), own)

    def bracket_of(self, slot: Array) -> Array:
        """The first bracket that holds a slot."""
        if self.count == 1:
            return jnp.zeros_like(slot)
        if self.nested and self._doubles:
            return 32 - lax.clz(slot >> (self.first.bit_length() - 1))
        return (slot[..., None] >= self._runs[0][1:]).sum(-1, dtype=jnp.int32)

    def filled(self, slot: Array) -> Array:
        """Whether a slot holds an arm."""
        starts, lengths = self._runs
        if lengths.sum() == self.slots:  # There is no padding.
            return slot < self.slots
        position = slot[..., None] - starts
        return ((position >= 0) & (position < lengths)).any(-1)

    def draw(self, key: Array) -> Array:
        """[slots] the arm in each slot, or NO_ARM. The horizon changes no bracket's arms."""
        keys = threefry.fold_in(threefry.from_jax(key), 0 if self.nested else self.numbers)
        starts, lengths = self._runs
        if self.nested:
            (order,) = shuffled(keys, self.n, [int(self.sizes[-1])])
            if len(order) == self.slots:
                return order
            runs = jnp.split(order, self.sizes[:-1])
        else:
            runs = shuffled(keys, self.n, lengths.tolist())
        gaps = np.diff(np.minimum([*starts, self.slots], self.slots)) - lengths
        pairs = zip(runs, gaps, strict=True)
        return jnp.concatenate(
            [jnp.pad(arms, (0, gap), constant_values=NO_ARM) for arms, gap in pairs]
        )

    @functools.cached_property
    def _runs(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """[R] the first slot and the number of the arms that each bracket adds to the table."""
        lengths = np.diff(self.sizes, prepend=0) if self.nested else self.sizes
        starts, end = [], 0  # of the padded slots so far
        for length in lengths.tolist():
            if self.nested:
                starts.append(end)
                end = power_of_two(end + length)
            else:
                span = power_of_two(length)
                starts.append(-(-end // span) * span)
                end = starts[-1] + span
        return np.array(starts, np.int32), lengths.astype(np.int32)

    def _width(self, bracket: int) -> int:
        """The arms that a bracket would hold if there were no end to them."""
        return int(self.first * self.growth**bracket)

    @property
    def _doubles(self) -> bool:
        """Whether the widths are successive powers of two, so that bit counts replace look-ups."""
        return self.growth == 2 and self.first == power_of_two(self.first)
