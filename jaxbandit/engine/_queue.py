"""The trials that are still to run, and the order in which they do."""

from __future__ import annotations

import collections
from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit.engine._batch import Batch, PendingTrials
from jaxbandit.engine._job import Group
from jaxbandit.engine._placement import Placement


class Queue:
    """This process's waiting trials. Paused ones go first, and then early ones.

    So a sweep that is cut short has some trials of each cell.

    Attributes:
        unwanted: The paused trials that this run does not ask for, which a checkpoint keeps.
    """

    def __init__(
        self, groups: Sequence[Group], wanted: NDArray[np.bool_], paused: list[PendingTrials]
    ) -> None:
        """Queue the `wanted` [cells, trials], going on from those that are `paused`."""
        self.unwanted: list[PendingTrials] = []
        self._waiting: list[tuple[Group, PendingTrials]] = []
        fresh, resumed = wanted.copy(), []
        for some in paused:
            asked = some.trial < wanted.shape[1]
            asked[asked] = wanted[some.cell[asked], some.trial[asked]]
            fresh[some.cell[asked], some.trial[asked]] = False
            resumed.append((some, asked))
            if not asked.all():
                self.unwanted.append(some.where(~asked))
        for group in groups:
            own = [some.where(asked & np.isin(some.cell, group.cells)) for some, asked in resumed]
            trial, member = np.nonzero(fresh[group.cells].T)
            self.add(group, [*own, PendingTrials(group.cells[member], trial.astype(np.int32))])

    def __bool__(self) -> bool:
        return bool(self._waiting)

    @property
    def groups(self) -> list[Group]:
        return list(dict.fromkeys(group for group, _ in self._waiting))

    @property
    def paused(self) -> list[PendingTrials]:
        return [pending for _, pending in self._waiting if pending.pulls]

    @property
    def next_group(self) -> Group:
        return self._waiting[self._next][0]

    def trials_of(self, group: Group) -> int:
        return sum(len(pending.cell) for own, pending in self._waiting if own is group)

    def pulls_left(self, horizon: int) -> int:
        return sum(len(pending.cell) * (horizon - pending.pulls) for _, pending in self._waiting)

    def add(self, group: Group, parts: list[PendingTrials]) -> None:
        """Queue a group's trials. Those at the same pull are joined, so that they fill batches."""
        alike = collections.defaultdict(list)
        for part in parts:
            if len(part.cell):
                alike[part.pulls, part.layout].append((part.cell, part.trial, part.state))
        for (pulls, layout), same in sorted(alike.items()):
            cell, trial, state = jax.tree.map(_joined, *same)
            self._waiting.append((group, PendingTrials(cell, trial, pulls, layout, state)))

    def restart_unreadable(self, placement: Placement) -> int:
        """Restart the paused trials of a group whose state has another layout than its program's.

        Gives the pulls that are lost.
        """
        lost = 0
        for i, (group, pending) in enumerate(self._waiting):
            if group is placement.group and pending.layout != placement.compiled.layout:
                lost += len(pending.cell) * pending.pulls
                self._waiting[i] = group, pending.restarted()
        return lost

    def take(self, placement: Placement) -> list[Batch]:
        """A batch of `next_group` for each thread of its placement."""
        first = self._next
        group, pending = self._waiting.pop(first)
        size = placement.even_share(len(pending.cell))
        taken = min(size * placement.threads, len(pending.cell))
        if taken < len(pending.cell):
            self._waiting.insert(first, (group, pending.take(slice(taken, None))))
        return [Batch(placement, pending.take(slice(i, i + size))) for i in range(0, taken, size)]

    @property
    def _next(self) -> int:
        order = [(not pending.pulls, pending.trial[0]) for _, pending in self._waiting]
        return order.index(min(order))


def _joined(*parts: NDArray[np.generic]) -> NDArray[np.generic]:
    return np.concatenate(parts) if len(parts) > 1 else parts[0]
