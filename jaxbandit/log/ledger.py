"""The requests and answers that a log's entries add up to.

docs/reference/formats.md lists the entries. One of kind "ask" is applied by `Ledger.on_ask`, and so
on. A client declares its own kinds in a subclass.
"""

from __future__ import annotations

import collections
import enum
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxbandit.log.design import MAX_OBSERVATIONS, Design, seeded_stream
from jaxbandit.log.records import Request

Entry = dict[str, Any]
TicketRows = NDArray[np.void]
NO_SEAT = -1
_DRAWS = 256  # items that are drawn at once, where they are drawn with replacement

_ROW = np.dtype(
    [
        ("arm", "i4"),
        ("tag", "i4"),  # the algorithm's note
        ("place", "i4"),  # of its item, in its arm's order
        ("round", "i4"),  # from 0
        ("state", "i4"),
        ("count", "i4"),  # measurements: those asked for, and then those made
        ("reward", "f8"),  # their sum
    ]
)


class EntryKind(enum.StrEnum):
    CREATE = "create"
    ADD = "add"
    ASK = "ask"
    TELL = "tell"
    CORRECT = "correct"
    CANCEL = "cancel"


class RequestState(enum.IntEnum):
    PENDING = 0
    ANSWERED = 1
    CANCELLED = 2
    FAILED = 3
    LAPSED = 4  # no longer awaited, though its answer may still come
    VOIDED = 5  # answered, but taken out of the findings


