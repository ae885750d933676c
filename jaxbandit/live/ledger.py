"""The requests and answers that a log's entries add up to.

docs/reference/formats.md lists the entries. An entry of kind "ask" is applied by `Ledger._on_ask`,
and so on for each kind.
"""

from __future__ import annotations

import bisect
import collections
import enum
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxbandit.live._records import Request
from jaxbandit.live.design import MAX_OBSERVATIONS, Design, seeded_stream
from jaxbandit.live.layout import RoundLayout

Entry = dict[str, Any]
TicketRows = NDArray[np.void]
NO_SEAT = -1
_DRAWS = 256  # items that are drawn at once, where they are drawn with replacement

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


class RequestState(enum.IntEnum):
    PENDING = 0
    ANSWERED = 1
    CANCELLED = 2
    FAILED = 3


class Ledger:
    """Every request and its state, in memory.

    An *arm* is a position in `labels`. Its *seat* is the number by which the algorithm knows it.
    The two differ because a reference has no seat, and because a pilot puts its most promising
    arms in the seats that the algorithm tries first.

    Attributes:
        seats: [arms], with NO_SEAT for a reference.
        seated: The arm in each seat that is taken.
        rows: Of each ticket, from 1. Those past `issued` are spare.
        answered: Tickets, in the order in which they count.
        measured: The sum of their counts.
        awaited: The sum of the counts of pending requests.
        plates: The tickets of each `ask`.
        layouts: Of each of those, which may take several physical plates.
        tell_ends: How many tickets were answered after each `tell`.
        closed: The plates with no pending request, in the order in which they became so.
        rounds: The plates that were asked for and not given up whole.
        pending: The seat and tag of each ticket that awaits its answer.
        latest: The last ticket of each arm that has one.
        earlier: The (reward, count) pairs that each corrected ticket had before.
        failures: The message of each ticket that was given up, until it has an answer.
        calls: The outcomes of a ticket's calls that did not close it: messages, and perhaps last a
            reward that waits for its turn to count.
        reopened: The tickets that a search gave up, and a later run asked for again.
        rechecks: The (ticket, score or error) of each call that scored an answered pair again.
        unused: By (arm, item), the reused scores that have yet to answer a request.
        free: The tickets that a reused score answered.
        reuse_left_out_arms: Whether those scores came with others of arms that are not here.
        extremes: The lowest and highest single reward.
        revision: Rises whenever the past has to be worked out again.
    """

    design: Design
    items: ItemOrders | None

    def __init__(self) -> None:
        self.labels: list[str] = []
        self.seats = np.zeros(0, np.int64)
        self.seated: dict[int, int] = {}
        self.rows: TicketRows = np.zeros(64, _ROW)
        self.answered: list[int] = []
        self.plates: list[range] = []
        self.layouts: list[RoundLayout] = []
        self.tell_ends: list[int] = []
        self.closed: list[int] = []
        self.pending: dict[int, tuple[int, int]] = {}
        self.latest: dict[int, int] = {}
        self.earlier: dict[int, list[tuple[float, int]]] = {}
        self.failures: dict[int, str] = {}
        self.calls: dict[int, list[str | float]] = {}
        self.retired: set[int] = set()
        self.reopened: set[int] = set()
        self.rechecks: list[tuple[int, str | float]] = []
        self.unused: dict[tuple[int, int | None], list[float]] = {}
        self.free: set[int] = set()
        self.reuse_left_out_arms = False
        self.extremes = math.inf, -math.inf
        self.issued = self.measured = self.awaited = self.rounds = self.revision = 0
        self._open_on: collections.Counter[int] = collections.Counter()  # each plate

    def apply(self, entry: Entry) -> None:
        fields = dict(entry)
        getattr(self, f"_on_{fields.pop('kind')}")(**fields)

    def answers(self, start: int = 0, stop: int | None = None) -> TicketRows:
        return self.rows[self.answered[start:stop]]

    def plate(self, number: int) -> TicketRows:
        return self.rows[self.plates[number].start : self.plates[number].stop]

    def as_evidence(self, rows: TicketRows) -> TicketRows:
        """The rows as they count. A well is one measurement, so its count becomes a fraction."""
        if self.measured == len(self.answered):
            return rows
        rounds, owners = np.unique(rows["plate"], return_inverse=True)
        is_well = np.array([self.layouts[x].plate_size > 0 for x in rounds], bool)[owners]
        rows = rows.copy()
        rows["reward"][is_well] /= rows["count"][is_well]
        rows["count"][is_well] = 1
        return rows

    def layout_of(self, ticket: int) -> RoundLayout:
        return self.layouts[self.rows["plate"][ticket]]

    def layout_of_plate(self, plate: int) -> RoundLayout:
        """The layout that holds the physical plate of this number."""
        place = bisect.bisect(self.layouts, plate, key=lambda layout: layout.plates.stop)
        if plate < 1 or place == len(self.layouts):
            raise ValueError(f"there is no plate {plate}: {self._plates_used} have been asked for")
        return self.layouts[place]

    @property
    def _plates_used(self) -> int:
        return self.layouts[-1].plates.stop - 1 if self.layouts else 0

    @property
    def calls_made(self) -> int:
        """In a search: the calls whose outcome is recorded, as an answer or in `calls`."""
        paid = len(self.answered) + len(self.rechecks) - len(self.free)
        return paid + sum(
            isinstance(outcome, str) or ticket in self.pending  # or else that score was answered
            for ticket, outcomes in self.calls.items()
            for outcome in outcomes
        )

    def unanswered_failures(self) -> list[int]:
        """In a search: the tickets whose last call failed, and that have no answer."""
        return [
            ticket
            for ticket, outcomes in self.calls.items()
            if isinstance(outcomes[-1], str) and self.rows["state"][ticket] != RequestState.ANSWERED
        ]

    def mended(self) -> list[int]:
        """In a search: the tickets that have an answer, though their first call failed."""
        return [
            ticket
            for ticket, outcomes in self.calls.items()
            if isinstance(outcomes[0], str) and self.rows["state"][ticket] == RequestState.ANSWERED
        ]

    def request(self, ticket: int) -> Request:
        arm, _, place, _, _, count, _ = self.rows[ticket].item()
        request = Request(ticket, self.labels[arm], arm)
        request.count, request.item = count, self.items.at(arm, place) if self.items else None
        request.plate, request.well = self.layout_of(ticket).locate(ticket)
        return request

    def _on_create(self, setup: dict[str, Any], label: list[str]) -> None:
        fields: dict[str, Any] = {"capacity": len(label), **setup}  # Version 1 has no capacity.
        self.design = Design(**fields)
        self.items = ItemOrders(self.design) if self.design.items else None
        self._on_add(label)

    def _on_add(self, label: list[str]) -> None:
        order, reference = (
            self.design.seats or range(self.design.capacity),
            {*self.design.reference},
        )
        arms = [arm for arm, text in enumerate(label, len(self.labels)) if text not in reference]
        seats = order[len(self.seated) : len(self.seated) + len(arms)]
        self.labels += label
        self.seats = np.append(self.seats, np.full(len(label), NO_SEAT))
        self.seats[arms] = seats
        self.seated.update(zip(seats, arms, strict=True))

    def _on_ask(
        self,
        arm: list[int],
        tag: list[int],
        place: list[int] | int = 0,
        count: list[int] | int = 1,
        pilot: bool = False,
        plate_size: int = 0,
        unasked: bool = False,
    ) -> None:
        tickets = range(self.issued + 1, self.issued + 1 + len(arm))
        if tickets.stop > len(self.rows):
            self.rows = np.append(self.rows, np.zeros(tickets.stop, _ROW))
        rows = self.rows[tickets.start : tickets.stop]
        rows["arm"], rows["tag"], rows["place"], rows["count"] = arm, tag, place, count
        rows["plate"] = len(self.plates)
        self._open_on[len(self.plates)] = len(arm)
        self.plates.append(tickets)
        as_counts, was_asked = isinstance(count, list), not (pilot or unasked)
        self.layouts.append(
            RoundLayout(tickets, self._plates_used + 1, plate_size, as_counts, was_asked)
        )
        pulls = zip(self.seats[arm].tolist(), tag, strict=True)
        self.pending.update(zip(tickets, pulls, strict=True))
        self.latest.update(zip(arm, tickets, strict=True))
        self.issued, self.rounds = tickets.stop - 1, self.rounds + was_asked
        self.awaited += sum(rows["count"].tolist())
        if self.items:
            self.items.take(arm, rows["place"].tolist())

    def _on_tell(self, ticket: list[int], reward: list[float], count: list[int] | int = 1) -> None:
        self.rows["state"][ticket] = RequestState.ANSWERED
        self._close(ticket)
        self.answered += ticket
        if self.failures and [x for x in ticket if self.failures.pop(x, None) is not None]:
            self.answered.sort()  # A reopened request counts in its first place.
            self.revision += 1
        self.tell_ends.append(len(self.answered))
        self._write(ticket, reward, count)

    def _on_correct(
        self, ticket: list[int], reward: list[float], count: list[int] | int = 1
    ) -> None:
        for one in ticket:
            before = self.rows[one][["reward", "count"]].item()
            self.earlier.setdefault(one, []).append(before)
        self.rows["reward"][ticket], self.rows["count"][ticket] = reward, count
        self.measured, self.extremes = 0, (math.inf, -math.inf)
        self.revision += 1
        rows = self.answers()
        self._write(self.answered, rows["reward"].tolist(), rows["count"].tolist())

    def _on_cancel(self, ticket: list[int]) -> None:
        self.rows["state"][ticket] = RequestState.CANCELLED
        self._close(ticket)
        if self.items:
            self.items.give_back(self.rows[ticket][["arm", "place"]].tolist())

    def _on_fail(self, ticket: int, message: str) -> None:
        self.rows["state"][ticket], self.failures[ticket] = RequestState.FAILED, message
        self._close([ticket])

    def _on_call(self, ticket: int, outcome: str | float) -> None:
        self.calls.setdefault(ticket, []).append(outcome)

    def _on_recheck(self, ticket: int, outcome: str | float) -> None:
        self.rechecks.append((ticket, outcome))

    def _on_reuse(
        self, arm: list[int], item: list[int | None], reward: list[float], left_out_arms: bool
    ) -> None:
        for *pair, score in zip(arm, item, reward, strict=True):
            self.unused.setdefault(tuple(pair), []).append(score)  # type: ignore[arg-type]
        self.reuse_left_out_arms |= left_out_arms

    def _on_take(self, ticket: list[int]) -> None:
        for request in map(self.request, ticket):
            scores = self.unused[request.arm, request.item]
            self._on_call(request.ticket, scores.pop(0))
            if not scores:
                del self.unused[request.arm, request.item]
        self.free.update(ticket)

    def _on_reopen(self, ticket: list[int]) -> None:
        """Make failed requests pending again, and take back every retirement."""
        self.rows["state"][ticket] = RequestState.PENDING
        for one, row in zip(ticket, self.rows[ticket], strict=True):
            self.pending[one] = int(self.seats[row["arm"]]), int(row["tag"])
            self._open_on[int(row["plate"])] += 1
        self.closed = [plate for plate in self.closed if plate not in self._open_on]
        self.awaited += len(ticket)
        self.reopened.update(ticket)
        self.retired.clear()
        self.revision += 1

    def _on_retire(self, arm: int) -> None:
        self.retired.add(arm)
        self.revision += self.design.goal == "good_arm"

    def _write(self, tickets: list[int], rewards: list[float], counts: list[int] | int) -> None:
        """Store answers, and bring `measured` and `extremes` up to date."""
        self.rows["reward"][tickets], self.rows["count"][tickets] = rewards, counts
        if isinstance(counts, list):
            rewards = [x for x, count in zip(rewards, counts, strict=True) if count == 1]
        self.measured += sum(counts) if isinstance(counts, list) else len(tickets)
        if rewards:
            self.extremes = min(self.extremes[0], *rewards), max(self.extremes[1], *rewards)

    def _close(self, tickets: list[int]) -> None:
        """Take tickets off the pending list, and close each plate that has none left."""
        for ticket in tickets:
            del self.pending[ticket]
        self.awaited -= sum(self.rows["count"][tickets].tolist())
        for plate in self.rows["plate"][tickets].tolist():
            self._open_on[plate] -= 1
            if not self._open_on[plate]:
                del self._open_on[plate]
                self.closed.append(plate)
                self.rounds -= RequestState.ANSWERED not in self.plate(plate)["state"].tolist()


