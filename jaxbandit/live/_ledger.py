"""What the entries of a log add up to. docs/formats.md lists the kinds of entry."""

from __future__ import annotations

import collections
import enum
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxbandit.live._items import Items
from jaxbandit.live._records import Request
from jaxbandit.live._setup import Setup

Entry = dict[str, Any]
Rows = NDArray[np.void]
NO_SEAT = -1

_ROW = np.dtype(
    [
        ("arm", "i4"),
        ("tag", "i4"),  # the algorithm's note
        ("place", "i4"),  # of its item, in its arm's order
        ("plate", "i4"),  # from 0
        ("state", "i4"),
        ("count", "i4"),  # measurements: those asked for, and then those made
        ("reward", "f8"),  # their sum
    ]
)


class State(enum.IntEnum):
    PENDING = 0
    ANSWERED = 1
    CANCELLED = 2
    FAILED = 3


class Ledger:
    """An *arm* is a place in `labels`. Its *seat* is the number by which the algorithm knows it.

    Attributes:
        seats: [arms], with NO_SEAT for a reference.
        seated: The arm in each seat that is taken.
        rows: Of each ticket, from 1. Those past `issued` are spare.
        answered: Tickets, in the order in which they count.
        measured: The sum of their counts.
        awaited: The sum of the counts of pending requests.
        plates: The tickets of each `ask`.
        closed: The plates with no pending request, in the order in which they became so.
        rounds: The plates that were asked for and not given up whole.
        pending: The seat and tag of each ticket that awaits its answer.
        latest: The last ticket of each arm that has one.
        earlier: The (reward, count) pairs that each corrected ticket had before.
        failures: The message of each ticket that failed.
        calls: The outcomes of a ticket's calls that did not close it: messages, and perhaps last a
            reward that waits for its turn to count.
        extremes: The lowest and highest single reward.
        revision: Rises whenever the past has to be worked out again.
    """

    setup: Setup
    items: Items | None

    def __init__(self) -> None:
        self.labels: list[str] = []
        self.seats = np.zeros(0, np.int64)
        self.seated: dict[int, int] = {}
        self.rows: Rows = np.zeros(64, _ROW)
        self.answered: list[int] = []
        self.plates: list[range] = []
        self.closed: list[int] = []
        self.pending: dict[int, tuple[int, int]] = {}
        self.latest: dict[int, int] = {}
        self.earlier: dict[int, list[tuple[float, int]]] = {}
        self.failures: dict[int, str] = {}
        self.calls: dict[int, list[str | float]] = {}
        self.retired: set[int] = set()
        self.extremes = math.inf, -math.inf
        self.issued = self.measured = self.awaited = self.rounds = self.revision = 0
        self._open_on: collections.Counter[int] = collections.Counter()  # each plate

    def apply(self, entry: Entry) -> None:
        fields = dict(entry)
        getattr(self, f"_on_{fields.pop('kind')}")(**fields)

    def answers(self, start: int = 0, stop: int | None = None) -> Rows:
        return self.rows[self.answered[start:stop]]

    def plate(self, number: int) -> Rows:
        return self.rows[self.plates[number].start : self.plates[number].stop]

    def request(self, ticket: int) -> Request:
        arm, _, place, _, _, count, _ = self.rows[ticket].item()
        request = Request(ticket, self.labels[arm], arm)
        request.count, request.item = count, self.items.at(arm, place) if self.items else None
        return request

    def _on_create(self, setup: dict[str, Any], label: list[str]) -> None:
        fields: dict[str, Any] = {"capacity": len(label), **setup}  # Version 1 has no capacity.
        self.setup = Setup(**fields)
        self.items = Items(self.setup) if self.setup.items else None
        self._on_add(label)

    def _on_add(self, label: list[str]) -> None:
        order, reference = self.setup.seats or range(self.setup.capacity), {*self.setup.reference}
        arms = [arm for arm, text in enumerate(label, len(self.labels)) if text not in reference]
        seats = order[len(self.seated) : len(self.seated) + len(arms)]
        self.labels += label
        self.seats = np.append(self.seats, np.full(len(label), NO_SEAT))
        self.seats[arms] = seats
        self.seated.update(zip(seats, arms, strict=True))

    def _on_ask(
        self, arm: list[int], tag: list[int], place: Any = 0, count: Any = 1, pilot: bool = False
    ) -> None:
        tickets = range(self.issued + 1, self.issued + 1 + len(arm))
        if tickets.stop > len(self.rows):
            self.rows = np.append(self.rows, np.zeros(tickets.stop, _ROW))
        rows = self.rows[tickets.start : tickets.stop]
        rows["arm"], rows["tag"], rows["place"], rows["count"] = arm, tag, place, count
        rows["plate"] = len(self.plates)
        self._open_on[len(self.plates)] = len(arm)
        self.plates.append(tickets)
        pulls = zip(self.seats[arm].tolist(), tag, strict=True)
        self.pending.update(zip(tickets, pulls, strict=True))
        self.latest.update(zip(arm, tickets, strict=True))
        self.issued, self.rounds = tickets.stop - 1, self.rounds + (not pilot)
        self.awaited += sum(rows["count"].tolist())
        if self.items:
            self.items.take(arm, place)

    def _on_tell(self, ticket: list[int], reward: list[float], count: Any = 1) -> None:
        self.rows["state"][ticket] = State.ANSWERED
        self._close(ticket)
        self.answered += ticket
        self._write(ticket, reward, count)

    def _on_correct(self, ticket: list[int], reward: list[float], count: Any = 1) -> None:
        for one in ticket:
            before = self.rows[one][["reward", "count"]].item()
            self.earlier.setdefault(one, []).append(before)
        self.rows["reward"][ticket], self.rows["count"][ticket] = reward, count
        self.measured, self.extremes = 0, (math.inf, -math.inf)
        self.revision += 1
        rows = self.answers()
        self._write(self.answered, rows["reward"].tolist(), rows["count"].tolist())

    def _on_cancel(self, ticket: list[int]) -> None:
        self.rows["state"][ticket] = State.CANCELLED
        self._close(ticket)
        if self.items:
            self.items.give_back(self.rows[ticket][["arm", "place"]].tolist())

    def _on_fail(self, ticket: int, message: str) -> None:
        self.rows["state"][ticket], self.failures[ticket] = State.FAILED, message
        self._close([ticket])

    def _on_call(self, ticket: int, outcome: str | float) -> None:
        self.calls.setdefault(ticket, []).append(outcome)

    def _on_retire(self, arm: int) -> None:
        self.retired.add(arm)
        self.revision += self.setup.goal == "good_arm"

    def _write(self, tickets: list[int], rewards: list[float], counts: Any) -> None:
        self.rows["reward"][tickets], self.rows["count"][tickets] = rewards, counts
        if counts != 1:
            rewards = [x for x, count in zip(rewards, counts, strict=True) if count == 1]
        self.measured += len(tickets) if counts == 1 else sum(counts)
        if rewards:
            self.extremes = min(self.extremes[0], *rewards), max(self.extremes[1], *rewards)

    def _close(self, tickets: list[int]) -> None:
        for ticket in tickets:
            del self.pending[ticket]
        self.awaited -= sum(self.rows["count"][tickets].tolist())
        for plate in self.rows["plate"][tickets].tolist():
            self._open_on[plate] -= 1
            if not self._open_on[plate]:
                del self._open_on[plate]
                self.closed.append(plate)
                self.rounds -= State.ANSWERED not in self.plate(plate)["state"].tolist()
