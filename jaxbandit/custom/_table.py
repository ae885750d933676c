"""The arm table as users meet it: by arm, with no slots and no brackets."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit import _checks
from jaxbandit._core.brackets import BracketPlan
from jaxbandit._core.table import Table
from jaxbandit.protocol import Context


class _Row(NamedTuple):
    arm: Array  # [] int32
    record: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ArmTable:
    """A record and some named scores for each arm, to keep in the state of an `Algorithm`.

    `table[arm]` reads a record. That, `set` and `best` cost O(log n) at most.
    """

    _table: Table

    @classmethod
    def create(cls, context: Context, key: Array, record: Any, **scores: float) -> ArmTable:
        """A table in which every arm begins with this `record` and these `scores`.

        A record is a pytree of numbers, such as a NamedTuple. Those that begin as floats are kept
        as float32, and the others as int32. `key` draws the order that breaks ties.
        """
        if not scores or not jax.tree.leaves(record):
            raise ValueError("an ArmTable needs a record and at least one score, such as mean=0.0")
        plan = BracketPlan(context.n, context.n)
        rows = _Row(plan.draw(key), jax.tree.map(_word, record))
        return cls(Table.of(context, plan, rows, indexed=True, **scores))

    def __getitem__(self, arm: ArrayLike) -> Any:
        return self._table[self._slot(arm)].record

    def set(self, arm: ArrayLike, record: Any, **scores: Any) -> ArmTable:
        """The table with a new record for one arm, and a new value of each of its scores."""
        if scores.keys() != {*self._table.names}:
            raise ValueError(f"set needs the scores {self._table.names}, got {(*scores,)}")
        record = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), self[arm], record)
        return ArmTable(self._table.set(self._slot(arm), _Row(jnp.int32(arm), record), **scores))

    def best(self, score: str, without: ArrayLike | None = None) -> Array:
        """The arm with the highest `score`, leaving out any one arm; `NO_ARM` if that is -inf."""
        slot = None if without is None else self._slot(without)
        name = _checks.choice("score", score, self._table.names)
        return self._table.pull(self._table.best(name, without=slot)).arm

    def _slot(self, arm: ArrayLike) -> Array:
        return self._table.find(jnp.asarray(arm, jnp.int32)).slot


def _word(number: Any) -> Array:
    if jnp.ndim(number):
        raise ValueError(f"a record holds single numbers, got one of shape {jnp.shape(number)}")
    is_float = jnp.issubdtype(jnp.result_type(number), jnp.floating)
    return jnp.asarray(number, jnp.float32 if is_float else jnp.int32)
