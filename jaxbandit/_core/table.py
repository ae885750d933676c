"""The arm table: all that an algorithm keeps for each arm, and which arm leads by each score.

    seen = arms[slot].add(reward)                         # read a record
    arms = arms.set(slot, seen, upper=..., lower=...)     # write it, with its scores
    leader = arms.best("upper", within=bracket)           # ask who leads

Ties go to the lowest slot. An arm that is out of the running scores -inf.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit._core import threefry
from jaxbandit._core.arrays import as_bits, take
from jaxbandit._core.brackets import BracketPlan
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.layouts.base import Layout, Leader, Ranking
from jaxbandit._core.records import STATIC, Records
from jaxbandit._core.shuffle import shuffled
from jaxbandit.protocol import NO_ARM, Context, Pull

NO_SLOT = -1


class Place(NamedTuple):
    """Where an arm lies: in one slot [], or in one [R] for each bracket."""

    slot: Array  # NO_SLOT in a bracket that lacks the arm
    bracket: Array  # the first that holds that slot


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """Each slot holds a record of an arm, which has an attribute `arm`, and its named scores.

    Nothing but `all`, `rescored` and `by_arm` costs more than O(log n).
    """

    records: Records
    ranking: Ranking
    index: Records | None  # [n] each arm's slots, if they must be found from the arm
    plan: BracketPlan = dataclasses.field(metadata=STATIC)
    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls,
        context: Context,
        plan: BracketPlan,
        records: Any,
        *,
        indexed: bool = False,
        **scores: Any,
    ) -> Table:
        """A table of [slots] `records`, ranked by `scores` that all arms begin with."""
        layout, index = layout_of(context), None
        if indexed or not plan.nested:
            index = Records.of(layout, context.n, _slots_of(layout, plan, records.arm, context.n))
        first = [jnp.float32(score) for score in scores.values()]
        ranking = layout.ranking(
            plan.slots, int(plan.segments.bits[-1]), first, plan.filled, plan.segments
        )
        stored = Records.of(layout, plan.slots, records, records.arm if context.n < 128 else None)
        return cls(stored, ranking, index, plan, tuple(scores))

    @classmethod
    def shuffled(
        cls, context: Context, key: Array, size: int, record: Callable[[Array], Any], **scores: Any
    ) -> Table:
        """One bracket of `size` arms in random order, which is the order that breaks ties."""
        (arms,) = shuffled(threefry.from_jax(key), context.n, [size])
        return cls.of(context, BracketPlan(size, size), record(arms), **scores)

    @property
    def layout(self) -> Layout:
        return self.records.layout

    def __getitem__(self, slot: Array) -> Any:
        return self.records.before_writing(jnp.maximum(slot, 0) if slot.ndim else slot)

    def arm_in(self, slot: Array) -> Array:
        return self.records[slot].arm

    def all(self) -> Any:
        """[slots] the records."""
        return self.records.all()

    def slots_by_arm(self, n: int) -> list[Array]:
        """[n] each arm's slot, or NO_SLOT: one such array, or one for each independent bracket."""
        return _slots_of(self.layout, self.plan, self.all().arm, n)

    def members(self) -> list[Array]:
        """For each bracket, the arms in its slots. A slot that only pads it has NO_ARM."""
        arms = self.all().arm
        return [
            arms[first : first + (1 << bits)]
            for first, bits in zip(*self.plan.segments, strict=True)
        ]

    def set(self, place: Place | Array, record: Any, **scores: Array | float) -> Table:
        """Write an arm's record and scores. Those that the table does not rank by are ignored."""
        slot = place.slot if isinstance(place, Place) else place
        ranked = [jnp.asarray(scores[name], jnp.float32) for name in self.names]

        def write(
            both: tuple[Records, Ranking], slot: Array, bits: Any, record: Any, ranked: Any
        ) -> Any:
            return both[0].set(slot, record, unchanged=record.arm), both[1].set(slot, ranked, bits)

        both, bits = (self.records, self.ranking), self.plan.segments.bits
        if slot.ndim:
            both = self.layout.each(
                slot >= 0, write, both, jnp.maximum(slot, 0), bits, record, ranked
            )
        else:
            both = write(both, slot, bits[-1], record, ranked)
        return dataclasses.replace(self, records=both[0], ranking=both[1])

    def without(self, slot: Array) -> Table:
        """Take the arm in a slot out of the running, in every bracket."""
        place = self.everywhere(self.arm_in(slot), slot)
        return self.set(place, self[place.slot], **dict.fromkeys(self.names, jnp.float32(-jnp.inf)))

    def rescored(self, **scores: Array) -> Table:
        """Give all slots new [slots] scores."""
        filled = self.plan.filled(jnp.arange(self.plan.slots, dtype=jnp.int32))
        ranked = [jnp.where(filled, scores[name], -jnp.inf) for name in self.names]
        return dataclasses.replace(self, ranking=self.ranking.replaced(ranked))

    def best(self, name: str, within: Array | None = None, without: Array | None = None) -> Leader:
        """The leader of a bracket (by default, the last), leaving out any one slot."""
        which, segment = self.names.index(name), self.plan.segment(within)
        if without is not None:
            return self.ranking.best(which, segment, without)
        bracket = self.plan.count - 1 if within is None or self.plan.count == 1 else within
        return self.ranking.leader(which, bracket, segment)

    def leaders(self, name: str) -> Leader:
        """[R] the leader of each bracket."""
        return self.ranking.leaders(self.names.index(name), self.plan.segments)

    def best_of_first(self, name: str, brackets: Array) -> Leader:
        """The leader of the first few brackets together."""
        if self.plan.nested:
            return self.best(name, brackets - 1)
        score, slot = self.leaders(name)
        score = jnp.where(self.plan.numbers < brackets, score, -jnp.inf)
        return Leader(score.max(), jnp.where(score == score.max(), slot, self.plan.slots).min())

    def brackets_with_arms(self, name: str) -> Array:
        """The set of brackets in which some arm is in the running."""
        return as_bits(self.leaders(name).score > -jnp.inf)

    def pull(self, leader: Leader) -> Pull:
        """A request for a leader, tagged with its slot; for no arm, if none is in the running."""
        return Pull(
            jnp.where(leader.score > -jnp.inf, self.arm_in(leader.slot), NO_ARM), leader.slot
        )

    def find(self, arm: Array) -> Place:
        """Every slot of an arm, from the index."""
        assert self.index is not None
        slots = self.index.words(arm)
        if self.plan.nested:
            return Place(slots[0], self.plan.bracket_of(jnp.maximum(slots[0], 0)))
        return Place(slots, self.plan.numbers)

    def everywhere(self, arm: Array, slot: Array) -> Place:
        """Every slot of the `arm` that is in `slot`."""
        return Place(slot, self.plan.bracket_of(slot)) if self.plan.nested else self.find(arm)

    def sharing(self, arm: Array, slot: Array) -> Place:
        """Which of the `arm`'s slots a reward in `slot` updates: all, if samples are shared."""
        if self.plan.shared:
            return self.everywhere(arm, slot)
        return Place(slot, self.plan.bracket_of(slot))

    def slot_within(self, place: Place, bracket: Array) -> Array:
        """The arm's slot in one bracket, such as to leave it out of that bracket's ranking."""
        return take(place.slot, bracket) if place.slot.ndim else place.slot

    def holders(self, place: Place) -> Array:
        """[R] whether each bracket holds the arm at `place`."""
        if place.slot.ndim:
            return place.slot >= 0
        return (
            (place.bracket <= self.plan.numbers)
            if self.plan.nested
            else (place.bracket == self.plan.numbers)
        )

    def by_arm(self, n: int, values: Array) -> Array:
        """[n] the [slots] `values`, on which an arm's slots agree; 0 for an arm that has none."""
        arm = self.all().arm
        return jnp.zeros(n, values.dtype).at[jnp.where(arm < 0, n, arm)].set(values, mode="drop")


def _slots_of(layout: Layout, plan: BracketPlan, arms: Array, n: int) -> list[Array]:
    """`Table.slots_by_arm`, from the [slots] `arms`."""
    places, slots = 1 if plan.nested else plan.count, jnp.arange(plan.slots, dtype=jnp.int32)
    entry = arms + (0 if plan.nested else plan.bracket_of(slots) * n)
    found = layout.inverse(jnp.where(arms < 0, places * n, entry), places * n + 1)
    return jnp.split(found[:-1], places)
