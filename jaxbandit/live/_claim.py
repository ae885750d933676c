"""What an experiment assumes of its plates and rounds, and whether the answers bear that out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxbandit import _text
from jaxbandit._claims import Claim, Promise, Standing, Topic
from jaxbandit.live import _controls, _plate_statistics, _totals
from jaxbandit.live.layout import RoundLayout
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.claims import checked_noise
from jaxbandit.log.ledger import NO_SEAT, RequestState, TicketRows


def with_assumptions(claim: Claim, ledger: LabLedger, discovered: Sequence[int]) -> Claim:
    """The lab's part of `claim_of`."""
    if claim.promise is not Promise.NOTHING:
        claim = _with_round_assumptions(claim, ledger)
    return _checked_rounds(claim, ledger, ledger.as_evidence(ledger.answers()), discovered)


def may_be_contradicted(ledger: LabLedger) -> bool:
    """Whether the answers speak against anything that such an experiment may assume.

    Only the algorithm knows what it does assume, and this spares most calls the wait for JAX.
    """
    design = ledger.design
    claim = Claim(Promise.OTHER, None, "").assuming(Topic.NOISE, Standing.STATED)
    if design.reference:
        claim = claim.assuming(Topic.EXCHANGEABILITY, Standing.STATED)
    elif design.sigma is None and design.tests_arms:
        claim = claim.assuming(Topic.SYMMETRY, Standing.STATED)
    return bool(with_assumptions(checked_noise(claim, ledger, ()), ledger, ()).warnings)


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
    if ledger.voided:
        text = (
            f"It assumes that what was voided ({', '.join(ledger.voided)}) was picked by its "
            "controls or a known fault, and not by the arms' results."
        )
        claim = claim.assuming(Topic.VOIDING, Standing.STATED, text)
    return claim


def _checked_rounds(
    claim: Claim, ledger: LabLedger, rows: TicketRows, discovered: Sequence[int]
) -> Claim:
    if _totals.seem_running(ledger):  # They would also set off the checks below.
        return claim.contradicted(
            Topic.INDEPENDENT_EVENTS,
            "the counts only ever grow, so the reports seem to hold running totals, which were "
            "added up. If they do, tell the last report again with --totals (totals=True), which "
            "takes the differences of them all. If they do not, do so with --no-totals.",
        )
    if claim.rests_on(Topic.EXCHANGEABILITY):
        claim = _checked_reference(claim, ledger, rows[rows["count"] == 1], discovered)
    objective = ledger.design.objective
    sought = 0 if objective.two_sided else objective.sign
    if claim.rests_on(Topic.STEADY_MEANS) and (drift := _plate_statistics.drift(rows, sought)):
        remedy = "Start again, and make each round a whole cycle, such as a week."
        if ledger.design.tests_arms:
            remedy += (
                " Or start evalue_search with a reference at threshold 0, which cancels drift."
            )
        name = ledger.round_name(ledger.numbers[drift.round])
        claim = claim.contradicted(
            Topic.STEADY_MEANS,
            f"the rates or means drift between rounds: in {name} the same arms did "
            f"{abs(drift.shift):.2g} {'higher' if drift.shift > 0 else 'lower'} than before, so "
            f"the guarantee does not hold. {remedy}",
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


def _checked_reference(
    claim: Claim, ledger: LabLedger, wells: TicketRows, discovered: Sequence[int]
) -> Claim:
    is_control = ledger.is_reference[wells["arm"]]
    if apart := _plate_statistics.disagreement(wells[is_control]):
        high, low = (_text.shorten(ledger.labels[x], 40) for x in (apart.highest, apart.lowest))
        return claim.contradicted(
            Topic.EXCHANGEABILITY,
            f"the references differ: {high!r} reads about {apart.gap:.2g} more than {low!r}, but "
            "they are pooled as one baseline. If one is a positive control, start again, and give "
            "it as --positive (positive=).",
        )
    # Only nulls have to be like the controls, and hits are often noisier.
    is_tested = (ledger.seats[wells["arm"]] != NO_SEAT) & ~np.isin(wells["arm"], discovered)
    if ratio := _plate_statistics.noise_over_controls(wells, is_control, is_tested):
        return claim.contradicted(
            Topic.EXCHANGEABILITY,
            f"the arms' wells vary about {ratio:.2g} times as much as the reference's, so the "
            "guarantee does not hold. Use a reference that is handled as the arms are, or a "
            "scale on which they vary alike, such as logarithms.",
        )
    return claim


def cautions(claim: Claim, ledger: LabLedger) -> list[str]:
    """Notes on answers that do not count, and on assumptions that nobody can vouch for."""
    notes = [*open_plates(ledger), *_controls.failed_plates(ledger).values()]
    for number in ledger.closed if ledger.design.reference else ():
        arms = _answered(ledger, number)["arm"]
        if len(arms) and not ledger.is_reference[arms].any():
            name = _name(ledger, number)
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
            unit = "row" if layout.as_counts else "well"
            tickets = [ticket for ticket in layout.tickets if ticket in ledger.pending]
            plates = [str(x) for x in sorted({layout.locate(ticket)[0] or 0 for ticket in tickets})]
            notes.append(
                f"{_name(ledger, number)} does not count yet, as it has "
                f"{_text.count(len(tickets), f'unanswered {unit}')}. To close it as it is, run "
                f"`jaxbandit live cancel FILE --plate {' '.join(plates)}` on the experiment's "
                f"file, or in Python experiment.cancel(experiment.pending({', '.join(plates)}))."
            )
    return notes


def _name(ledger: LabLedger, number: int) -> str:
    if ledger.layouts[number].as_counts:
        return ledger.round_name(ledger.numbers[number])
    first, *others = ledger.layouts[number].plates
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
