"""Deciding which round a report of counts is of.

Its date decides. Without one, a round is inferred only where just one is possible, since the same
traffic must not count twice, and one day's must not replace another's.
"""

from __future__ import annotations

import re
from typing import NamedTuple, NoReturn

import numpy as np

from jaxbandit.exceptions import AnswerWarning, warn
from jaxbandit.live._rounding import are_alike, last_place
from jaxbandit.live.answers import Answer, is_sortable
from jaxbandit.live.export import may_become
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import RequestState

Report = dict[int, Answer]  # by arm. A row with no views has a count of 0.

# Each is ln(1/p), where p is the chance that a new report would agree so well with an earlier one.
_ALL_AGREE, _HALF_AGREE = 2.3, 7.0
_LISTED = 6


class _RoundFit(NamedTuple):
    """How a report's rows would fall in one round, in numbers of rows."""

    awaited: int  # whose request is pending or has lapsed
    pending: int
    alike: int  # that have or had this answer, perhaps rounded
    changed: int  # that have another
    surprise: float  # ln(1/p) that those which are alike are so by chance

    def resembles(self, rows: int) -> bool:
        is_half = 2 * self.alike >= rows and self.surprise > _HALF_AGREE
        return is_half or (self.alike == rows and self.surprise > _ALL_AGREE)


def round_of(ledger: LabLedger, report: Report, date: str | None, correcting: bool) -> int | None:
    """The number of a report's round, or None if it is a new one that was not asked for.

    Raises:
        ValueError: If it could be of several.
    """
    if date in ledger.dates:
        return ledger.dates[date or ""]
    fits, rows = _fits(ledger, report), sum(bool(row.count) for row in report.values())
    if date is not None:
        _refuse_respelt_date(ledger, report, date)
        dated = {number: fits.pop(number) for number in {*ledger.dates.values()} & fits.keys()}
        copies = [x for x, fit in dated.items() if fit.alike == rows and fit.surprise > _HALF_AGREE]
        if copies and not (correcting or ledger.holds_totals):
            warn(
                f"{_where(report)}: these counts are those of {ledger.round_name(copies[0])}, and "
                f"count again under the date {date}. If it is the same report, void this round",
                AnswerWarning,
            )
    told = [number for number, fit in fits.items() if fit.alike + fit.changed]
    if correcting:
        if not told:
            of = f" of {date}" if date else ""
            raise ValueError(f"{_where(report)}: there is no report{of} to correct; use tell")
        return told[0] if len(told) == 1 else _ask(ledger, report, told)
    # Totals that were told before are known by their values, whichever round they go to.
    resembled = [x for x in told if fits[x].resembles(rows) and not ledger.holds_totals]
    awaiting = [number for number, fit in fits.items() if fit.awaited and not fit.changed]
    if date is not None and resembled:  # It may have been told before without its date.
        is_retold = len(resembled) == 1 and fits[resembled[0]].alike == rows
        return resembled[0] if is_retold else _ask(ledger, report, resembled, or_new=True)
    if date is not None:
        return _round_of_new_date(ledger, date, awaiting)
    if ledger.holds_totals:  # What they add has come since the last totals, and so since any ask.
        return ledger.last_number if ledger.last_number in awaiting else None
    if awaiting:
        possible = sorted({*awaiting, *resembled})
        return possible[0] if len(possible) == 1 else _ask(ledger, report, possible)
    return _unawaited_round(ledger, report, fits, resembled)


def _unawaited_round(
    ledger: LabLedger, report: Report, fits: dict[int, _RoundFit], resembled: list[int]
) -> int | None:
    """For a report with no date that no round awaits: an old round told again, or a new one."""
    if not (rows := sum(bool(row.count) for row in report.values())):
        return None
    if again := [number for number, fit in fits.items() if fit.alike == rows]:
        return again[-1]
    if fit := fits.get(ledger.last_number):
        if fit.pending or (fit.changed and rows == 1):  # It may as well be restated.
            _ask(ledger, report, [ledger.last_number], or_new=True)
        if 2 * fit.alike >= rows:
            resembled = sorted({*resembled, ledger.last_number})
    if len(resembled) > 1 and any(fits[number].changed for number in resembled):
        _ask(ledger, report, resembled, or_new=True)
    return resembled[-1] if resembled else None


