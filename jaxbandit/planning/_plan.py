"""A plan: its answer as numbers, text and a plot."""

from __future__ import annotations

import dataclasses
import functools
import html
import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbandit import _text
from jaxbandit._claims import Topic
from jaxbandit._console import for_stdout
from jaxbandit._noise import Source
from jaxbandit._traits import NoiseModel
from jaxbandit.arms import Arms, noise_is_estimated
from jaxbandit.planning._assumptions import contradictions
from jaxbandit.planning._budgets import ByThePlate, OneAtATime, Question
from jaxbandit.planning.commands import LiveSetup, live_commands
from jaxbandit.protocol import traits_of
from jaxbandit.results import EXPLANATIONS, positive_counts, style
from jaxbandit.results.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxbandit.planning._rehearsal import Rehearsals
    from jaxbandit.tables.reading import LoadedArms

WITH_PILOT = "with the pilot"
BY_HAND = "retest by hand"
_NOISE_PREMISES = {
    "bernoulli": "Each success or failure is assumed to be an event of its own, at the arm's rate.",
    "categorical": "Each rating is assumed to be a draw of its own from the arm's distribution.",
    "replay": "Rewards are replayed from the recorded scores.",
    "function": "Rewards are drawn by the arms' own function.",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The answer of `plan`.

    Attributes:
        arms: The arms as given or, if `deconvolved`, with means typical of those simulated.
        deconvolved: Whether each trial had its own true means, plausible given the pilot's.
    """

    _question: Question
    _experiment: LiveSetup
    _budgets: dict[str, OneAtATime | ByThePlate]
    arms: Arms
    deconvolved: bool
    _hidden_gap: float | None  # `Truths.hidden_gap`
    _noise_by_mean: tuple[float, float, float] | None  # `Truths.noise_by_mean`, if it is learnt
    _pilot_note: str = ""  # how the experiment would use the pilot, if that was rehearsed

    @property
    def results(self) -> dict[str, Any]:
        """The simulations by name: the planned algorithm's, then "uniform", then "with the pilot".

        A plan with a reference has no "uniform". Only a plan for plates, made from a table, has the
        last. There are none if the pilot cannot tell the arms apart to within `epsilon`. The
        row "retest by hand" is of no algorithm, and is not among them.
        """
        return {name: x.result for name, x in self._budgets.items() if name != BY_HAND}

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
        if not (rounds := self._rounds):
            return []
        return live_commands(self._experiment, plate=self._question.plate or 1, rounds=rounds)

    def interval(self, name: str | None = None) -> Estimate:
        """`pulls` with its 95% interval, for one of `results`. What is not known is inf."""
        if not self._question.has_goal:
            raise ValueError("this plan has no goal: give k or epsilon")
        if not self._budgets:
            return Estimate(math.inf, 1.0, math.inf)
        return self._budgets[name or next(iter(self._budgets))].needed()

    def summary(self) -> str:
        """The plan and what it assumes, as text."""
        """The answer, then any warnings, the commands that carry it out, and its assumptions."""
        parts = [f"Plan for {_text.printable(self.arms.name)} ({self.arms.n:,} arms)"]
        if self._budgets:
            parts += [self._goal_text(), self._budget_text(), self._legend()]
        parts += [_wrapped(f"Warning: {warning}") for warning in self._warnings()]
        premises = [_wrapped(premise, "- ") for premise in self._premises()]
        parts += [self._commands_text(), "\n".join(["What this plan assumes:", *premises])]
        return for_stdout("\n\n".join(filter(None, parts)))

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
            "assumptions": self._premises(),
            "warning": " ".join(self._warnings()) or None,
            "reference": self._experiment.reference,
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
            raise ValueError(f"there is nothing to plot. {' '.join(self._warnings())}")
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

    @property
    def _rounds(self) -> int:
        """The plates that the commands are for, or 0."""
        plate, pulls = self._question.plate, self.pulls or self._question.budget
        return pulls // plate if plate and pulls and self._budgets else 0

    def _premises(self) -> list[str]:
        plate, live = self._question.plate, self._experiment.resolved
        said = [
            "Each trial has its own true means, plausible given the pilot's noisy ones, so the "
            "probabilities cover what the pilot leaves uncertain."
            if self.deconvolved
            else "The means were taken as exact. If they are noisy, this plan is too hopeful.",
            self._noise_premise(),
            "Measurements are assumed to be independent, with no plate effects and no drift.",
            f"Answers come back in plates of {plate:,}, on which an arm may have several wells."
            if plate
            else "It assumes one answer at a time. Plates need more: give plate or --plate.",
        ]
        if reference := self._experiment.reference:
            absent = sorted(set(reference).difference(self.arms.labels))
            said.append(
                "Some wells of each plate go to the reference. The threshold applies to an arm's "
                "mean less the reference's."
            )
            if absent:
                said[-1] += (
                    f" The arms do not include {_text.printable(', '.join(map(repr, absent)))}, so"
                    " such a control is assumed to have the mean and the noise of most arms."
                )
        elif live.noise.source is Source.ESTIMATED:
            said.append(
                "The noise was only estimated, and is taken as known here. A live experiment with "
                "this algorithm needs it stated, or else it claims nothing."
            )
        elif noise_is_estimated(self.arms) and live.claim.rests_on(Topic.SYMMETRY):
            said.append(
                "The noise was only estimated, so evalue_search uses the symmetric e-value, as a "
                "live experiment would. Uniform sampling is told the noise as if it were known."
            )
            if self.arms.kind == "bernoulli":
                said[-1] += (
                    " But rewards of 0 and 1 are not symmetric. If the means are success rates, "
                    "read them with kind='bernoulli' or --kind bernoulli, and plan again."
                )
        elif self._noise_by_mean and traits_of(live.algorithm).noise is NoiseModel.SCALE:
            said.append(
                "The algorithm is told each arm's sigma here. A live experiment has one for all "
                "arms, and may need more measurements if they differ much."
            )
        return said

    def _noise_premise(self) -> str:
        arms = self.arms
        if self._noise_by_mean:
            low, usual, high = self._noise_by_mean
            return (
                "The noise is assumed to be normal. Each arm has its own sigma, plausible given "
                f"the replicates: about {usual:.2g} for most arms, {low:.2g} for the lowest "
                f"means and {high:.2g} for the highest."
            )
        if arms.kind == "gaussian":
            sigma = "as given for each arm" if np.ptp(arms.sigma) else f"{arms.sigma.max():.3g}"
            return f"The noise is assumed to be normal, with sigma {sigma}."
        return _NOISE_PREMISES[arms.kind]

    def _warnings(self) -> list[str]:
        against = contradictions(
            self._experiment.arms,
            learns_noise=self._noise_by_mean is not None,
            needs_symmetry=self._experiment.resolved.claim.rests_on(Topic.SYMMETRY),
        )
        return [*against, *filter(None, [self._too_thin()])]

    def _too_thin(self) -> str:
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
        return " ".join(said)

    def _goal_text(self) -> str:
        question = self._question
        if not question.has_goal:
            return ""
        lines = [f"Measurements for {question.goal}, with probability {question.probability:g}:"]
        if not question.out_of_reach(self._result):
            lines += [f"  {name:<18}{budget.text()}" for name, budget in self._budgets.items()]
        elif self.deconvolved:
            lines.append("  no budget is enough, as too few arms may be truly beyond the threshold")
        else:
            hits = positive_counts(self._result)
            lines.append(f"  never: only {hits[0]:,} arms are beyond the threshold")
        if question.k is not None and self.deconvolved:
            hits = positive_counts(self._result)
            few, typical, many = np.quantile(hits, [0.05, 0.5, 0.95], method="nearest")
            chance = (
                f"The chance that the goal is possible at all is {self.chance_possible:.2f}. The "
                f"number of arms truly beyond the threshold is about {typical:,}, and is from "
                f"{few:,} to {many:,} in nine trials out of ten."
            )
            lines.append(_wrapped(chance))
        return "\n".join(lines)

    def _legend(self) -> str:
        trials = _text.count(self._result.trials, "simulated trial")
        said = [f"Square brackets hold 95% intervals over {trials}."]
        if "uniform" in self._budgets:
            said.append("The row 'uniform' measures all arms equally often.")
        if by_hand := self._budgets.get(BY_HAND):
            run = by_hand.budget_run or by_hand.result
            said.append(
                f"The row '{BY_HAND}' shares the wells evenly among the pilot's best arms, and "
                "tests the new wells once, at the end. It is given the number of arms that did "
                f"best in these trials: with {run.pulls:,} measurements, "
                f"{_text.count(run.settings['retested'], 'arm')} of "
                f"{_text.count(run.settings['wells_each'], 'well')} each. Its error rate "
                "holds only if the noise is about normal and alike in all arms."
            )
        if self._question.budget and self._result.goal == "good_arm":
            said.append(EXPLANATIONS["simple_regret"])
        return _wrapped(" ".join(said))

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
        setup = self._experiment
        if not setup.source:
            holds = "is the pilot's table" if setup.uses_pilot else "lists the arms' labels"
            advice += f" ({setup.placeholder} {holds})"
        lines = ["\n  ".join([_wrapped(f"{advice}:"), *commands])]
        if self._pilot_note:
            lines.append(
                f"The commands start from the pilot, as the rows '{WITH_PILOT}' do; the rows above "
                f"those start afresh. {self._pilot_note}"
            )
            if self.plates:
                lines[-1] += " To be safe, the commands plan as many plates as a fresh start needs."
        elif setup.uses_pilot:
            lines.append("The commands start from the pilot. The figures are for a fresh start.")
        return "\n".join([lines[0], *map(_wrapped, lines[1:])])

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


def with_source(plan: Plan, source: tuple[str, ...], *, is_table: bool) -> Plan:
    """The plan, with commands that read its arms from this source and with these flags."""
    uses_pilot = is_table and plan._experiment.uses_pilot
    setup = dataclasses.replace(plan._experiment, source=source, uses_pilot=uses_pilot)
    return dataclasses.replace(plan, _experiment=setup)


def with_pilot(plan: Plan, rehearsals: Rehearsals, table: LoadedArms | None) -> Plan:
    """The plan, with commands that start from its pilot, and with what that gains.

    The gain is rehearsed only where the `table` is at hand, and only on deconvolved means: exact
    ones would make the pilot's ranking of the arms flawless.
    """
    if not plan.commands or (table is None and rehearsals.arms.counts is None):
        return plan
    try:
        note = rehearsals.start(table or rehearsals.arms, plan._rounds, 0).design.pilot
    except ValueError:  # An experiment would refuse it too, as for labels that repeat.
        return plan
    setup = dataclasses.replace(plan._experiment, uses_pilot=True)
    if table is None or not plan.deconvolved:
        return dataclasses.replace(plan, _experiment=setup)
    question = plan._question._replace(max_pulls=plan._rounds * rehearsals.plate)
    gained = ByThePlate(question, functools.partial(rehearsals.run, table))
    budgets = {**plan._budgets, WITH_PILOT: gained}
    if rehearsals.algorithm.goal == "discovery":
        budgets[BY_HAND] = ByThePlate(question, rehearsals.by_hand)
    return dataclasses.replace(plan, _experiment=setup, _budgets=budgets, _pilot_note=note)


def _main_metric(result: Any) -> str:
    return "true_discoveries" if result.goal == "discovery" else "simple_regret"


def _wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        text,
        _text.WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
    )
