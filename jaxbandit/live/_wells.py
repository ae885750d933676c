"""Finding the requests of answers that come by well, which means deciding which plate they are of.

A grid does not say which plate was read, and readings that go to the wrong plate spoil the
experiment. So a plate is inferred only where just one is possible.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxbandit.exceptions import GuaranteeWarning, warn
from jaxbandit.live._matching import AnswerMatcher, is_same_reward
from jaxbandit.live.answers import Answer
from jaxbandit.live.layout import SHAPES
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import RequestState
from jaxbandit.tables.grids import well_position


class _Fit(NamedTuple):
    """How answers would fall on one plate, in numbers of wells."""

    pending: int  # that await an answer
    same: int  # that already have this very answer
    changed: int  # that already have another

    @property
    def is_told_again(self) -> bool:
        return self.same > self.changed

    @property
    def could_be_new(self) -> bool:
        return bool(self.pending) and not self.changed


def with_tickets(
    matcher: AnswerMatcher, given: list[Answer], plate: int | None, correcting: bool
) -> tuple[list[Answer], list[int]]:
    """The answers with a ticket for each well, and the plates that those wells were taken from.

    A plate reader also reads wells that hold no request, so a grid's answers for them are dropped.
    """
    ledger = matcher.ledger
    if not any(answer.well and answer.ticket is None for answer in given):
        if plate is not None:
            raise ValueError("plate is for answers that come by well, with no tickets")
        _doubt_wells(ledger, given)
        return given, []
    if plate is not None:
        given = [answer._replace(plate=plate) for answer in given]
    elif given[0].plate is None:
        fits = _fits(matcher, given)
        if not fits and all(answer.label for answer in given):  # The wells are the user's own.
            _doubt_wells(ledger, given)
            return given, []
        inferred = _only_plate(given[0].where, fits, correcting)
        given = [answer._replace(plate=inferred) for answer in given]
    located = [found for answer in given if (found := _located(ledger, answer))]
    return located, sorted({answer.plate for answer in located if answer.plate})


def _located(ledger: LabLedger, answer: Answer) -> Answer | None:
    """The answer with its ticket, or None if it is to be passed over."""
    assert answer.plate is not None
    layout = ledger.layout_of_plate(answer.plate)
    if not layout.plate_size:
        raise ValueError(f"{answer.where}: plate {answer.plate} has no wells; give the tickets")
    if (position := well_position(answer.well or "")) is None:
        raise ValueError(f"{answer.where}: {answer.well or ''!r} is not a well, such as 'A1'")
    ticket = layout.ticket_at(answer.plate, *position)
    is_unused = ticket is None or ledger.rows["state"][ticket] == RequestState.CANCELLED
    if is_unused and (answer.is_from_grid or answer.reward is None):
        return None
    if ticket is None:
        raise ValueError(f"{answer.where}: plate {answer.plate} has no request in {answer.well}")
    return answer._replace(ticket=ticket)


def _fits(matcher: AnswerMatcher, given: list[Answer]) -> dict[int, _Fit]:
    """The fit of each plate that has all these wells, with these labels if there are any."""
    ledger, fits = matcher.ledger, {}
    filled = [answer for answer in given if answer.reward is not None] or given
    positions = [position for answer in filled if (position := well_position(answer.well or ""))]
    if len(positions) < len(filled):
        return {}
    reach = [max(ends) for ends in zip(*positions, strict=True)]
    for layout in ledger.layouts:
        rows, columns = SHAPES.get(layout.plate_size, (0, 0))
        for plate in layout.plates if reach[0] < rows and reach[1] < columns else ():
            tickets = (layout.ticket_at(plate, *position) for position in positions)
            pairs = [(ticket, x) for ticket, x in zip(tickets, filled, strict=True) if ticket]
            if pairs and all(matcher.has_label(ticket, x.label) for ticket, x in pairs):
                fits[plate] = _fit(ledger, pairs)
    return fits


def _fit(ledger: LabLedger, pairs: list[tuple[int, Answer]]) -> _Fit:
    pending = sum(ticket in ledger.pending for ticket, _ in pairs)
    agreements = [
        is_same_reward(ledger.rows["reward"][ticket], answer.reward)
        for ticket, answer in pairs
        if ledger.rows["state"][ticket] == RequestState.ANSWERED
    ]
    return _Fit(pending, sum(agreements), len(agreements) - sum(agreements))


def _only_plate(where: str, fits: dict[int, _Fit], correcting: bool) -> int:
    """The one plate that is told again, or that awaits these answers."""
    if not fits:
        raise ValueError(
            f"{where}: no plate that was asked for has these wells. Check the file; or name the "
            "plate (plate=, or --plate) if it lies in the top left corner of a larger one"
        )
    again = [plate for plate, fit in fits.items() if fit.is_told_again]
    new = [plate for plate, fit in fits.items() if fit.could_be_new and not correcting]
    possible = sorted({*again, *new}) or list(fits)
    if len(possible) == 1:
        return possible[0]
    listed = ", ".join(map(str, possible[-8:-1])) + f" or {possible[-1]}"
    hint = f", and look like those already told for plate {again[-1]}" if again else ""
    raise ValueError(
        f"{where}: these readings could be of plate {listed}{hint}. Say which plate is meant "
        "(plate=, or --plate)"
    )


def _doubt_wells(ledger: LabLedger, given: list[Answer]) -> None:
    """Warn if answers that are known by ticket or label lie in other wells than `ask` chose."""
    for answer in given:
        if not (position := well_position(answer.well or "")):
            continue
        if answer.ticket is None:
            is_moved = any(layout.plate_size for layout in ledger.layouts)
        else:
            planned = (
                ledger.request(answer.ticket).well if 0 < answer.ticket <= ledger.issued else ""
            )
            is_moved = bool(planned) and well_position(planned or "") != position
        if is_moved:
            warn(
                f"{answer.where}: the wells are not those that were asked for, so they were "
                "ignored. The guarantee needs a layout that is random.",
                GuaranteeWarning,
            )
            return
