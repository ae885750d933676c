"""The order in which each arm meets the items, and which of them it has had."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from jaxbandit.live._setup import Setup, shuffler


class Items:
    """A *place* is a position in an arm's order of the items.

    Attributes:
        spent: The arms that have no place left.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._size = setup, len(setup.items)
        self._orders: dict[int, np.ndarray] = {}
        self._reached: collections.Counter[int] = collections.Counter()
        self._returned: dict[int, set[int]] = collections.defaultdict(set)
        self.spent: set[int] = set()

    def at(self, arm: int, place: int) -> int:
        """The item at a place."""
        owner = 0 if self._setup.shares_items else arm
        if owner not in self._orders:
            order = shuffler(self._setup.seed, "items", owner).permutation(self._size)
            self._orders[owner] = order.astype(np.int32)
        return int(self._orders[owner][place])

    def free(self, arm: int) -> Iterator[int]:
        return itertools.chain(sorted(self._returned[arm]), range(self._reached[arm], self._size))

    def take(self, arms: Iterable[int], places: Iterable[int]) -> None:
        for arm, place in zip(arms, places, strict=True):
            self._returned[arm].discard(place)
            self._reached[arm] = max(self._reached[arm], place + 1)
            if self._reached[arm] == self._size and not self._returned[arm]:
                self.spent.add(arm)

    def give_back(self, pairs: Iterable[tuple[int, int]]) -> None:
        for arm, place in pairs:
            self._returned[arm].add(place)
            self.spent.discard(arm)