class ItemOrders:
    """The order in which each arm meets the items, and which of them it has had.

    A *place* is a position in an arm's order.

    Attributes:
        spent: The arms that have no place left.
    """

    def __init__(self, design: Design) -> None:
        self._setup, self._size = design, design.finite_items or MAX_OBSERVATIONS
        self._orders: dict[tuple[int, int], np.ndarray] = {}  # by owner and block
        self._reached: collections.Counter[int] = collections.Counter()
        self._returned: dict[int, set[int]] = collections.defaultdict(set)
        self.spent: set[int] = set()

    def at(self, arm: int, place: int) -> int:
        """The item at a place."""
        design = self._setup
        if design.item_order:
            return design.item_order[place]
        owner, seed = 0 if design.shares_items else arm, design.seed_of_items
        block, offset = divmod(place, _DRAWS) if design.noisy else (0, place)
        if (owner, block) not in self._orders:
            if design.noisy:
                stream = seeded_stream(seed, f"draws {block}", owner)
                order: Any = stream.randint(len(design.items), size=_DRAWS, dtype=np.int32)
            else:
                order = seeded_stream(seed, "items", owner).permutation(self._size)
            self._orders[owner, block] = order.astype(np.int32)
        return int(self._orders[owner, block][offset])

    def free(self, arm: int) -> Iterator[int]:
        """The places that an arm has yet to be given: those of cancelled requests first."""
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


def shown(reward: float | None, count: int | None) -> str:
    """An answer as messages and exports give it: "0.5", or "3 of 10"."""
    return f"{reward:.0f} of {count}" if count and count > 1 else repr(reward)
