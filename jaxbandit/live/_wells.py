"""Finding the requests of answers that come by well, which means deciding which plate they are of.

Readings that go to the wrong plate spoil the experiment. So a plate is inferred only where just one
is possible, and it is refused, even if the user names it, where anything says that the readings
are another plate's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxbandit.exceptions import GuaranteeWarning, warn
from jaxbandit.live._matching import AnswerMatcher
from jaxbandit.live._rounding import are_alike
from jaxbandit.live.answers import Answer
from jaxbandit.live.layout import SHAPES
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import RequestState
from jaxbandit.tables.grids import well_position

_COPIED = 0.8  # the share of wells that must agree, for readings to be another plate's
_LEVEL = 10.0  # ln(1/p) that so many would agree by chance


class _Fit(NamedTuple):
    """How answers would fall on one plate, in numbers of wells."""

    pending: int  # that await an answer
    same: int  # that have or had this answer, perhaps rounded
    changed: int  # that have another
    by_chance: int  # that would be the same if each answer were its neighbour's

    @property
    def is_told_again(self) -> bool:
        return self.same > self.changed

    @property
    def is_surely_a_copy(self) -> bool:
        """Whether far more wells agree than could by chance, even on a coarse scale."""
        wells = self.same + self.changed
        share, chance = self.same / max(wells, 1), (self.by_chance + 1) / (wells + 2)
        if share < max(_COPIED, chance):
            return False
        misses = self.changed * math.log((1 - share) / (1 - chance)) if self.changed else 0
        return self.same * math.log(share / chance) + misses > _LEVEL  # Chernoff's bound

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
        _refuse_other_names(ledger, given, plate)
        given = [answer._replace(plate=plate) for answer in given]
    elif given[0].plate is None:
        fits = _fits(matcher, given)
        if not fits and all(answer.label for answer in given):  # The wells are the user's own.
            _doubt_wells(ledger, given)
            return given, []
        inferred = _only_plate(ledger, given[0], fits, correcting)
        given = [answer._replace(plate=inferred) for answer in given]
    if len({answer.plate for answer in given}) == 1:
        _refuse_copies(matcher, given)
    located = [found for answer in given if (found := _located(ledger, answer))]
    if given[0].is_from_grid and not located and _is_given_up(ledger, given[0].plate or 0):
        raise ValueError(
            f"{given[0].where}: plate {given[0].plate} was cancelled, so it takes no readings"
        )
    return located, sorted({answer.plate for answer in located if answer.plate})


def _refuse_other_names(ledger: LabLedger, given: list[Answer], plate: int) -> None:
    """Refuse answers whose file says that they are of another of this experiment's plates."""
    known = {number for layout in ledger.layouts for number in layout.plates}
    if other := next((x for x in given if x.plate != plate and x.plate in known), None):
        raise ValueError(
            f"{other.where}: the file says that this is plate {other.plate}, and not plate "
            f"{plate}. If the file is wrong, change the number in it"
        )


def _refuse_copies(matcher: AnswerMatcher, given: list[Answer]) -> None:
    """Refuse readings that an earlier plate has had, unless they are told for that very plate."""
    plate = given[0].plate
    copied = [x for x, fit in _fits(matcher, given).items() if fit.is_surely_a_copy]
    if copied and plate not in copied:
        raise ValueError(
            f"{given[0].where}: these readings were already told for plate {copied[0]}, so they "
            f"cannot be those of plate {plate}. Check the file. If it was told for the wrong "
            f"plate, void plate {copied[0]}, and tell these readings by their tickets"
        )


def _is_given_up(ledger: LabLedger, plate: int) -> bool:
    states = ledger.rows["state"][ledger.layout_of_plate(plate).tickets_on(plate)]
    return bool((states == RequestState.CANCELLED).all())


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
    tickets = np.array([ticket for ticket, _ in pairs])
    states = ledger.rows["state"][tickets]
    is_told = np.isin(states, [RequestState.ANSWERED, RequestState.VOIDED])
    told, given = tickets[is_told], np.array([x.reward for _, x in pairs], float)[is_told]
    is_same = are_alike(ledger.rows["reward"][told], given)
    for i in np.flatnonzero(~is_same & np.isin(told, list(ledger.earlier))):
        is_same[i] = are_alike([x for x, _ in ledger.earlier[told[i]]], given[i]).any()
    by_chance = are_alike(ledger.rows["reward"][told], np.roll(given, 1))
    counts = states == RequestState.PENDING, is_same, ~is_same, by_chance
    return _Fit(*(int(x.sum()) for x in counts))


def _only_plate(ledger: LabLedger, first: Answer, fits: dict[int, _Fit], correcting: bool) -> int:
    """The one plate that is told again, or that awaits these answers."""
    where = first.where
    if not fits:
        raise ValueError(
            f"{where}: no plate that was asked for has these wells. Check the file; or name the "
            "plate (plate=, or --plate) if it lies in the top left corner of a larger one"
        )
    again = [plate for plate, fit in fits.items() if fit.is_told_again]
    new = [plate for plate, fit in fits.items() if fit.could_be_new and not correcting]
    # A plate that was given up since the last readings may have been read after all.
    last_read = max((plate for plate, fit in fits.items() if fit.same + fit.changed), default=0)
    given_up = [x for x in fits if new and x > last_read and _is_given_up(ledger, x)]
    possible = sorted({*again, *new, *given_up}) or list(fits)
    if first.hinted_plate in fits:
        possible = sorted({*possible, first.hinted_plate})
    if len(possible) == 1:
        return possible[0]
    listed = ", ".join(map(str, possible[-8:-1])) + f" or {possible[-1]}"
    hint = f", and look like those already told for plate {again[-1]}" if again else ""
    if first.hinted_plate in fits and not again:
        hint = f", and the file is named after plate {first.hinted_plate}"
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
