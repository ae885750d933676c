"""An open search: what its loop does to the log."""

from __future__ import annotations

from collections.abc import Iterable

from jaxbandit.log.client import Client
from jaxbandit.log.design import Design
from jaxbandit.log.ledger import EntryKind
from jaxbandit.log.records import Request
from jaxbandit.log.session import Session
from jaxbandit.searching import _choosing, _claim, _ranks
from jaxbandit.searching.ledger import SearchEntry, SearchLedger, Terms

SEARCH = Client(SearchLedger, _claim.with_assumptions, _claim.cautions, _ranks.rule_of)


class SearchSession(Session[SearchLedger]):
    @classmethod
    def client_for(cls, design: Design) -> Client[SearchLedger]:
        return SEARCH

    def begin_run(self, terms: Terms) -> None:
        """Record the terms of this run, unless they are those of the last."""
        with self.transaction() as ledger:
            if terms != ledger.terms:
                self.append(SearchEntry.RUN, **terms._asdict())

    # Asking.

    def ask_excluding(self, count: int, busy: Iterable[int]) -> list[Request]:
        """Requests for workers. Only `busy` arms are held back, and only while there are others.

        A claim counts failed calls at their worst. So discoveries are sought as if they had scored
        so, and a search that has stopped on a winner goes on until it would have stopped then too.
        """
        with self.transaction() as ledger:
            replay, busy = self.replay(ledger), list(busy)
            first = replay.at_worst([*ledger.failures]) if self.design.tests_arms else replay
            entry = _choosing.next_calls(first, count, busy)
            may_go_on = self.design.objective.epsilon is not None and not ledger.retired
            if not entry["arm"] and may_go_on and ledger.calls:
                entry = _choosing.next_calls(
                    replay.at_worst(ledger.doubtful_tickets()), count, busy
                )
            return self.issue(entry)

    def ask_again(self, request: Request, count: int) -> list[Request]:
        """Requests for up to `count` more items of the same arm."""
        with self.transaction() as ledger:
            return self.issue(_choosing.next_items(ledger, request.ticket, count))

    def pending(self) -> list[Request]:
        with self.transaction(write=False) as ledger:
            return list(map(ledger.request, ledger.pending))

    def has_stopped(self) -> bool:
        with self.transaction(write=False) as ledger:
            return bool(self.replay(ledger).trial().report().stopped)

    # Recording.

    def record_checked(self, rewards: dict[int, float]) -> None:
        """Record rewards by pending ticket, with no checks. They count in the order given."""
        self.append(EntryKind.TELL, ticket=[*rewards], reward=[*rewards.values()])

    def note_call(self, ticket: int, outcome: str | float) -> None:
        """Record a call that leaves its request pending: its error, or a reward that must wait."""
        self.append(SearchEntry.CALL, ticket=ticket, outcome=outcome)

    def note_recheck(self, ticket: int, outcome: str | float) -> None:
        """Record a call that scored an answered pair again. It is no evidence about the arm."""
        self.append(SearchEntry.RECHECK, ticket=ticket, outcome=outcome)

    def note_reused(self, rows: list[tuple[int, int | None, float]], left_out_arms: bool) -> None:
        """Keep earlier (arm, item, reward) rows, and count those that come next in their orders.

        The others wait for `take_reused`, as all do for an algorithm that takes only what it asks.
        """
        columns = zip(("arm", "item", "reward"), map(list, zip(*rows, strict=True)), strict=True)
        with self.transaction() as ledger:
            self.append(SearchEntry.REUSE, **dict(columns), left_out_arms=left_out_arms)
            if self.design.traits.needs_own_pull_order or self.design.traits.has_brackets:
                return
            if requests := self.issue(_choosing.reusable_next(self.replay(ledger), ledger)):
                self.append(SearchEntry.TAKE, ticket=[x.ticket for x in requests])
                self.record_checked({x.ticket: float(ledger.calls[x.ticket][0]) for x in requests})

    def take_reused(self, request: Request) -> float | None:
        """A reused reward for a request's pair, if one is left. It then waits as a call's does."""
        with self.transaction() as ledger:
            if not (rewards := ledger.unused.get((request.arm, request.item))):
                return None
            reward = rewards[0]
            self.append(SearchEntry.TAKE, ticket=[request.ticket])
            return reward

    def reopen(self) -> None:
        """Make the requests that failed pending again, and bring back retired arms."""
        with self.transaction() as ledger:
            if tickets := [ticket for ticket in ledger.failures if ticket not in ledger.pending]:
                self.append(SearchEntry.REOPEN, ticket=tickets)

    def fail(self, request: Request, message: str) -> None:
        """Record that a request has no answer. Its arm is not given that item again."""
        with self.transaction() as ledger:
            if request.ticket in ledger.pending:
                self.append(SearchEntry.FAIL, ticket=request.ticket, message=message)

    def retire(self, arm: int) -> None:
        """Take a candidate whose calls keep failing out of the running.

        It gets no new requests and is not recommended, unless `reopen` brings it back. Its scores
        so far stay in the log. Retiring it twice changes nothing.
        """
        with self.transaction() as ledger:
            if arm not in ledger.retired:
                self.append(SearchEntry.RETIRE, arm=int(arm))
