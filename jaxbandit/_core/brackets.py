"""Brackets: growing random subsets of the arms, laid out in the slots of one tournament tree.

Independent brackets each own a segment of slots. Nested bracket r is the first r segments of one
permutation, so that an arm has one slot however many brackets hold it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._core import tournament
from jaxbandit._core.rows import take
from jaxbandit._core.shuffle import shuffled
from jaxbandit._core.tournament import Tree, Winner, power_of_two
from jaxbandit.arms import MAX_ARMS
from jaxbandit.protocol import NO_ARM, State, repeat_while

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
ONE_BRACKET: dict[str, Any] = {**PRESETS["practical"], "first_bracket": MAX_ARMS, "prune": False}
"""The options under which a bracketed algorithm is its plain baseline over all arms."""


def resolve(preset: str, **choices: Any) -> dict[str, Any]:
    """A preset's bracket options, with each choice that is not None in place of its default."""
    options = dict(PRESETS[_checks.choice("preset", preset, PRESETS)])
    given = {name: value for name, value in choices.items() if value is not None}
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
class Layout:
    """Where the R brackets that can open within the horizon lie. It is known while tracing."""

    n: int
    nested: bool
    shared: bool
    sizes: NDArray[np.int32]  # [R] arms in each bracket
    opens: NDArray[np.int32]  # [R] the round, from 1, in which it opens
    starts: NDArray[np.int32]  # [R] first slot of its segment
    spans: NDArray[np.int32]  # [R] slots in its segment, padding included
    filled: NDArray[np.int32]  # [R] slots in its segment that hold an arm

    @property
    def count(self) -> int:
        return len(self.sizes)

    @property
    def slots(self) -> int:
        return int(self.starts[-1] + self.filled[-1])

    @property
    def ranks(self) -> Any:
        """[R] 0, 1, ...: a NumPy array, which comparisons with traced values turn into JAX's."""
        return np.arange(self.count, dtype=np.int32)

    @property
    def firsts(self) -> NDArray[np.int32]:
        """[R] the first slot of each bracket."""
        return np.zeros_like(self.starts) if self.nested else self.starts

    @property
    def extents(self) -> NDArray[np.int32]:
        """[R] the slots of each bracket, padding included."""
        return np.array([power_of_two(size) for size in self.sizes.tolist()], np.int32)

    @property
    def copies(self) -> bool:
        """Whether one reward changes a slot in each bracket that holds the arm."""
        return self.shared and not self.nested


