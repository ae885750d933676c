"""What an experiment assumes of its plates and rounds, and whether the answers bear that out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxbandit import _text
from jaxbandit._claims import Claim, Promise, Standing, Topic
from jaxbandit.live import _plate_statistics
from jaxbandit.live.layout import RoundLayout
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import NO_SEAT, RequestState, TicketRows


def with_assumptions(claim: Claim, ledger: LabLedger, discovered: Sequence[int]) -> Claim:
    """The lab's part of `claim_of`."""
    if claim.promise is not Promise.NOTHING:
        claim = _with_round_assumptions(claim, ledger)
    return _checked_rounds(claim, ledger, ledger.as_evidence(ledger.answers()), discovered)


def _with_round_assumptions(claim: Claim, ledger: LabLedger) -> Claim:
    """An experiment's claim, with what it assumes of its rounds, wells and counts so far."""
    if _unshuffled(ledger):
        text = "It assumes that wells which `ask` did not place were placed at random."
        claim = claim.assuming(Topic.PLACEMENT, Standing.UNSTATED, text)
    else:
        claim = claim.assuming(Topic.PLACEMENT, Standing.ENSURED)
    if not ledger.design.reference:
        text = "It assumes that each arm's mean, or rate, stays the same from round to round."
        claim = claim.assuming(Topic.STEADY_MEANS, Standing.STATED, text)
    if any(not layout.plate_size for layout in _with_counts(ledger)):
        standing = Standing.UNSTATED if _has_doubtful_counts(ledger) else Standing.STATED
        text = "It assumes that each row's count is of independent events, which makes it binomial."
        claim = claim.assuming(Topic.INDEPENDENT_EVENTS, standing, text)
    return claim


def _checked_rounds(
    claim: Claim, ledger: LabLedger, rows: TicketRows, discovered: Sequence[int]
) -> Claim:
    if claim.rests_on(Topic.EXCHANGEABILITY):
        wells = rows[rows["count"] == 1]
        is_control = ledger.seats[wells["arm"]] == NO_SEAT
        # Only nulls have to be like the controls, and hits are often noisier.
        is_tested = ~is_control & ~np.isin(wells["arm"], discovered)
        if ratio := _plate_statistics.noise_over_controls(wells, is_control, is_tested):
            claim = claim.contradicted(
                Topic.EXCHANGEABILITY,
                f"the arms' wells vary about {ratio:.2g} times as much as the reference's, so the "
                "guarantee does not hold. Use a reference that is handled as the arms are, or a "
                "scale on which they vary alike, such as logarithms.",
            )
    objective = ledger.design.objective
    sought = 0 if objective.two_sided else objective.sign
    if claim.rests_on(Topic.STEADY_MEANS) and (drift := _plate_statistics.drift(rows, sought)):
        asked = sum(
            layout.was_asked or layout.as_counts for layout in ledger.layouts[: drift.round + 1]
        )
        claim = claim.contradicted(
            Topic.STEADY_MEANS,
            f"the rates or means drift between rounds: in round {asked} the same arms did "
            f"{abs(drift.shift):.2g} {'higher' if drift.shift > 0 else 'lower'} than before, so "
            "the guarantee does not hold. Make each round a whole cycle, such as a week, or "
            "test against a reference, which cancels drift.",
        )
    if claim.rests_on(Topic.INDEPENDENT_EVENTS):
        sides = 1 + objective.two_sided
        if ratio := _plate_statistics.overdispersion(rows[rows["count"] > 1], sides):
            claim = claim.contradicted(
                Topic.INDEPENDENT_EVENTS,
                f"an arm's rows of counts have about {ratio:.2g} times the variance that "
                "independent events would give, so the guarantee does not hold. Start again, and "
                "ask without as_counts, so that each row counts as one measurement.",
            )
    return claim


def cautions(claim: Claim, ledger: LabLedger) -> list[str]:
    """Notes on answers that do not count, and on assumptions that nobody can vouch for."""
    notes = open_plates(ledger)
    for number in ledger.closed if ledger.design.reference else ():
        seats = ledger.seats[_answered(ledger, number)["arm"]]
        if len(seats) and NO_SEAT not in seats:
            name = _name(ledger.layouts[number])
            notes.append(f"{name} does not count, as it has no answer of the reference.")
    unstated = {x.topic for x in claim.assumptions if x.standing is Standing.UNSTATED}
    if Topic.PLACEMENT in unstated:
        notes.append(
            f"{_text.count(_unshuffled(ledger), 'plate')} came from an earlier jaxbandit, which "
            "listed each arm's wells together and any controls last. Unless you placed them at "
            "random, a gradient or an edge effect may have made false findings."
        )
    if Topic.INDEPENDENT_EVENTS in unstated:
        notes.append(
            "some counts, from a pilot or an earlier jaxbandit, were taken as independent events. "
            "If they are cells in a well, findings may be false: start again, with fractions."
        )
    return notes


def open_plates(ledger: LabLedger) -> list[str]:
    """A note for each round that has answers, which await the rest to be set against controls."""
    if not ledger.design.reference:
        return []
    notes = []
    for number in np.unique(ledger.rows["round"][list(ledger.pending)]).tolist():
        if len(_answered(ledger, number)):
            layout = ledger.layouts[number]
            tickets = [ticket for ticket in layout.tickets if ticket in ledger.pending]
            plates = [str(x) for x in sorted({layout.locate(ticket)[0] or 0 for ticket in tickets})]
            notes.append(
                f"{_name(layout)} does not count yet, as it has "
                f"{_text.count(len(tickets), 'unanswered well')}. To close it as it is, run "
                f"`jaxbandit live cancel FILE --plate {' '.join(plates)}` on the experiment's "
                f"file, or in Python experiment.cancel(experiment.pending({', '.join(plates)}))."
            )
    return notes


def _name(layout: RoundLayout) -> str:
    first, *others = layout.plates
    return f"the round of plates {first} to {others[-1]}" if others else f"plate {first}"


def _answered(ledger: LabLedger, number: int) -> TicketRows:
    rows = ledger.round(number)
    return rows[rows["state"] == RequestState.ANSWERED]


def _unshuffled(ledger: LabLedger) -> int:
    """How many plates from before format 3 have answers whose order on the plate could matter."""
    old = (x for x, layout in enumerate(ledger.layouts) if _is_of_old_wells(layout))
    arms = (_answered(ledger, number)["arm"].tolist() for number in old)
    return sum(len(x) > len(set(x)) or bool(x and ledger.design.reference) for x in arms)


def _is_of_old_wells(layout: RoundLayout) -> bool:
    return layout.was_asked and not (layout.plate_size or layout.as_counts)


def _with_counts(ledger: LabLedger) -> list[RoundLayout]:
    """The layouts of the rounds that have a row of several measurements."""
    rows = ledger.rows[1 : ledger.issued + 1]
    rows = rows[(rows["count"] > 1) & (rows["state"] != RequestState.CANCELLED)]
    return [ledger.layouts[number] for number in np.unique(rows["round"])]


def _has_doubtful_counts(ledger: LabLedger) -> bool:
    """Whether counts were taken as independent events that seem to be of wells.

    Those are an earlier format's, and a pilot's in an experiment whose own counts are of wells.
    """
    layouts = _with_counts(ledger)
    has_pilot = any(not (layout.was_asked or layout.as_counts) for layout in layouts)
    return any(_is_of_old_wells(x) or (has_pilot and x.plate_size) for x in layouts)
