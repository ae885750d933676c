"""Which item a pull is scored on, in a replay whose items run out."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit._core.shuffle import drawn_rounds, shuffled, shuffled_entry
from jaxbandit.protocol import Context


class Deal(NamedTuple):
    """A trial's orders of the items, and how far each arm has come in its own."""

    dealt: Records  # [n] how many items each arm has had
    order: Records | None  # [items], if all arms share it
    rounds: tuple[Array, Array] | None  # otherwise, what each arm's order is worked out from

    @classmethod
    def of(cls, context: Context, key: Array) -> Deal:
        layout, key = layout_of(context), jax.random.fold_in(key, 0)
        dealt = Records.of(layout, context.n, jnp.int32(0))
        if not context.shared_items:
            return cls(dealt, None, drawn_rounds(key, context.items))
        (order,) = shuffled(key, context.items, [context.items])
        return cls(dealt, Records.of(layout, context.items, order), None)

    def next(self, context: Context, arm: Array, wanted: Array) -> tuple[Deal, Array, Array]:
        """An arm's next place, and the item there. Both are `context.items` once it has had all."""
        place = jax.lax.optimization_barrier(self.dealt[arm])
        left, last = place < context.items, jnp.minimum(place, context.items - 1)
        if self.order is not None:
            item = self.order[last]
        else:
            assert self.rounds is not None
            item = shuffled_entry(self.rounds, context.items, arm, last, context.layout != "cpu")
        dealt = self.dealt.set(arm, place + (left & wanted))
        return self._replace(dealt=dealt), place, jnp.where(left, item, place)
