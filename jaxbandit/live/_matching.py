"""Finding the request that an answer is for, and checking the answer against the log."""

from __future__ import annotations

import collections
import contextlib
import functools
import math
import unicodedata
from typing import NamedTuple

from jaxbandit.exceptions import AnswerWarning, TableWarning, warn
from jaxbandit.live import export
from jaxbandit.live.answers import Answer
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.design import MAX_COUNT, MAX_OBSERVATIONS, Design
from jaxbandit.log.ledger import Entry, EntryKind, RequestState, shown
from jaxbandit.tables.names import plain_spaces


class _Tallies(NamedTuple):
    recorded: int
    repeated: int
    empty: int


class Receipt(_Tallies):
    """What `tell` did with the answers: the tuple (recorded, repeated, empty).

    Attributes:
        recorded: How many answers were new, and were stored.
        repeated: How many had been told before.
        empty: How many had no value.
        notes: Sentences on how they were understood, such as which plate a grid was taken for.
    """

    notes: tuple[str, ...] = ()


class AnswerMatcher:
    """Matches answers with the requests of one ledger. It is valid until arms are added."""

    def __init__(self, ledger: LabLedger) -> None:
        self.ledger, self.arms = ledger, len(ledger.labels)
        self._repeated: dict[int, set[int]] = {}  # by round, the arms that have several requests

    def new_answers(self, answers: list[Answer], correcting: bool) -> tuple[Entry, Receipt]:
        """The entry that records what is new in them. One bad answer raises a ValueError."""
        ledger, design = self.ledger, self.ledger.design
        new: dict[int, Answer] = {}
        empty = 0
        for answer in self._with_labels_restored(answers):
            if answer.reward is None:
                empty += 1
                if answer.ticket is None and self.arms_called(answer.label or ""):
                    continue  # An arm with nothing to report need not have been asked for.
            ticket = self.ticket_of(answer)
            if answer.reward is not None and self._is_new(
                ticket, answer, new.get(ticket), correcting
            ):
                new[ticket] = answer
        tickets = list(new)
        counts = [answer.count or 1 for answer in new.values()]
        if ledger.measured + sum(counts) > MAX_OBSERVATIONS:
            raise ValueError(f"an experiment holds at most {MAX_OBSERVATIONS:,} measurements")
        # A sheet may be sorted by value, which must not decide what is seen before what.
        if design.sigma is None or len({*ledger.rows["arm"][tickets].tolist()}) < len(tickets):
            tickets.sort()
        kind = EntryKind.CORRECT if correcting else EntryKind.TELL
        entry: Entry = {"kind": kind, "ticket": tickets}
        entry["reward"] = [new[ticket].reward for ticket in tickets]
        if sum(counts) > len(counts):
            entry["count"] = [new[ticket].count or 1 for ticket in tickets]
        if not correcting:
            _warn_of_outliers(ledger, [x for x in new.values() if x.count is None])
        return entry, Receipt(len(new), len(answers) - len(new) - empty, empty)

    def is_told(self, ticket: int, label: str | None, reward: float) -> bool:
        with contextlib.suppress(ValueError):  # The request is not one of ours.
            ticket = self.ticket_of(self._restored(Answer("", ticket, label or None, reward)))
            state, told = self.ledger.rows[ticket][["state", "reward"]].item()
            known = [told, *(x for x, _ in self.ledger.earlier.get(ticket, ()))]
            is_kept = state in (RequestState.ANSWERED, RequestState.VOIDED)
            return is_kept and any(is_same_reward(x, reward) for x in known)
        return False

    def ticket_of(self, named: Answer) -> int:
        """The ticket that an answer is for. A label alone stands for its arm's latest request."""
        ledger, where, label = self.ledger, named.where, named.label
        asked = self._asked(named.ticket)
        if named.ticket is not None and asked is not None and label in (None, ledger.labels[asked]):
            return named.ticket
        arms = [] if label is None else self.arms_called(label)
        if label is not None and not arms:
            raise ValueError(f"{where}: no arm is called {label!r}")
        if named.ticket is None:
            return self._latest(where, label, arms)
        if asked is None:
            raise ValueError(f"{where}: this was never asked for")
        if asked not in arms:
            meant = ledger.labels[asked]
            raise ValueError(f"{where}: ticket {named.ticket} is for {meant!r}, not {label!r}")
        return named.ticket

    def has_label(self, ticket: int, label: str | None) -> bool:
        """Whether a ticket's arm has this label, as it is or as a spreadsheet may have saved it."""
        if label is None:
            return True
        arm = int(self.ledger.rows["arm"][ticket])
        return arm in self.arms_called(label) or export.may_become(self.ledger.labels[arm], label)

    def arms_called(self, label: str) -> list[int]:
        """Those of this very label, or else of one that looks the same."""
        arms = self._arms_by_label
        return arms.get(label.strip()) or arms.get(_as_seen(label)) or []

    def _latest(self, where: str, label: str | None, arms: list[int]) -> int:
        if len(arms) > 1:
            raise ValueError(f"{where}: several arms are called {label!r}; give the ticket")
        if (ticket := self.ledger.latest.get(arms[0])) is None:
            raise ValueError(f"{where}: this was never asked for; leave it out, or ask first")
        if (number := int(self.ledger.rows["round"][ticket])) not in self._repeated:
            requests = collections.Counter(self.ledger.round(number)["arm"].tolist())
            self._repeated[number] = {arm for arm, count in requests.items() if count > 1}
        if arms[0] in self._repeated[number]:
            raise ValueError(
                f"{where}: {label!r} has several wells on its plate; give the ticket or well"
            )
        return ticket

    def _asked(self, ticket: int | None) -> int | None:
        """The arm of a ticket, if that was issued."""
        is_issued = ticket is not None and 0 < ticket <= self.ledger.issued
        return int(self.ledger.rows["arm"][ticket]) if is_issued else None

    @functools.cached_property
    def _arms_by_label(self) -> dict[str, list[int]]:
        arms = collections.defaultdict(list)
        for arm, label in enumerate(self.ledger.labels):
            for spelling in export.spellings(label):
                arms[spelling].append(arm)
        return {_as_seen(spelling): arms[spelling] for spelling in arms} | arms

    def _with_labels_restored(self, given: list[Answer]) -> list[Answer]:
        restored = list(map(self._restored, given))
        if changed := [(a, b) for a, b in zip(given, restored, strict=True) if a is not b]:
            (told, meant), *_ = changed
            warn(
                f"{told.where}: a spreadsheet seems to have changed the label {meant.label!r} to "
                f"{told.label!r}; {len(changed):,} such row(s) were matched by their tickets",
                TableWarning,
            )
        return restored

    def _restored(self, answer: Answer) -> Answer:
        """The answer with its ticket's label, if a spreadsheet made "2-Sep" of "SEPT2"."""
        if answer.label is None or (arm := self._asked(answer.ticket)) is None:
            return answer
        if answer.label == (label := self.ledger.labels[arm]):
            return answer
        is_made = arm not in self.arms_called(answer.label) and export.may_become(
            label, answer.label
        )
        return answer._replace(label=label) if is_made else answer

    def _is_new(self, ticket: int, answer: Answer, twin: Answer | None, correcting: bool) -> bool:
        """Whether an answer has to be recorded. It raises if the answer conflicts with the log.

        `twin` is an earlier answer to the same ticket in the same call.
        """
        ledger, where = self.ledger, answer.where
        state, count, reward = ledger.rows[ticket][["state", "count", "reward"]].item()
        is_well = bool(ledger.layout_of(ticket).plate_size)
        _check_value(ledger.design, answer, count, is_well)
        if state in (RequestState.CANCELLED, RequestState.FAILED):
            ending = "was cancelled" if state == RequestState.CANCELLED else "has failed"
            raise ValueError(f"{where}: this request {ending}")
        if twin is not None:
            reward, count = twin.reward, twin.count or 1
        elif state in (RequestState.PENDING, RequestState.LAPSED):
            if correcting:
                raise ValueError(f"{where}: there is no answer to correct; use tell")
            return True
        if is_same_reward(reward, answer.reward) and count == (answer.count or 1):
            return False
        if state == RequestState.VOIDED:
            raise ValueError(f"{where}: this request was voided, so it takes no other answer")
        if twin is not None or not correcting:
            change = (
                f"{shown(reward, count)} before, and is now {shown(answer.reward, answer.count)}"
            )
            remedy = "" if twin else "; use correct to change it"
            if remedy and ledger.layout_of(ticket).as_counts:
                remedy += ", or if it is a new round, give it a new date (round=, or --round)"
            elif remedy and answer.ticket is None and not is_well:
                remedy += ", or ask first if it is a new round"
            raise ValueError(f"{where}: the answer was {change}{remedy}")
        if ledger.design.traits.needs_own_pull_order and ticket < ledger.issued:
            raise ValueError(
                f"{where}: {ledger.design.algorithm} has acted on this answer and cannot go back, "
                "so only the last request's answer can be corrected"
            )
        return True


