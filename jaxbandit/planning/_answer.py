"""A plan: the question, and its answer as numbers, text and a plot."""

from __future__ import annotations

import dataclasses
import html
import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbandit.arms import Arms
from jaxbandit.results import _text, intervals, style
from jaxbandit.results._metrics import exceeds
from jaxbandit.results.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Question(NamedTuple):
    k: int | None
    epsilon: float | None
    minimize: bool
    budget: int | None
    probability: float
    max_pulls: int

    @property
    def has_goal(self) -> bool:
        return self.k is not None or self.epsilon is not None

    @property
    def goal(self) -> str:
        if self.k is None:
            best = "lowest mean" if self.minimize else "best"
            return f"an arm within {self.epsilon:g} of the {best}"
        return f"{self.k:,} true {'discovery' if self.k == 1 else 'discoveries'}"

    def impossible(self, result: Any) -> bool:
        return self.k is not None and self.k > result.positives.sum()

    def chance(self, result: Any, t: Any) -> Estimate:
        """The probability that the goal holds after `t` pulls."""
        if self.k is not None:
            return intervals.rate(result.true_discoveries(t) >= self.k)
        assert self.epsilon is not None
        scale = np.abs(result.means).max()
        return intervals.rate(exceeds(self.epsilon, result.simple_regret(t), scale))

    def times(self, result: Any) -> np.ndarray:
        """The pulls at which the chance of the goal can change."""
        if self.k is None:
            return result.times
        return np.union1d(result.time_to_discover(self.k), [1, result.pulls])

    def pulls_needed(self, result: Any) -> Estimate:
        """`pulls_seen`, with inf where it is censored; `low` is then a lower bound."""
        value, low, high = self.pulls_seen(result)
        # A recommendation can turn bad again, so it has to hold for the second half of the run.
        is_final = self.k is not None or result.stopped.all()
        limit = result.pulls if is_final else result.pulls / 2
        value, high = (end if end <= limit else math.inf for end in (value, high))
        return Estimate(
            value, math.inf if self.impossible(result) else min(low, result.pulls), high
        )

    def pulls_seen(self, result: Any) -> Estimate:
        """From where on the chance, and each end of its interval, stays high enough; or inf."""
        times = np.append(self.times(result), math.inf)
        chance = self.chance(result, self.times(result))

        def settles(curve: Any) -> float:
            return float(times[np.flatnonzero(curve < self.probability).max(initial=-1) + 1])

        return Estimate(settles(chance.value), settles(chance.high), settles(chance.low))


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The answer of `plan`.

    Attributes:
        results: The simulations by name: the planned algorithm's, then "uniform". There are none
            if the pilot cannot tell the arms apart to within `epsilon`.
        arms: What was simulated.
        deconvolved: Whether those arms' means are the pilot's with its noise taken out.
    """

    _question: Question
    results: dict[str, Any]
    arms: Arms
    deconvolved: bool
    _hidden_gap: float | None = None  # `Pilot.hidden_gap`

    @property
    def pulls(self) -> int | None:
        """The measurements that reach the goal; None without a goal, or if they are not known."""
        needed = self.interval().value if self._question.has_goal else math.inf
        return int(needed) if math.isfinite(needed) else None

    def interval(self, name: str | None = None) -> Estimate:
        """`pulls` with its 95% interval, for one of `results`. What is not known is inf."""
        if not self._question.has_goal:
            raise ValueError("this plan has no goal: give k or epsilon")
        if not self.results:
            return Estimate(math.inf, 1.0, math.inf)
        return self._question.pulls_needed(self.results[name or next(iter(self.results))])

    def summary(self) -> str:
        question = self._question
        lines = [f"Plan for {_text.printable(self.arms.name)} ({self.arms.n:,} arms)"]
        lines.append(
            "The pilot's means were deconvolved, as their noise overstates the spread."
            if self.deconvolved
            else "The means were taken as exact. If they are noisy, this plan is too hopeful."
        )
        if warning := self._warning():
            lines.append(f"\n{textwrap.fill(warning, _text.WIDTH, break_on_hyphens=False)}")
        if not self.results:
            return "\n".join(lines)
        if question.has_goal:
            lines.append(
                f"\nMeasurements for {question.goal}, with probability {question.probability:g}:"
            )
            lines += [f"  {name:<18}{self._needed(name)}" for name in self.results]
        if question.budget:
            lines.append(f"\nWith {question.budget:,} measurements:")
            for name, result in self.results.items():
                bought = (f"{what} {_text.estimate(x)}" for what, x in self._buys(result).items())
                lines.append(f"  {name:<18}{', '.join(bought).replace('_', ' ')}")
        trials = next(iter(self.results.values())).trials
        lines.append(f"\nBrackets hold 95% intervals over {trials:,} simulated trials;")
        lines.append("they do not cover what the pilot leaves uncertain about the true means.")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """The question and its answers as JSON values; null stands for "not known"."""
        answers: dict[str, dict[str, Any]] = {name: {} for name in self.results}
        for name, result in self.results.items():
            if self._question.has_goal:
                seen = min(self._question.pulls_seen(result).value, result.pulls)
                answers[name]["pulls"] = self.interval(name)._asdict() | {"at_least": seen}
            if self._question.budget:
                answers[name] |= {what: x._asdict() for what, x in self._buys(result).items()}
        about = {
            "arms": self.arms.name,
            "deconvolved": self.deconvolved,
            "warning": self._warning(),
        }
        return _text.strict_json({**about, **self._question._asdict(), "algorithms": answers})

    def plot(self, ax: Axes | None = None) -> Axes:
        """The chance of the goal against the budget; without a goal, what each budget buys."""
        if not self.results:
            raise ValueError(f"there is nothing to plot. {self._warning()}")
        ax, question = style.axes(ax), self._question
        for name, result in self.results.items():
            if question.has_goal:
                times = np.union1d(result.times, question.times(result))
                curve, quantity = question.chance(result, times), f"Chance of {question.goal}"
            else:
                times, metric = result.times, _main_metric(result)
                curve = result.estimate(metric, t=times)
                quantity = f"Mean {metric.replace('_', ' ')}"
            style.band(ax, times, curve, label=name)
        if question.has_goal:
            ax.axhline(question.probability, color="grey", linewidth=0.8)
        if question.budget:
            ax.axvline(question.budget, color="grey", linewidth=0.8)
        ax.set_xscale("log")
        return style.finish(ax, "Measurements", quantity, f"{self.arms.name}; 95% bands")

    def _warning(self) -> str | None:
        if self._hidden_gap is None:
            return None
        finding = (
            "This pilot cannot tell the arms apart: its means differ no more than noise would make "
            f"them, and that noise could hide gaps of about {self._hidden_gap:.2g}."
        )
        if self.results:
            return f"{finding} The plan treats the arms as nearly equal, which they may not be."
        assert self._question.epsilon is not None
        return (
            f"{finding} So it gives no budget for {self._question.goal}. Measure each arm about "
            f"{math.ceil((self._hidden_gap / self._question.epsilon) ** 2):,} times as often, or "
            "plan on means that you assume, with deconvolve=False or --exact-means."
        )

    def _needed(self, name: str) -> str:
        result, needed = self.results[name], self.interval(name)
        if self._question.impossible(result):
            return f"never: only {result.positives.sum():,} arms are beyond the threshold"
        seen, limit = self._question.pulls_seen(result), f"the search limit of {result.pulls:,}"
        if math.isinf(seen.value):
            return f"not reached within {limit}"
        if math.isinf(needed.value):
            return f"≥{seen.value:,.0f}: too near {limit} to show that it lasts"
        high = f"{needed.high:,.0f}"
        if math.isinf(needed.high):
            high = _text.lower_bound(seen.high, result.pulls)
        return f"{needed.value:,.0f} [{needed.low:,.0f}, {high}]"

    def _buys(self, result: Any) -> dict[str, Estimate]:
        budget, metrics = self._question.budget, [_main_metric(result)]
        metrics += ["false_discoveries"] if "true_discoveries" in metrics else []
        bought = {metric: result.estimate(metric, t=budget) for metric in metrics}
        if self._question.has_goal:
            bought["chance_of_goal"] = self._question.chance(result, budget)
        return bought

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def _main_metric(result: Any) -> str:
    return "true_discoveries" if "threshold" in result.settings else "simple_regret"
