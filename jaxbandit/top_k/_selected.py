"""What every algorithm for the best k keeps: the k arms with the highest merit.

A pull changes the merit of one arm. So at most one selected arm has to change places with one of
the others, and two tournament trees name both in O(log n).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit import _checks
from jaxbandit._core.arrays import either
from jaxbandit._core.capabilities import Tags
from jaxbandit._core.records import Records
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._traits import Traits
from jaxbandit.protocol import Algorithm, Context

UNSELECTED = -1
SELECTED_TAGS = Tags(lambda state, tag: state.selected.table.arm_in(tag))
"""For an algorithm whose tag is a slot of the `Selected` that is its `state.selected`."""


class Entrant(NamedTuple):
    """An arm's standing in the contest for the k places."""

    arm: Array  # [...] int32
    place: Array  # [...] int32, in the selection; or `UNSELECTED`
    merit: Array  # [...] by which the arms are selected; -inf before the first pull
    hope: Any = None  # [...] by which a rival is chosen for a pull, if the algorithm does that

    def scores(self) -> dict[str, Array]:
        """Selected arms are ranked by "weakest", and the others by "strongest" and "hope"."""
        is_selected = self.place != UNSELECTED
        scores = {
            "weakest": jnp.where(is_selected, -self.merit, -jnp.inf),
            "strongest": jnp.where(is_selected, -jnp.inf, self.merit),
        }
        if self.hope is not None:
            scores["hope"] = jnp.where(is_selected, -jnp.inf, self.hope)
        return scores


class Selected(NamedTuple):
    """The selection. In a tie, an arm that is selected keeps its place."""

    table: Table  # of `Entrant`s, in the slots that the algorithm's other tables use
    arms: Records  # [k] the arm in each place

    @classmethod
    def start(cls, context: Context, key: Array, size: int, k: int, hope: Any = None) -> Selected:
        """`size` arms, as `Table.shuffled` orders them. The first k of them are selected."""
        slots = jnp.arange(size, dtype=jnp.int32)
        places, merit = jnp.where(slots < k, slots, UNSELECTED), jnp.float32(-jnp.inf)
        scores = Entrant(slots, places, merit, hope).scores()
        table = Table.shuffled(
            context,
            key,
            size,
            lambda arms: Entrant(arms, places, merit, hope),
            **dict.fromkeys(scores, 0.0),
        )
        return cls(table.rescored(**scores), Records.of(table.layout, k, table.all().arm[:k]))

    def rated(self, slot: Array, merit: Array, hope: Array | None = None) -> Selected:
        """The selection once the arm in `slot` has this `merit`, and this `hope`."""
        own = self.table[slot]._replace(merit=merit, hope=hope)
        is_selected = own.place != UNSELECTED
        strongest, weakest = self.table.best("strongest"), self.table.best("weakest")
        swaps = jnp.where(is_selected, strongest.score > merit, merit > -weakest.score)
        other_slot = jnp.where(is_selected, strongest.slot, weakest.slot)
        other = self.table[other_slot]

        def moved(selected: Selected) -> Selected:
            entering, leaving = either(is_selected, (other, own), (own, other))
            table = _written(selected.table, other_slot, other._replace(place=own.place))
            return Selected(table, selected.arms.set(leaving.place, entering.arm))

        table, arms = self.table.layout.when(swaps, moved, self)
        place = jnp.where(swaps, other.place, own.place)
        return Selected(_written(table, slot, own._replace(place=place)), arms)


def _written(table: Table, slot: Array, entrant: Entrant) -> Table:
    return table.set(slot, entrant, **entrant.scores())


def declared(
    name: str,
    steps: Steps,
    traits: Traits,
    params: Mapping[str, float],
    options: Mapping[str, Any],
    minimize: bool,
) -> Algorithm:
    """The algorithm of the factory `name`. As in `good_arm`, `minimize` is listed only if set."""
    flags = {"minimize": True} if _checks.flag("minimize", minimize) else {}
    return steps.algorithm(f"top_k.{name}", traits, params=params, options={**options, **flags})