class Ledger:
    """Every request and its state, in memory.

    An *arm* is a position in `labels`. Its *seat* is the number by which the algorithm knows it.
    The two differ because a control has no seat, and because a pilot puts its most promising
    arms in the seats that the algorithm tries first. A *round* is the requests of one "ask".

    Attributes:
        seats: [arms], with NO_SEAT for a control.
        is_reference: [arms] whether each is a control that the others are compared with.
        seated: The arm in each seat that is taken.
        rows: Of each ticket, from 1. Those past `issued` are spare.
        answered: Tickets, in the order in which they count.
        measured: The sum of their counts.
        awaited: The sum of the counts of pending requests.
        rounds: The tickets of each round.
        open_in: How many requests are pending in each round that has any.
        closed: The rounds with no pending request, in the order in which they became so.
        rounds_used: How many rounds were asked for and not given up whole.
        pending: The seat and tag of each ticket that awaits its answer.
        latest: The last ticket of each arm that has one.
        earlier: The (reward, count) pairs that each corrected ticket had before.
        retired: The arms that are out of the running.
        extremes: The lowest and highest single reward.
        revision: Rises whenever the past has to be worked out again.
    """

    kinds: ClassVar[frozenset[str]] = frozenset(EntryKind)

    def __init__(self, design: Design) -> None:
        self.design = design
        self.items = ItemOrders(design) if design.items else None
        self.labels: list[str] = []
        self.seats = np.zeros(0, np.int64)
        self.is_reference = np.zeros(0, bool)
        self.seated: dict[int, int] = {}
        self.rows: TicketRows = np.zeros(64, _ROW)
        self.answered: list[int] = []
        self.rounds: list[range] = []
        self.closed: list[int] = []
        self.pending: dict[int, tuple[int, int]] = {}
        self.latest: dict[int, int] = {}
        self.earlier: dict[int, list[tuple[float, int]]] = {}
        self.retired: set[int] = set()
        self.extremes = math.inf, -math.inf
        self.issued = self.measured = self.awaited = self.rounds_used = self.revision = 0
        self.open_in: collections.Counter[int] = collections.Counter()

    def apply(self, entry: Entry) -> None:
        fields = dict(entry)
        if (kind := fields.pop("kind")) not in self.kinds:
            raise ValueError(f"the log has an entry of the unknown kind {kind!r}")
        getattr(self, f"on_{kind}")(**fields)

    def answers(self, start: int = 0, stop: int | None = None) -> TicketRows:
        return self.rows[self.answered[start:stop]]

    def round(self, number: int) -> TicketRows:
        return self.rows[self.rounds[number].start : self.rounds[number].stop]

    def has_answers(self, number: int) -> bool:
        return RequestState.ANSWERED in self.round(number)["state"].tolist()

    def request(self, ticket: int) -> Request:
        arm, _, place, _, _, count, _ = self.rows[ticket].item()
        request = Request(ticket, self.labels[arm], arm)
        request.count, request.item = count, self.items.at(arm, place) if self.items else None
        return request

    # What a client may know better.

    def as_evidence(self, rows: TicketRows) -> TicketRows:
        """The rows as the algorithm is to take them."""
        return rows

    def doubtful_tickets(self) -> list[int]:
        """The requests that may have failed because of their reward, and so count at the worst."""
        return []

    def failure_of(self, ticket: int) -> str | None:
        """Why a request was given up, if that is known."""
        return None

    # The entries.

    def on_create(self, setup: dict[str, Any], label: list[str]) -> None:
        self.on_add(label)

    def on_add(self, label: list[str]) -> None:
        order, controls = self.design.seats or range(self.design.capacity), self.design.controls
        arms = [arm for arm, text in enumerate(label, len(self.labels)) if text not in controls]
        seats = order[len(self.seated) : len(self.seated) + len(arms)]
        self.labels += label
        self.seats = np.append(self.seats, np.full(len(label), NO_SEAT))
        is_reference = np.array([text in self.design.reference for text in label], bool)
        self.is_reference = np.append(self.is_reference, is_reference)
        self.seats[arms] = seats
        self.seated.update(zip(seats, arms, strict=True))

    def on_ask(
        self,
        arm: list[int],
        tag: list[int],
        place: list[int] | int = 0,
        count: list[int] | int = 1,
        pilot: bool = False,
        unasked: bool = False,
        **of_the_client: Any,
    ) -> None:
        tickets = range(self.issued + 1, self.issued + 1 + len(arm))
        if tickets.stop > len(self.rows):
            self.rows = np.append(self.rows, np.zeros(tickets.stop, _ROW))
        rows = self.rows[tickets.start : tickets.stop]
        rows["arm"], rows["tag"], rows["place"], rows["count"] = arm, tag, place, count
        rows["round"] = len(self.rounds)
        self.open_in[len(self.rounds)] = len(arm)
        self.rounds.append(tickets)
        pulls = zip(self.seats[arm].tolist(), tag, strict=True)
        self.pending.update(zip(tickets, pulls, strict=True))
        self.latest.update(zip(arm, tickets, strict=True))
        self.issued = tickets.stop - 1
        self.rounds_used += not (pilot or unasked)
        self.awaited += sum(rows["count"].tolist())
        if self.items:
            self.items.take(arm, rows["place"].tolist())

    def on_tell(self, ticket: list[int], reward: list[float], count: list[int] | int = 1) -> None:
        self.close(ticket, RequestState.ANSWERED)
        self.answered += ticket
        self._write(ticket, reward, count)

    def on_correct(
        self, ticket: list[int], reward: list[float], count: list[int] | int = 1
    ) -> None:
        for one in ticket:
            before = self.rows[one][["reward", "count"]].item()
            self.earlier.setdefault(one, []).append(before)
        self.rows["reward"][ticket], self.rows["count"][ticket] = reward, count
        self.recount()

    def on_cancel(self, ticket: list[int]) -> None:
        self.close(ticket, RequestState.CANCELLED)
        if self.items:
            self.items.give_back(self.rows[ticket][["arm", "place"]].tolist())

    # What the entries share, a client's too.

    def close(self, tickets: list[int], state: RequestState) -> None:
        """Take tickets off the pending list, and close each round that has none left."""
        self.rows["state"][tickets] = state
        for ticket in tickets:
            del self.pending[ticket]
        self.awaited -= sum(self.rows["count"][tickets].tolist())
        for number in self.rows["round"][tickets].tolist():
            self.open_in[number] -= 1
            if not self.open_in[number]:
                del self.open_in[number]
                self.closed.append(number)
                if not self.has_answers(number):
                    self.rounds_used -= 1

    def reopen(self, tickets: list[int]) -> None:
        """Make requests that were given up pending again, and their rounds open."""
        for number in np.unique(self.rows["round"][tickets]).tolist():
            if number not in self.open_in and not self.has_answers(number):
                self.rounds_used += 1
        self.rows["state"][tickets] = RequestState.PENDING
        for ticket, row in zip(tickets, self.rows[tickets], strict=True):
            self.pending[ticket] = int(self.seats[row["arm"]]), int(row["tag"])
            self.open_in[int(row["round"])] += 1
        self.closed = [number for number in self.closed if number not in self.open_in]
        self.awaited += sum(self.rows["count"][tickets].tolist())
        self.revision += 1

    def recount(self) -> None:
        """Work the past out again, as answers have changed or no longer count."""
        self.measured, self.extremes = 0, (math.inf, -math.inf)
        self.revision += 1
        rows = self.answers()
        self._write(self.answered, rows["reward"].tolist(), rows["count"].tolist())

    def _write(self, tickets: list[int], rewards: list[float], counts: list[int] | int) -> None:
        """Store answers, and bring `measured` and `extremes` up to date."""
        self.rows["reward"][tickets], self.rows["count"][tickets] = rewards, counts
        if isinstance(counts, list):
            rewards = [x for x, count in zip(rewards, counts, strict=True) if count == 1]
        self.measured += sum(counts) if isinstance(counts, list) else len(tickets)
        if rewards:
            self.extremes = min(self.extremes[0], *rewards), max(self.extremes[1], *rewards)


AnyLedger = TypeVar("AnyLedger", bound=Ledger)


class ItemOrders:
    """The order in which each arm meets the items, and which of them it has had.

    A *place* is a position in an arm's order.

    Attributes:
        spent: The arms that have no place left.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._size = design, design.finite_items or MAX_OBSERVATIONS
        self._orders: dict[tuple[int, int], np.ndarray] = {}  # by owner and block
        self._reached: collections.Counter[int] = collections.Counter()
        self._returned: dict[int, set[int]] = collections.defaultdict(set)
        self.spent: set[int] = set()

    def at(self, arm: int, place: int) -> int:
        """The item at a place."""
        design = self._design
        if design.item_order:
            return design.item_order[place]
        owner, seed = 0 if design.shares_items else arm, design.seed_of_items
        block, offset = divmod(place, _DRAWS) if design.noisy else (0, place)
        if offset >= len(self._orders.get((owner, block), ())):
            if design.noisy:
                stream = seeded_stream(seed, f"draws {block}", owner)
                order: Any = stream.randint(len(design.items), size=_DRAWS, dtype=np.int32)
            else:  # Most arms meet few items, so only the start of an order is kept.
                order = seeded_stream(seed, "items", owner).permutation(self._size)
                order = order[: max(_DRAWS, 4 * place)]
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
