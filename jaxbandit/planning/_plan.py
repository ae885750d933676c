"""A plan: its answer as numbers, text and a plot."""

from __future__ import annotations

import dataclasses
import html
import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbandit import _text
from jaxbandit._claims import Topic
from jaxbandit._noise import Resolved, Source
from jaxbandit.arms import Arms, noise_is_estimated
from jaxbandit.planning._budgets import ByThePlate, OneAtATime, Question
from jaxbandit.planning.commands import UNKNOWN_SOURCE, live_commands
from jaxbandit.results import positive_counts, style
from jaxbandit.results.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The answer of `plan`.

    Attributes:
        arms: The arms as given or, if `deconvolved`, with means typical of those simulated.
        deconvolved: Whether each trial had its own true means, plausible given the pilot's.
    """

    _question: Question
    _live: Resolved  # what an experiment on these arms would run and claim
    _budgets: dict[str, OneAtATime | ByThePlate]
    arms: Arms
    deconvolved: bool
    _hidden_gap: float | None  # `Truths.hidden_gap`
    _source: tuple[str, ...]  # as `live_commands` takes it

    @property
    def results(self) -> dict[str, Any]:
        """The simulations by name: the planned algorithm's, then "uniform".

        There are none if the pilot cannot tell the arms apart to within `epsilon`.
        """
        return {name: budget.result for name, budget in self._budgets.items()}

    @property
    def pulls(self) -> int | None:
        """The measurements that reach the goal; None without a goal, or if they are not known."""
        needed = self.interval().value if self._question.has_goal else math.inf
        return int(needed) if math.isfinite(needed) else None

    @property
    def plates(self) -> int | None:
        """`pulls` in plates; None also in a plan without `plate`."""
        return self.pulls and self._question.plate and self.pulls // self._question.plate

    @property
    def chance_possible(self) -> float:
        """The probability that any budget could reach the goal: that there are `k` real hits."""
        return self._question.possible(self._result) if self._budgets else 1.0

    @property
    def commands(self) -> list[str]:
        """The shell commands that run `plates`, or else the budget's, as a live experiment."""
        plate, pulls = self._question.plate, self.pulls or self._question.budget
        if not (plate and pulls and self._budgets):
            return []
        return live_commands(
            self._live, self.arms, self._source, plate=plate, rounds=pulls // plate
        )

    def interval(self, name: str | None = None) -> Estimate:
        """`pulls` with its 95% interval, for one of `results`. What is not known is inf."""
        if not self._question.has_goal:
            raise ValueError("this plan has no goal: give k or epsilon")
        if not self._budgets:
            return Estimate(math.inf, 1.0, math.inf)
        return self._budgets[name or next(iter(self._budgets))].needed()

    def summary(self) -> str:
        heading = f"Plan for {_text.printable(self.arms.name)} ({self.arms.n:,} arms)"
        parts = [f"{heading}\n{_wrapped(self._premises())}", _wrapped(self._warning() or "")]
        if self._budgets:
            trials = f"Brackets hold 95% intervals over {self._result.trials:,} simulated trials."
            parts += [self._goal_text(), self._budget_text(), trials, self._commands_text()]
        return "\n\n".join(filter(None, parts))

    def to_dict(self) -> dict[str, Any]:
        """The question and its answers as JSON values; null stands for "not known"."""
        answers: dict[str, dict[str, Any]] = {name: {} for name in self._budgets}
        for name, budget in self._budgets.items():
            if self._question.has_goal:
                answers[name]["pulls"] = budget.needed()._asdict() | {"at_least": budget.at_least()}
            if self._question.budget:
                bought = self._buys(budget.budget_run)
                answers[name] |= {what: x._asdict() for what, x in bought.items()}
        about = {
            "arms": self.arms.name,
            "deconvolved": self.deconvolved,
            "warning": self._warning(),
            **self._question._asdict(),
            "chance_possible": self.chance_possible,
            "plates": self.plates,
            "commands": self.commands,
        }
        return _text.strict_json({**about, "algorithms": answers})

    def plot(self, ax: Axes | None = None) -> Axes:
        """The chance of the goal against the budget; without a goal, what each budget buys.

        With plates and a goal, each point is a run of just that many plates.
        """
        if not self._budgets:
            raise ValueError(f"there is nothing to plot. {self._warning()}")
        ax, question = style.axes(ax), self._question
        for name, budget in self._budgets.items():
            if question.has_goal:
                (times, curve), quantity = budget.chances(), f"Chance of {question.goal}"
            else:
                times, metric = budget.result.times, _main_metric(budget.result)
                curve = budget.result.estimate(metric, t=times)
                quantity = f"Mean {metric.replace('_', ' ')}"
            points = bool(question.has_goal and question.plate)
            style.band(ax, times, curve, label=name, points=points)
        if question.has_goal:
            ax.axhline(question.probability, color="grey", linewidth=0.8)
        if question.budget:
            ax.axvline(question.budget, color="grey", linewidth=0.8)
        unit = "Measurements" + (f", in plates of {question.plate:,}" if question.plate else "")
        least, most = ax.dataLim.intervalx
        ax.set_xscale(
            "linear" if question.plate and most < 100 * max(least, question.plate) else "log"
        )
        return style.finish(ax, unit, quantity, f"{self.arms.name}; 95% intervals")

    @property
    def _result(self) -> Any:
        return next(iter(self._budgets.values())).result

    def _premises(self) -> str:
        plate = self._question.plate
        said = [
            "Each trial has its own true means, plausible given the pilot's noisy ones, so the "
            "probabilities cover what the pilot leaves uncertain."
            if self.deconvolved
            else "The means were taken as exact. If they are noisy, this plan is too hopeful.",
            f"Answers come back in plates of {plate:,}, on which an arm may have several wells."
            if plate
            else "It assumes one answer at a time. Plates need more: give plate or --plate.",
        ]
        if self._live.noise.source is Source.ESTIMATED:
            said.append(
                "The noise was only estimated, and is taken as known here. A live experiment with "
                "this algorithm needs it stated, or else it claims nothing."
            )
        elif noise_is_estimated(self.arms) and self._live.claim.rests_on(Topic.SYMMETRY):
            said.append(
                "The noise was only estimated, so evalue_search uses the symmetric e-value, as a "
                "live experiment would. Uniform sampling is told the estimate as if it were exact."
            )
            if self.arms.kind == "bernoulli":
                said.append(
                    "But rewards of 0 and 1 are not symmetric. If the means are success rates, "
                    "read them with kind='bernoulli' or --kind bernoulli, and plan again."
                )
        return " ".join(said)

    def _warning(self) -> str | None:
        question, said = self._question, []
        if self._hidden_gap is not None:
            said.append(
                "This pilot cannot tell the arms apart: its means differ no more than noise would "
                f"make them, and that noise could hide gaps of about {self._hidden_gap:.2g}."
            )
        if not self._budgets:
            assert self._hidden_gap and question.epsilon
            said.append(
                f"So it is too thin to give a budget for {question.goal}. Measure each arm about "
                f"{math.ceil((self._hidden_gap / question.epsilon) ** 2):,} times as often, or "
                "plan on means that you assume, with deconvolve=False or --exact-means."
            )
        elif 1 - question.probability < self.chance_possible < question.probability:
            said.append(
                f"The pilot is too thin to show that {question.goal} can be made. Measure each arm "
                "more often, ask for fewer, or see what a budget buys."
            )
        return " ".join(said) or None

    def _goal_text(self) -> str:
        question = self._question
        if not question.has_goal:
            return ""
        lines = [f"Measurements for {question.goal}, with probability {question.probability:g}:"]
        if question.k is not None:
            hits = positive_counts(self._result)
            if self.deconvolved:
                few, typical, many = np.quantile(hits, [0.05, 0.5, 0.95], method="nearest")
                chance = (
                    f"Chance that the goal is possible at all: {self.chance_possible:.2f}. Arms "
                    f"beyond the threshold: about {typical:,}, and {few:,} to {many:,} in nine "
                    "trials of ten."
                )
                lines.insert(0, _wrapped(chance))
            if question.out_of_reach(self._result):
                why = "no budget, as the arms may hold too few real hits"
                if not self.deconvolved:
                    why = f"never: only {hits[0]:,} arms are beyond the threshold"
                return "\n".join([*lines, f"  {why}"])
        lines += [f"  {name:<18}{budget.text()}" for name, budget in self._budgets.items()]
        return "\n".join(lines)

    def _budget_text(self) -> str:
        pulls, plate = self._question.budget, self._question.plate
        if not pulls:
            return ""
        plates = f" in {_text.count(pulls // plate, 'plate')}" if plate else ""
        lines = [f"With {pulls:,} measurements{plates}:"]
        for name, budget in self._budgets.items():
            bought = self._buys(budget.budget_run).items()
            listed = ", ".join(f"{what} {_text.estimate(x)}" for what, x in bought)
            lines.append(f"  {name:<18}{listed.replace('_', ' ')}")
        return "\n".join(lines)

    def _commands_text(self) -> str:
        if not (commands := self.commands):
            return ""
        advice = "To carry it out, repeat ask and tell for each plate, with a new file each time"
        if not self._source:
            advice += f" ({UNKNOWN_SOURCE} lists the arms' labels)"
        return "\n  ".join([_wrapped(f"{advice}:"), *map(_text.printable, commands)])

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


def with_source(plan: Plan, source: tuple[str, ...]) -> Plan:
    """The plan, with commands that read its arms from this file and with these flags."""
    return dataclasses.replace(plan, _source=source)


def _main_metric(result: Any) -> str:
    return "true_discoveries" if result.goal == "discovery" else "simple_regret"


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _text.WIDTH, break_on_hyphens=False)
