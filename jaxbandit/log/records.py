"""What a log hands to its user: a request, and a status."""

from __future__ import annotations

import dataclasses
import html
import math
from typing import Any, NamedTuple

from jaxbandit._console import for_stdout
from jaxbandit._text import count, shorten, strict_json, wrap

_LISTED = 20
_NOTABLE = 0.1  # of the distance to the bound, by which an average must differ to be mentioned
_EVIDENCE = (
    "ln e is the natural logarithm of an arm's e-value, which measures the evidence that the arm "
    "is beyond the threshold. 0 is no evidence, and each further 2.3 is ten times as much."
)


class _Triple(NamedTuple):
    ticket: int
    label: str
    arm: int


class Request(_Triple):
    """What to measure: the tuple (ticket, label, arm).

    Attributes:
        ticket: The number of this request. It is never used again.
        label: The label of the arm to measure.
        arm: That arm's position among the labels, from 0.
        count: How many measurements it stands for: 1, unless it was asked for `as_counts`.
        well: Where it goes, such as "A1". A request that was asked for `as_counts` has None.
        plate: The number of the plate that the well is on. An experiment's plates count from 1.
        item: In a search on items, the number of the item.
    """

    count = 1  # type: ignore[assignment]
    well: str | None = None
    plate: int | None = None
    item: int | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Status:
    """Where an experiment stands.

    Attributes:
        algorithm: The algorithm and its settings, as text.
        guarantee: What is proven, and what that assumes.
        observations: How many measurements have been answered.
        pending: How many requests await an answer.
        recommendation: The label of the recommended arm; None before any answer or for other goals.
        mean: That arm's mean, as the algorithm estimates it.
        average: The plain average of that arm's answers, which is its mean in `table()`.
        lower_bound: On its mean, at the confidence that `guarantee` gives; -inf if there is none,
            as when minimising.
        upper_bound: The bound that a minimising algorithm gives; inf if there is none.
        beaten: In a test with an ε or of rates, the arms that are proven to be worse than another.
        discoveries: Labels in the order of acceptance; None for other goals.
        log_evalues: Of each discovery, for algorithms that keep e-values.
        sides: "above" or "below" for each discovery, when both are sought.
        z_primes: By plate, the Z′ of its positive controls and reference, if it has both.
        top: When the best k are sought, the labels of those selected, with the best mean first.
            They are fewer than k until enough arms have been measured.
        order_is_known: With `top`, whether their intervals prove that order.
        stopped: Whether the algorithm has finished.
        conclusion: Once it has, a sentence that says so and names the winner.
        warnings: Where the answers speak against what `guarantee` assumes, or cannot be used yet.
    """

    algorithm: str
    guarantee: str
    observations: int
    pending: int
    stopped: bool
    recommendation: str | None = None
    mean: float | None = None
    average: float | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    beaten: list[str] = dataclasses.field(default_factory=list)
    discoveries: list[str] | None = None
    log_evalues: list[float] | None = None
    sides: list[str] | None = None
    z_primes: dict[int, float] = dataclasses.field(default_factory=dict)
    top: list[str] | None = None
    order_is_known: bool | None = None
    conclusion: str | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)
    _are_rates: bool = False  # The summary then shows percentages.

    def to_dict(self) -> dict[str, Any]:
        """The attributes as strict JSON values, with None for whatever is not finite."""
        fields = dataclasses.asdict(self)
        del fields["_are_rates"]
        return strict_json(fields | {"z_primes": {str(x): z for x, z in self.z_primes.items()}})

    def summary(self) -> str:
        """The findings, then any warnings, then the progress and the guarantee, as text."""
        progress = (
            f"{'Finished' if self.stopped else 'So far'}: "
            f"{count(self.observations, 'measurement')} answered, "
            f"{count(self.pending, 'request')} pending."
        )
        notes = [progress]
        if self.z_primes:
            listed = [f"{plate}: {z:.2f}" for plate, z in self.z_primes.items()]
            notes.append(f"Z' by plate: {', '.join(listed)}.")
        notes += [f"Algorithm: {self.algorithm}", f"Guarantee: {self.guarantee}"]
        notes += ["", _EVIDENCE] if self.log_evalues else []
        # A warning is left on one line, since it may hold a command to paste.
        blocks = self._findings(), [f"Warning: {x}" for x in self.warnings], [*map(wrap, notes)]
        return for_stdout("\n\n".join("\n".join(block) for block in blocks if block))

    def _findings(self) -> list[str]:
        lines = [self.conclusion] if self.conclusion else []
        if self.recommendation is not None:
            lines.append(f"Recommended: {shorten(self.recommendation, 200)}")
            lines += [wrap(f"  {line}") for line in self._estimate()]
        if self.beaten:
            names = ", ".join(f'"{shorten(label, 40)}"' for label in self.beaten[:_LISTED])
            more = f" and {len(self.beaten) - _LISTED:,} more" if self.beaten[_LISTED:] else ""
            lines.append(wrap(f"Beaten: {names}{more}"))
        if self.discoveries is not None:
            shown = f" (the first {_LISTED} follow)" if len(self.discoveries) > _LISTED else ""
            lines.append(f"Discoveries: {len(self.discoveries):,}{shown}")
            for place, label in enumerate(self.discoveries[:_LISTED]):
                evidence = f"  (ln e = {self.log_evalues[place]:.1f})" if self.log_evalues else ""
                side = f"  {self.sides[place]}" if self.sides else ""
                lines.append(f"  {shorten(label, 70)}{side}{evidence}")
        if self.top:
            shown = f" (the first {_LISTED} follow)" if len(self.top) > _LISTED else ""
            lines.append(f"Selected: {len(self.top):,}{shown}")
            lines += [f"  {shorten(label, 70)}" for label in self.top[:_LISTED]]
            lines += filter(None, [wrap(order_sentence(self))])
        return lines or ["No arm is recommended yet."]

    def _estimate(self) -> list[str]:
        """The mean and its bound, with enough digits to tell them apart, and any other average."""
        sides = {"lower": self.lower_bound, "upper": self.upper_bound}
        bounds = {side: x for side, x in sides.items() if x is not None and math.isfinite(x)}
        mean = self.mean or 0.0
        gap = max([abs(x - mean) for x in bounds.values()], default=0.0)
        digits = min(math.ceil(math.log10(max(abs(mean) / gap, 10))) + 3, 17) if gap else 6

        def figure(x: float) -> str:
            return (
                f"{100 * x:.{digits - 1 if gap else 3}g}%" if self._are_rates else f"{x:.{digits}g}"
            )

        shown = [f"{side} bound {figure(x)}" for side, x in bounds.items()] or ["no bound"]
        average = mean if self.average is None else self.average
        is_notable = abs(average - mean) > _NOTABLE * (gap or abs(mean))
        # Readers check a rate against their own counts, so an unexplained one must be theirs.
        centre = average if self._are_rates and not is_notable else mean
        lines = [", ".join([f"{'rate' if self._are_rates else 'mean'} {figure(centre)}", *shown])]
        if is_notable:
            lines.append(
                f"Its answers average {figure(average)}, as the table shows. The figure above is "
                "the algorithm's estimate, which may be shrunk toward the other arms to allow for "
                "luck, or leave out answers that came after it stopped."
            )
        return lines

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self.summary())}</pre>'


def order_sentence(status: Status) -> str:
    """Whether the order within the best k is known; nothing for another goal, or for one arm."""
    if len(status.top or ()) < 2:
        return ""
    if status.order_is_known:
        return "The order among them is known, as their intervals do not overlap."
    return "The order among them is not known: they are listed by their means, which may be luck."