def _as_seen(label: str) -> str:
    """The label with ordinary spaces, and with each accent joined to its letter."""
    return unicodedata.normalize("NFC", plain_spaces(label))


def _check_value(design: Design, answer: Answer, expected: int, is_well: bool) -> None:
    where, reward, count, (low, high) = (
        answer.where,
        answer.reward,
        answer.count,
        design.reward_limits,
    )
    assert reward is not None
    if count is None and expected > 1:
        raise ValueError(
            f"{where}: this request stands for {expected:,} measurements, so give its successes "
            "and count in place of one reward"
        )
    if count is None or count == 1:
        if not low <= reward <= high:
            raise ValueError(f"{where}: the reward {reward:.15g} is outside [{low:g}, {high:g}]")
    elif reason := design.why_no_counts(as_fractions=is_well):
        raise ValueError(f"{where}: a count cannot be taken, as {reason}")
    elif count > MAX_COUNT:
        raise ValueError(f"{where}: a count must be at most {MAX_COUNT:,}, got {count:,}")


def is_same_reward(told: float, reward: float | None) -> bool:
    """Whether two rewards agree to the digits that spreadsheets keep."""
    return reward is not None and math.isclose(told, reward, rel_tol=1e-12)


def _warn_of_outliers(ledger: LabLedger, answers: list[Answer]) -> None:
    """Warn of likely slips: rewards that lie outside the others by over three times their span."""
    if len(ledger.answered) + len(answers) < 10 or ledger.design.reward_range:
        return
    rewards = sorted(answer.reward or 0.0 for answer in answers)
    suspects = 1 + len(rewards) // 100  # at each end, so that one slip does not hide another
    others = rewards[suspects:-suspects]
    low, high = min([ledger.extremes[0], *others[:1]]), max([ledger.extremes[1], *others[-1:]])
    reach = 3 * (high - low)
    far = [x for x in answers if not low - reach <= (x.reward or 0.0) <= high + reach]
    if far and reach > 0:
        more = f" (as are {len(far) - 1:,} more)" if far[1:] else ""
        warn(
            f"{far[0].where}: {far[0].reward:g} is far outside the other rewards{more}, which lie "
            f"around {low:.3g} to {high:.3g}; if it is a mistake, change it with `correct`",
            AnswerWarning,
        )