def _round_of_new_date(ledger: LabLedger, date: str, awaiting: list[int]) -> int | None:
    """The one round that was asked for since the last to be told, if the date is not late.

    Otherwise the date makes a round of its own, so that no request is matched by a guess.
    """
    if is_sortable(date) and any(is_sortable(other) and other > date for other in ledger.dates):
        return None
    asked = [i for i, layout in enumerate(ledger.layouts) if layout.was_asked]
    dated, untold = set(ledger.dates.values()), []
    for i in reversed(asked):
        is_told = np.isin(ledger.round(i)["state"], [RequestState.ANSWERED, RequestState.VOIDED])
        if is_told.any() or ledger.numbers[i] in dated:
            break
        untold += [ledger.numbers[i]] if ledger.numbers[i] in awaiting else []
    return untold[0] if len(untold) == 1 else None


def _fits(ledger: LabLedger, report: Report) -> dict[int, _RoundFit]:
    """By number, in order, the fit of each round of counts that has any of these arms."""
    rows = ledger.rows[: ledger.issued + 1]
    is_counts = np.array([layout.as_counts for layout in ledger.layouts] or [False])[rows["round"]]
    is_wanted = np.isin(rows["arm"], list(report)) & (rows["state"] != RequestState.CANCELLED)
    tickets = np.flatnonzero((is_counts & is_wanted)[1:]) + 1
    rows = rows[tickets]
    given = [(report[arm].reward or 0, report[arm].count or 0) for arm in rows["arm"].tolist()]
    successes, views = np.reshape(given, (-1, 2)).T

    is_pending = rows["state"] == RequestState.PENDING
    is_awaited = is_pending | (rows["state"] == RequestState.LAPSED)
    is_alike = ~is_awaited & are_alike(successes, rows["reward"]) & are_alike(views, rows["count"])
    for i in np.flatnonzero(np.isin(tickets, list(ledger.earlier))):
        earlier = are_alike(ledger.earlier[tickets[i]], [successes[i], views[i]])
        is_alike[i] |= earlier.all(axis=1).any()
    is_changed = ~is_awaited & ~is_alike
    is_awaited &= (views > 0) if views.any() else is_pending

    # Two draws with a variance v agree to the unit u with a chance of about u / √(4πv). Views that
    # are a round number, or just what was asked for, may well be fixed.
    variances = successes * (1 - successes / views.clip(1))
    is_fixed = (views % 10 == 0) | np.isin(views, list(ledger.asked_counts.values()))
    surprise = sum(
        np.log(np.maximum(np.sqrt(1 + 4 * np.pi * variance) / last_place(x).clip(1), 1))
        for x, variance in ((successes, variances), (views, np.where(is_fixed, 0, views)))
    )
    numbers = np.array(ledger.numbers, int)[rows["round"]]
    columns = is_awaited, is_awaited & is_pending, is_alike, is_changed, surprise * is_alike
    sums = np.array([np.bincount(numbers, column) for column in columns]).T.tolist()
    return {number: _RoundFit(*sums[number]) for number in np.unique(numbers).tolist()}


def _refuse_respelt_date(ledger: LabLedger, report: Report, date: str) -> None:
    """A spreadsheet may have saved 2024-05-06 as 5/6/2024, which could also be another day."""

    def form(text: str) -> str:
        return re.sub(r"[^\W\d]+", "a", re.sub(r"\d\d?", "0", text))

    others = [x for x in ledger.dates if form(x) != form(date)]
    if same := [x for x in others if may_become(x, date) or may_become(date, x)]:
        _ask(ledger, report, sorted({ledger.dates[x] for x in same}), or_new=True)


def _ask(ledger: LabLedger, report: Report, numbers: list[int], or_new: bool = False) -> NoReturn:
    names = [ledger.round_name(number) for number in numbers[-_LISTED:]]
    names = ["an earlier round", *names] if numbers[:-_LISTED] else names
    names += [f"a new round {ledger.last_number + 1}"] if or_new else []
    raise ValueError(
        f"{_where(report)}: this report could be of {', '.join(names[:-1])} or {names[-1]}. Say "
        "which by its number (round=, or --round). A column 'date' in each report avoids "
        "this, and so does voiding a round whose report will never come"
    )


def _where(report: Report) -> str:
    return next(iter(report.values())).where
