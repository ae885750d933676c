"""What a log hands to its user: a request, and a status."""

from __future__ import annotations

import dataclasses
import html
import math
from typing import Any, NamedTuple

from jaxbandit._console import for_stdout
from jaxbandit._text import count, shorten, strict_json, wrap

_LISTED = 20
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
        recommendation: The label of the recommended arm; None before any answer, or for discovery.
        mean: That arm's mean, as the algorithm estimates it.
        average: The plain average of that arm's answers, which is its mean in `table()`.
        lower_bound: On its mean, at the confidence that `guarantee` gives; -inf if there is none,
            as when minimising.
        upper_bound: The bound that a minimising algorithm gives; inf if there is none.
        discoveries: Labels in the order of acceptance; None when a good arm is sought.
        log_evalues: Of each discovery, for algorithms that keep e-values.
        sides: "above" or "below" for each discovery, when both are sought.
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
    discoveries: list[str] | None = None
    log_evalues: list[float] | None = None
    sides: list[str] | None = None
    conclusion: str | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The attributes as strict JSON values, with None for whatever is not finite."""
        return strict_json(dataclasses.asdict(self))

    def summary(self) -> str:
        """The findings, then any warnings, then the progress and the guarantee, as text."""
        progress = (
            f"{'Finished' if self.stopped else 'So far'}: "
            f"{count(self.observations, 'measurement')} answered, "
            f"{count(self.pending, 'request')} pending."
        )
        notes = [progress, f"Algorithm: {self.algorithm}", f"Guarantee: {self.guarantee}"]
        notes += ["", _EVIDENCE] if self.log_evalues else []
        # A warning is left on one line, since it may hold a command to paste.
        blocks = self._findings(), [f"Warning: {x}" for x in self.warnings], [*map(wrap, notes)]
        return for_stdout("\n\n".join("\n".join(block) for block in blocks if block))

    def _findings(self) -> list[str]:
        lines = [self.conclusion] if self.conclusion else []
        if self.recommendation is not None:
            lines.append(f"Recommended: {shorten(self.recommendation, 200)}")
            lines += [wrap(f"  {line}") for line in self._estimate()]
        if self.discoveries is not None:
            shown = f" (the first {_LISTED} follow)" if len(self.discoveries) > _LISTED else ""
            lines.append(f"Discoveries: {len(self.discoveries):,}{shown}")
            for place, label in enumerate(self.discoveries[:_LISTED]):
                evidence = f"  (ln e = {self.log_evalues[place]:.1f})" if self.log_evalues else ""
                side = f"  {self.sides[place]}" if self.sides else ""
                lines.append(f"  {shorten(label, 70)}{side}{evidence}")
        return lines or ["No arm is recommended yet."]

    def _estimate(self) -> list[str]:
        """The mean and its bound, with enough digits to tell them apart, and any other average."""
        sides = {"lower": self.lower_bound, "upper": self.upper_bound}
        bounds = {side: x for side, x in sides.items() if x is not None and math.isfinite(x)}
        mean = self.mean or 0.0
        ratios = [abs(mean / (x - mean)) for x in bounds.values() if x != mean] or [abs(mean)]
        digits = min(math.ceil(math.log10(max([1e3, *ratios]))) + 3, 17)
        shown = [f"{side} bound {x:.{digits}g}" for side, x in bounds.items()]
        lines = [", ".join([f"mean {mean:.{digits}g}", *(shown or ["no bound"])])]
        if self.average is not None and f"{self.average:.{digits}g}" != f"{mean:.{digits}g}":
            lines.append(
                f"Its answers average {self.average:.{digits}g}, as the table shows. The mean "
                "above is the algorithm's estimate, which may be shrunk toward the other arms to "
                "allow for luck, or leave out answers that came after it stopped."
            )
        return lines

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self.summary())}</pre>'
