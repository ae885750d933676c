"""Recording reports: rows of successes and counts, such as each headline's clicks and views.

A site may show a headline that `ask` left out, or go a day without an `ask`. Most bounds hold
whatever decided how often each arm was shown, so requests are made for such rows as they are told.
"""

from __future__ import annotations

from jaxbandit import _text
from jaxbandit.exceptions import AnswerWarning, warn
from jaxbandit.live import _rounds, _totals
from jaxbandit.live._matching import AnswerMatcher, Receipt
from jaxbandit.live._rounds import Report
from jaxbandit.live._totals import Traffic
from jaxbandit.live.answers import Answer
from jaxbandit.live.ledger import LabEntry, LabLedger
from jaxbandit.log.design import MAX_COUNT
from jaxbandit.log.ledger import NO_SEAT, EntryKind, RequestState, shown
from jaxbandit.log.session import Session

_TOLD = RequestState.ANSWERED, RequestState.VOIDED


def is_report(matcher: AnswerMatcher, given: list[Answer]) -> bool:
    """Whether these answers have counts, and those stand for independent events and not wells."""
    ledger, counted = matcher.ledger, [answer for answer in given if answer.count is not None]
    if not counted or ledger.design.digest is not None or any(answer.well for answer in given):
        return False
    takes_traffic = _takes_traffic(ledger)

    def is_of_counts(answer: Answer) -> bool:
        ticket = answer.ticket
        if ticket is None:
            if takes_traffic:
                return True
            ticket = ledger.latest.get(next(iter(matcher.arms_called(answer.label or "")), -1))
        return 0 < (ticket or 0) <= ledger.issued and ledger.layout_of(ticket or 0).as_counts

    return all(map(is_of_counts, counted))