def layout(options: Mapping[str, Any], n: int, horizon: int, *, early: bool = False) -> Layout:
    """Plan the brackets. With `early`, leave room for those that open when all others are spent."""
    width, opens, sizes = options["first_bracket"], [1], [min(options["first_bracket"], n)]
    while sizes[-1] < n or not options["stop_at_n"]:
        due = width * (width.bit_length() - 1)
        if due > horizon and not (early and sizes[-1] < n and sizes[-1] <= horizon):
            break
        width *= 2
        opens.append(min(due, 2**31 - 1))
        sizes.append(min(width, n))
    nested = options["draw"] == "nested"
    if nested:  # brackets after the one of size n add a segment with no arms
        filled = [sizes[0], *np.diff(sizes)]
        spans = [
            power_of_two(sizes[0]),
            *(size if size < n else 1 for size in sizes[:-1]),
        ]
    else:
        filled, spans = sizes, [power_of_two(size) for size in sizes]
    starts, end = [], 0
    for span in spans:
        starts.append(-(-end // span) * span)
        end = starts[-1] + span
    arrays = (np.array(part, np.int32) for part in (sizes, opens, starts, spans, filled))
    return Layout(n, nested, options["share"], *arrays)


class Members(NamedTuple):
    arm: Array  # [slots] the arm in each slot, or NO_ARM
    slots: Array | None  # [n, R] each arm's slot in each bracket, or -1; None for nested brackets


def draw(plan: Layout, key: Array) -> Members:
    """Draw the brackets. The horizon changes how many there are, never who is in them."""
    if plan.nested:
        positions = jnp.arange(plan.slots)
        arms = shuffled(jax.random.fold_in(key, 0), plan.n, positions)
        return Members(jnp.where(positions < plan.n, arms, NO_ARM), None)
    rank, position = slot_ranks(plan), np.arange(plan.slots)
    arms = jnp.full(plan.slots, NO_ARM, jnp.int32)
    for r, (start, size) in enumerate(zip(plan.starts, plan.sizes, strict=True)):
        drawn = shuffled(jax.random.fold_in(key, r), plan.n, jnp.arange(size))
        arms = arms.at[start : start + size].set(drawn)
    slots = jnp.full((plan.n, plan.count), -1, jnp.int32)
    held = jnp.where(arms == NO_ARM, plan.n, arms)
    return Members(arms, slots.at[held, rank].set(position.astype(np.int32), mode="drop"))


def slot_ranks(plan: Layout) -> NDArray[np.int32]:
    """[slots] the segment of each slot."""
    return np.repeat(plan.ranks, np.diff([*plan.starts, plan.slots]))


def segment_of(plan: Layout, slot: Array) -> Array:
    return sum(((slot >= start).astype(jnp.int32) for start in plan.starts[1:]), slot * 0)


def rank(plan: Layout, scores: Array, fan_out: int) -> Tree:
    """A tree of the [slots, C] `scores`, with -inf where there is no arm. It costs O(slots)."""
    return tournament.build(scores, fan_out, int(plan.extents.max()))


def rescore(tree: Tree, slot: Array, scores: Array, wanted: Array | bool = True) -> Tree:
    """Set the `scores` [C] of one `slot` [], or [R, C] of a `slot` [R] (or -1) in each bracket."""
    if slot.ndim:
        return for_each(
            wanted & (slot >= 0),
            lambda tree, r, wanted: rescore(tree, take(slot, r), take(scores, r), wanted),
            tree,
        )
    if wanted is not True:
        slot = jnp.maximum(slot, 0)
        scores = jnp.where(wanted, scores, tournament.score_of(tree, slot))
    return tournament.update(tree, slot, scores)


def for_each(chosen: Array, work: Callable[[State, Array, Array], State], state: State) -> State:
    """Apply `work(state, bracket, wanted)` to the `chosen` [R] brackets, which should be few.

    A trial that waits for others of its batch is not `wanted`, and must be left unchanged.
    """

    def one(carried: tuple[Array, State]) -> tuple[Array, State]:
        left, state = carried
        bracket = jnp.maximum(31 - lax.clz(left), 0)
        return left & ~(1 << bracket), work(state, bracket, left != 0)

    bits = jnp.where(chosen, 1 << np.arange(len(chosen), dtype=np.int32), 0).sum(dtype=jnp.int32)
    return repeat_while(lambda carried: carried[0] != 0, one, (bits, state))[1]


def leaders(plan: Layout, tree: Tree) -> Winner:
    """[R, C] the best slot of each bracket."""
    segments = zip(plan.firsts.tolist(), plan.extents.tolist(), strict=True)
    winners = [tournament.winner(tree, *segment) for segment in segments]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *winners)


def leader_of(plan: Layout, tree: Tree, bracket: Array) -> Winner:
    """[C] the best slot of one bracket."""
    return jax.tree.map(lambda part: take(part, bracket), leaders(plan, tree))


def opened_by(plan: Layout, round_: Array) -> Array:
    """How many brackets are due to be open in a round."""
    return (plan.opens <= round_).sum(dtype=jnp.int32)


def next_in_turn(plan: Layout, usable: Array | NDArray[np.bool_], previous: Array) -> Array:
    """The first `usable` [R] bracket after `previous`, going round. Start from -1."""
    turn = jnp.where(plan.ranks > previous, plan.ranks, plan.ranks + plan.count)
    first = jnp.where(usable, turn, 2 * plan.count - 1).min()
    return jnp.where(first >= plan.count, first - plan.count, first)


def outdone(plan: Layout, merit: Array, is_open: Array) -> Array:
    """[R] whether an open, larger bracket has more `merit` [R]: the rule for pruning."""
    larger = jnp.asarray(plan.sizes[None, :] > plan.sizes[:, None])
    return (larger & is_open[None, :] & (merit[None, :] > merit[:, None])).any(axis=1)
