"""Plates: many pulls that are chosen together, before any of their rewards is seen.

The simulator and live experiments both fill their plates with these functions.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from jaxbandit._checks import Floats
from jaxbandit._core.arrays import either, take
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit.protocol import NO_ARM, Context, Pull

MAX_WELLS = 2**24
"""Counts up to this are exact in float32."""
USUAL_ROUNDS = 3
"""How many plates are assumed to be left, if the user has not said."""
_BISECTIONS = 16
_ROW = 32


class Demand(NamedTuple):
    """How many wells each arm wants, as a function of a cut-off.

    Promising arms want more wells. The cut-off, `level`, is lowered until the plate is full.
    """

    arms: Array  # [slots] the arm in each, or NO_ARM if it asks for nothing
    wells: Callable[[Array], Array]  # level -> [slots] whole numbers, as float32
    low: Array  # [] a level at which they ask for all that they ever will
    high: Array  # [] and one at which they ask for nothing


class PlateRules(NamedTuple):
    """The two functions of an algorithm that choose distinct arms."""

    select: Callable[[Context, Any], Pull]
    withhold: Callable[[Context, Any, Pull], Any] | None  # None allows only plates of one well


def allotted(demand: Demand, size: Array, free: Array | None = None) -> tuple[Pull, Array]:
    """[slots] pulls, and the wells of each, at the level that fills the plate.

    Where arms tie, as fresh ones do, the lower slots are served first. `free` [n] says which arms
    may be on the plate.
    """
    wanted = demand.arms != NO_ARM
    if free is not None:
        wanted &= take(free, jnp.maximum(demand.arms, 0))
    room = size.astype(jnp.float32)

    def asked(level: Array) -> Array:
        return jnp.where(wanted, jnp.minimum(demand.wells(level), room), 0)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return either(asked(middle).sum() >= room, (middle, ends[1]), (ends[0], middle))

    ends = lax.fori_loop(np.int32(0), np.int32(_BISECTIONS), halve, (demand.low, demand.high))
    # In a loop, or XLA may work them out anew for each use, and round a well in or out.
    most, sure = lax.map(asked, jnp.stack(ends))
    slots = jnp.arange(len(wanted), dtype=jnp.int32)
    pulls = Pull(jnp.where(wanted, demand.arms, NO_ARM), slots)
    return pulls, stretched(most, size, sure)


def stretched(wells: Array, size: Array, sure: Array | float = 0.0) -> Array:
    """Scale whole numbers of `wells` so that they total `size`, unless all are 0.

    If they are too few, the list is repeated, the last time in part: [1, 1, 0] for a size of 5
    gives [3, 2, 0]. If they are too many, each slot keeps its `sure` wells, and the rest go to the
    lowest slots.
    """
    wells, room = wells.astype(jnp.float32), size.astype(jnp.float32)
    rounds = size // jnp.clip(wells.sum(), 1, 2 * room).astype(jnp.int32)
    sure = jnp.where(rounds > 0, rounds.astype(jnp.float32) * wells, sure)
    spare = jnp.where(rounds > 0, wells, jnp.maximum(wells - sure, 0))
    return (sure + jnp.clip(room - sure.sum() - _exclusive_cumsum(spare), 0, spare)).astype(
        jnp.int32
    )


def laid_out(pulls: Pull, wells: Array, size: int) -> Pull:
    """[size] a pull for each well: each pull as often as it has `wells`, padded with the last."""
    ends = _exclusive_cumsum(wells.astype(jnp.float32)).astype(jnp.int32) + wells
    passed = jnp.zeros(size, jnp.float32).at[ends].add(1, mode="drop")
    owners = jnp.minimum((_exclusive_cumsum(passed) + passed).astype(jnp.int32), len(wells) - 1)
    return jax.tree.map(lambda column: take(column, owners), pulls)


def distinct(
    rules: PlateRules, context: Context, state: Any, coins: Array, given: Pull, size: Array
) -> tuple[Any, Array, Pull]:
    """Choose up to `size` pulls of distinct arms, by selecting and withholding in turn.

    `given` [places] begins with the pulls that still await an answer, and goes on with NO_ARM.
    Those are withheld first, and count toward `size`.

    Returns:
        A scratch state with all of them withheld, how many places are filled, and the pulls.
    """
    layout, last = layout_of(context), len(coins) - 1

    def at(place: Array) -> Context:
        return dataclasses.replace(context, coin=take(coins, jnp.minimum(place, last)))

    def next_pull(state: Any, place: Array) -> Pull:
        old = jax.tree.map(lambda column: take(column, jnp.minimum(place, last)), given)
        fresh = jax.tree.map(jnp.int32, rules.select(at(place), state))
        return either(old.arm == NO_ARM, fresh, old)

    def one(carried: tuple[Any, Array, Records, Pull]) -> tuple[Any, Array, Records, Pull]:
        state, place, pulls, pull = carried
        if rules.withhold:
            state = rules.withhold(at(place), state, pull)
        return state, place + 1, pulls.set(place, pull), next_pull(state, place + 1)

    first = next_pull(state, jnp.int32(0))
    state, made, pulls, _ = layout.repeat(
        lambda carried: (carried[1] < size) & (carried[3].arm != NO_ARM),
        one,
        (state, jnp.int32(0), Records.of(layout, len(coins), first), first),
    )
    return state, made, pulls.all()


def _exclusive_cumsum(counts: Array) -> Array:
    """The sum of the whole numbers before each. A matrix product is far quicker than `cumsum`."""
    if len(counts) == 1:
        return jnp.zeros_like(counts)
    rows = jnp.pad(counts, (0, -len(counts) % _ROW)).reshape(-1, _ROW)
    within = jnp.dot(rows, np.triu(np.ones((_ROW, _ROW), np.float32), 1), precision="highest")
    return (within + _exclusive_cumsum(rows.sum(axis=1))[:, None]).ravel()[: len(counts)]


class Wells(NamedTuple):
    """A row is one reward, or else the successes among `count` rewards that are 0 or 1."""

    arm: NDArray[np.int64]  # [rows] numbered from 0 in order, with none left out
    total: Floats  # [rows]
    count: NDArray[np.int64]  # type: ignore[assignment]  # [rows]

    @classmethod
    def of(cls, arm: ArrayLike, total: ArrayLike, count: ArrayLike) -> Wells:
        """The rows in the order of their arms."""
        arm, total, count = np.broadcast_arrays(arm, np.asarray(total, float), count)
        order = np.argsort(arm, kind="stable")
        return cls(arm[order], total[order], count[order])