class ReportRecorder:
    """Records one call's answers, a round at a time. Use it within the session's transaction."""

    def __init__(self, session: Session[LabLedger], matcher: AnswerMatcher, correcting: bool):
        self._session, self._matcher, self._correcting = session, matcher, correcting
        self._ledger = matcher.ledger
        self._recorded = self._unasked = 0
        self._numbers: set[int] = set()
        self._made_up: set[int] = set()  # tickets that absorbed a change to the total before them

    def record(self, given: list[Answer], named: int | str | None, totals: bool | None) -> Receipt:
        """`named` is the round of all the rows, whatever their dates, by its number or date."""
        ledger = self._ledger
        if totals is not None and totals != ledger.holds_totals:
            self._change(_totals.differences(ledger) if totals else {})
            self._session.append(LabEntry.TOTALS, are_running=totals)
        by_date: dict[str | None, list[Answer]] = {}
        for answer in given:
            by_date.setdefault(answer.date if named is None else None, []).append(answer)
        if isinstance(named, int):
            self._record_in(named, given)
        elif named is not None:
            self._record_round(given, named, self._correcting)
        else:
            # Beside a round that is restated, a report may bring one that is new.
            has_old = any(date in ledger.dates for date in by_date)
            for date in sorted(by_date, key=lambda x: self._place_in_time(x, by_date[x])):
                is_new = has_old and date not in ledger.dates
                self._record_round(by_date[date], date, self._correcting and not is_new)
        empty = sum(answer.reward is None for answer in given)
        recorded = self._recorded
        receipt = Receipt(
            recorded, max(len(given) - recorded - empty, 0), min(empty, len(given) - recorded)
        )
        receipt.notes = tuple(self._notes(given))
        return receipt

    def _place_in_time(self, date: str | None, rows: list[Answer]) -> tuple[int, str]:
        views = max(row.count or 0 for row in rows) if self._ledger.holds_totals else 0
        return views, date or ""

    def _record_in(self, number: int, given: list[Answer]) -> None:
        """Record in the round of this number, which may be the next."""
        ledger, dates = self._ledger, {answer.date for answer in given}
        if number != ledger.last_number + 1:
            tickets = ledger.tickets_of(ledger.number_of(number))
            if not ledger.layout_of(tickets[0]).as_counts:
                raise ValueError(f"round {number} is of wells, and not of counts")
        date = dates.pop() if len(dates) == 1 else None
        if date and ledger.dates.get(date, number) != number:
            raise ValueError(
                f"{given[0].where}: its date says that it is of "
                f"{ledger.round_name(ledger.dates[date])}, and not of round {number}"
            )
        self._record_round(given, date, self._correcting, number)

    def _record_round(
        self, given: list[Answer], date: str | None, is_old: bool, number: int | None = None
    ) -> None:
        """Record rows that are of one round, unless their tickets say otherwise."""
        ledger = self._ledger
        report, others = self._by_arm(given)
        if report and number is None:
            number = _rounds.round_of(ledger, report, date, is_old)
        rows = [*self._with_tickets(report, number, date), *others]
        rows = self._as_own_traffic(rows) if ledger.holds_totals else rows
        if unasked := [row for row in rows if row.ticket is None and row.count]:
            number = self._ask_for(unasked, number)
            rows = [row for row in rows if not (row.ticket is None and row.count)]
            rows += [x._replace(ticket=t) for x, t in zip(unasked, ledger.rounds[-1], strict=True)]
        self._write(rows)

        numbers = {ledger.numbers[ledger.rows["round"][x.ticket]] for x in rows if x.ticket}
        self._numbers |= numbers
        if date is not None and date not in ledger.dates and len(numbers) == 1:
            self._session.append(LabEntry.DATE, round=numbers.pop(), date=date)

    def _by_arm(self, given: list[Answer]) -> tuple[Report, list[Answer]]:
        """The rows of counts that only a label names, and the others."""
        report: Report = {}
        others = []
        for answer in given:
            if answer.ticket is not None or answer.count is None:
                others.append(answer)
                continue
            if len(arms := self._matcher.arms_called(answer.label or "")) != 1:
                self._matcher.ticket_of(answer)  # which says what is wrong with the label
            if (twin := report.setdefault(arms[0], answer)) is not answer:
                raise ValueError(
                    f"{answer.where}: {answer.label!r} already has a row ({twin.where}). Give each "
                    "arm one row for each round, and a column 'date' if there are several rounds"
                )
        return report, others

    def _with_tickets(self, report: Report, number: int | None, date: str | None) -> list[Answer]:
        """The rows, each with its arm's ticket in the round if it has one."""
        ledger = self._ledger
        in_round = ledger.tickets_of(number) if number else []
        states = ledger.rows["state"][in_round].tolist()
        if report and RequestState.VOIDED in states and RequestState.ANSWERED not in states:
            name = ledger.round_name(number or 0)
            raise ValueError(
                f"{next(iter(report.values())).where}: {name} was voided, so leave it out"
            )
        tickets = {
            int(ledger.rows["arm"][ticket]): ticket
            for ticket, state in zip(in_round, states, strict=True)
            if state != RequestState.CANCELLED
        }
        is_retold = date is None and RequestState.ANSWERED in states and not ledger.holds_totals
        if is_retold and (absent := report.keys() - tickets.keys()):
            # With no date, parts of a report that were told apart may have become several rounds.
            histories = _totals.histories(ledger)
            for arm in absent:
                told = {traffic: ticket for ticket, traffic in histories[arm].items()}
                if ticket := told.get(Traffic(report[arm].reward or 0, report[arm].count or 0)):
                    tickets[arm] = ticket
        return [row._replace(ticket=tickets.get(arm)) for arm, row in report.items()]

    def _as_own_traffic(self, rows: list[Answer]) -> list[Answer]:
        """Rows of running totals as what each adds. Those that add nothing are left out."""
        histories, kept = _totals.histories(self._ledger), []
        for row in rows:
            if not row.count:
                kept.append(row)
                continue
            history, total = histories[self._arm_of(row)], Traffic(row.reward or 0, row.count)
            sums = _totals.summed(history)
            if total in sums.values() or total == history.get(row.ticket or 0):  # as in an export
                continue
            if row.ticket in history:
                own = self._restated(row, total, history)
            elif (own := total.less([Traffic(0, 0), *sums.values()][-1])).views < 0:
                warn(
                    f"{row.where}: this total is below one that was told before, so it adds "
                    "nothing. That is right for a late report. If the totals have been lowered, "
                    "give the last report, as restated, to correct",
                    AnswerWarning,
                )
                continue
            if not own.is_possible:
                raise ValueError(
                    f"{row.where}: a total of {shown(row.reward, row.count)} cannot follow the "
                    "totals before it. If one of those was restated, correct it first"
                )
            kept.append(row._replace(reward=own.successes if own.views else None, count=own.views))
        return kept

    def _restated(self, row: Answer, total: Traffic, history: dict[int, Traffic]) -> Traffic:
        """A round's own traffic under a new total. The next round makes up the difference."""
        assert row.ticket is not None
        self._made_up.discard(row.ticket)
        change = total.less(_totals.summed(history)[row.ticket])
        later = [*history][[*history].index(row.ticket) + 1 :]
        if later and self._correcting:
            if not (rest := history[later[0]].less(change)).is_possible:
                raise ValueError(f"{row.where}: the next report's total cannot follow this one")
            self._change({later[0]: rest})
            self._made_up.add(later[0])
        return history[row.ticket].less(Traffic(-change.successes, -change.views))

    def _arm_of(self, row: Answer) -> int:
        if row.ticket is None:
            return self._matcher.arms_called(row.label or "")[0]
        return int(self._ledger.rows["arm"][row.ticket])

    def _change(self, own: dict[int, Traffic]) -> None:
        """Replace answers, by ticket, where they differ."""
        rows = self._ledger.rows
        own = {t: x for t, x in own.items() if x != rows[t][["reward", "count"]].item()}
        if idle := [ticket for ticket, traffic in own.items() if not traffic.views]:
            self._session.append(LabEntry.LAPSE, ticket=idle)
        if tickets := [ticket for ticket, traffic in own.items() if traffic.views]:
            successes, views = zip(*(own[ticket] for ticket in tickets), strict=True)
            self._session.append(EntryKind.CORRECT, ticket=tickets, reward=successes, count=views)

    def _ask_for(self, rows: list[Answer], number: int | None) -> int:
        """Make requests for traffic that came without any, and give the number of their round."""
        ledger, arms = self._ledger, [*map(self._arm_of, rows)]
        if reason := _why_not_unasked(ledger, arms):
            raise ValueError(
                f"{rows[0].where}: this was never asked for, and cannot count, as {reason}. Leave "
                "out the rows that `ask` did not list, and ask before each round. If these "
                "rows were asked for, say in which round (round=, or --round)"
            )
        pull_of = self._session.replay(ledger).pull_of
        self._session.append(
            EntryKind.ASK,
            arm=arms,
            tag=[0 if ledger.seats[arm] == NO_SEAT else pull_of(arm)[1] for arm in arms],
            count=[min(row.count or 1, MAX_COUNT) for row in rows],
            unasked=True,
            part_of=number or 0,
        )
        self._unasked += len(rows)
        return ledger.numbers[-1]

    def _write(self, rows: list[Answer]) -> None:
        """Log the rows that are new, those that are restated, and those that have no views."""
        ledger, idle = self._ledger, []
        new: list[Answer] = []
        old: list[Answer] = []
        for row in rows:
            state = ledger.rows["state"][row.ticket] if row.ticket else None
            if row.count == 0 and row.ticket:
                ticket = self._matcher.ticket_of(row)
                if state == RequestState.ANSWERED and not self._correcting:
                    before = shown(*ledger.rows[ticket][["reward", "count"]].item())
                    raise ValueError(
                        f"{row.where}: the answer was {before} before, and now has no views; use "
                        "correct to change it"
                    )
                if state in (RequestState.PENDING, RequestState.ANSWERED):
                    idle.append(ticket)
                    self._recorded += int(state == RequestState.ANSWERED)
            else:
                (old if state in _TOLD else new).append(row)
        for answers, correcting in (old, self._correcting), (new, False):
            entry, receipt = self._matcher.new_answers(answers, correcting)
            if receipt.recorded:
                self._session.append(**entry)
            self._recorded += receipt.recorded
        if idle:
            self._session.append(LabEntry.LAPSE, ticket=sorted(set(idle)))

    def _notes(self, given: list[Answer]) -> list[str]:
        notes = []
        if idle := sum(answer.count == 0 for answer in given):
            notes.append(f"{_text.count(idle, 'row')} had no views.")
        if self._unasked:
            rows = _text.count(self._unasked, "row")
            notes.append(f"Recorded {rows} of traffic that was not asked for.")
        if len(self._numbers) == 1:
            notes.append(f"The report is of {self._ledger.round_name(*self._numbers)}.")
        elif self._numbers:
            notes.append(f"The rows are of {len(self._numbers):,} rounds.")
        if self._ledger.holds_totals:
            notes.append("The counts were taken as running totals.")
        if self._made_up:
            notes.append(
                "Later totals stand as they were told, so the overall counts have not changed with "
                "this one. If the last report was restated too, correct that as well."
            )
        return notes


def _takes_traffic(ledger: LabLedger) -> bool:
    """Whether a row of counts stands for independent events here, and not for a well."""
    return not any(
        (ledger.round(number)["state"] != RequestState.CANCELLED).any()
        for number, layout in enumerate(ledger.layouts)
        if layout.was_asked and not layout.as_counts
    )


def _why_not_unasked(ledger: LabLedger, arms: list[int]) -> str | None:
    design = ledger.design
    if not _takes_traffic(ledger):
        return "this experiment's other counts are of wells"
    if design.traits.has_brackets or design.resolved.algorithm.withhold is None:
        return f"{design.algorithm} takes only measurements that it asked for"
    if design.reference and len(set(ledger.is_reference[arms])) < 2:
        return "each round needs traffic of its own for both the reference and another arm"
    return design.why_no_counts()
