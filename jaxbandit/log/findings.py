"""What an experiment or a search has found, and how far that can be trusted.

`Experiment.status`, `Experiment.table` and a search's `Found` all come from `Findings`, so one file
never says different things through them.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit import _text
from jaxbandit._checks import Floats
from jaxbandit._claims import Promise, Standing, Topic
from jaxbandit._goals import DISCOVERY, GOALS, GOOD_ARM, TOP_K
from jaxbandit._text import chance
from jaxbandit.log import _intervals
from jaxbandit.log.claims import claim_of
from jaxbandit.log.client import Client
from jaxbandit.log.ledger import NO_SEAT, Ledger, RequestState, TicketRows
from jaxbandit.log.records import Status
from jaxbandit.log.replay import Replay

if TYPE_CHECKING:
    import pandas as pd

_VERDICTS = (
    "recommended", "selected", "discovery", "undecided", "ruled out", "beaten", "not measured",
    "retired", "reference", "positive control",
)  # fmt: skip
_SUM_ROUNDING = 1e-12  # the relative error of a mean of float64 rewards


class Certification(NamedTuple):
    certified: bool
    reason: str  # a sentence for the user; empty if nothing has been found


class Findings:
    """The algorithm's report and the answers, by arm. Use it within the session's transaction.

    Attributes:
        claim: All that the log claims.
        counts: [arms] measurements. A row that counts as a fraction is one.
        means: [arms], NaN where there is no measurement. With a reference they are relative to it.
        discovered: The numbers of the arms that are declared to be beyond the threshold. First
            come those that the algorithm accepted, earliest first. In a one-sided search on items,
            they are followed by any arm that was scored on every item and whose exact mean is
            beyond the threshold. It is empty for other goals.
        log_evalues: [arms], NaN for a reference; or None if the algorithm keeps none.
        below: [arms] whether each arm's evidence is for a low mean.
        recommended: An arm, or None.
        selected: If the best k are sought, up to k measured arms, with the best mean first.
    """

    def __init__(self, replay: Replay, client: Client[Any]) -> None:
        self._ledger, self._design = ledger, design = replay.ledger, replay.design
        self._replay, self._client, self._doubtful = replay, client, ledger.doubtful_tickets()
        trial = (replay.at_worst(self._doubtful) if design.tests_arms else replay).trial()
        self._report, self._frame = trial.report(), trial.frame
        self.counts, self.means = _means(ledger)
        self.discovered: list[int] = []
        self.log_evalues: Floats | None = None
        self.recommended: int | None = None
        self.selected: list[int] = []
        self.below = np.full(len(ledger.labels), design.objective.seeks_low)
        read, self._own_fields = {
            GOOD_ARM: (self._read_recommendation, self._recommendation_fields),
            DISCOVERY: (self._read_discoveries, self._discovery_fields),
            TOP_K: (self._read_selection, self._selection_fields),
        }[GOALS[design.goal]]
        read()
        self.claim = claim_of(ledger, client.with_assumptions, self.discovered)

    @property
    def winners(self) -> list[int]:
        """The recommended arm, or the selected ones."""
        return self.selected if self.recommended is None else [self.recommended]

    def status(self) -> Status:
        ledger = self._ledger
        return Status(
            algorithm=self._replay.name,
            guarantee=self.claim.text,
            observations=ledger.measured,
            pending=len(ledger.pending),
            stopped=bool(self._report.stopped),
            conclusion=self._conclusion() if self._report.stopped else None,
            warnings=self.claim.warnings + self._client.cautions(self.claim, ledger),
            **self._own_fields(),
        )

    def table(self) -> pd.DataFrame:
        """A row for each arm, with the findings first. See `Experiment.table`."""
        import pandas as pd

        ledger, objective = self._ledger, self._design.objective
        lower, upper, meaning = self._shown_bounds
        verdicts = np.where(self.counts > 0, "undecided", "not measured").astype(object)
        if (self._is_a_test or self.selected) and self.certification().certified:
            verdicts[:] = "ruled out"
        verdicts[self._beaten] = "beaten"
        verdicts[list(ledger.retired)] = "retired"
        verdicts[ledger.seats == NO_SEAT] = "positive control"
        verdicts[ledger.is_reference] = "reference"
        verdicts[self.discovered] = "discovery"
        verdicts[self.selected] = "selected"
        if self.recommended is not None:
            verdicts[self.recommended] = "recommended"
        columns = {"label": ledger.labels, "count": self.counts, "mean": self.means}
        frame = pd.DataFrame(columns | {"lower": lower, "upper": upper, "verdict": verdicts})
        rows = _counted(ledger)
        if (told := np.bincount(rows["arm"], rows["count"], len(frame))).sum() > self.counts.sum():
            frame["count"], frame["wells"] = told.astype(np.int64), self.counts
            meaning += " A mean is that of the wells' fractions, with each well counted once."
        if self.claim.warnings and not np.isnan(lower).all():
            meaning = f"Do not rely on the intervals, as the guarantee is withdrawn. {meaning}"
        if objective.two_sided:
            sides = pd.Series(np.where(self.below, "below", "above"))
            frame["side"] = sides.where(verdicts == "discovery")
        if self.log_evalues is not None:
            frame["log_evalue"] = self.log_evalues
        ranks = pd.Categorical(verdicts, _VERDICTS).codes
        frame = frame.iloc[np.lexsort([-objective.sign * self.means, ranks])]
        frame.attrs["intervals"] = meaning
        return frame.rename_axis("arm")

    def cautious_scores(self) -> Floats:
        """[arms] means less two standard errors, signed so that higher is better.

        They are for ranking, so that one lucky measurement does not rank high. They prove nothing.
        """
        rewards = self._ledger.answers()["reward"] if self._ledger.answered else np.zeros(1)
        quartiles = np.percentile(rewards, [25, 75])  # so that one wild arm ranks no others
        spread = min(rewards.std(), np.ptp(quartiles) or math.inf)
        errors = spread / np.sqrt(np.maximum(self.counts, 1))
        return self._design.objective.sign * self.means - 2 * errors

    def ruled_out(self) -> NDArray[np.bool_]:
        """[arms] whether each is proven not to beat a winner by ε, or not to be a discovery."""
        objective, (lower, upper, _) = self._design.objective, self._shown_bounds
        worst, best = (lower, upper)[:: objective.sign]
        # The intervals allow for scores that may be random, and for no other doubt.
        if self.claim.warnings or any(
            x.topic is not Topic.FIXED_SCORES for x in self.claim.doubtful
        ):
            return np.zeros(len(best), bool)
        if len(self.winners) == (objective.k or 1):
            if self.certification().certified:
                return ~np.isin(np.arange(len(best)), self.winners)
            to_beat = np.min(objective.sign * worst[self.winners]) + (objective.epsilon or 0)
            return np.isfinite(best) & (objective.sign * best <= to_beat)
        if objective.threshold is None or objective.two_sided:
            return np.zeros(len(best), bool)
        return objective.sign * (best - objective.threshold) <= 0

    def certification(self, supposing: Topic | None = None) -> Certification:
        """Whether the findings are proven: the evidence suffices, and every assumption holds.

        An assumption on the topic `supposing` is taken to hold, unless the answers contradict it.
        """
        if not self.winners and not self.discovered:
            return Certification(False, "")
        if self.claim.warnings:
            reason = "Not certified: the scores contradict what the guarantee assumes."
            return Certification(False, reason)
        claim = self.claim.with_standing(supposing, Standing.STATED) if supposing else self.claim
        evidence = self._discoveries_proven() if self.discovered else self._winner_proven()
        if evidence.certified and not claim.assumptions_hold:
            return Certification(False, f"Not certified: it is proven only if {claim.conditions}.")
        return evidence

    def _conclusion(self) -> str:
        """That the algorithm has stopped, and with what."""
        if self.selected:
            return f"The experiment is over. {self.certification().reason}"
        if self.recommended is None:
            return "The experiment is over: no arm is left to decide."
        label = _text.shorten(self._ledger.labels[self.recommended], 200)
        over = f'The test is over, and the winner is "{label}"'
        if self.claim.warnings:
            return f"{over}, but that is not proven: the answers contradict what the test assumes."
        if self.claim.promise is not Promise.GOOD_ARM:
            return f"{over}."
        if not (certification := self.certification()).certified:
            return f"{over}. {certification.reason}"
        risk, epsilon = self.claim.level or 0, self._design.objective.epsilon
        what = f"within {epsilon:g} of the best" if epsilon else "the best"
        return f"{over}: with probability at least {chance(risk)}, it is {what}."

    def _unproven_at_worst(self) -> Certification:
        remedy = "" if self._design.reward_range else ", which only a reward_range would limit"
        reason = f"Not certified, since requests that failed count at their worst case{remedy}."
        return Certification(False, reason)

    def _discoveries_proven(self) -> Certification:
        is_allowed_for = self._replay.at_worst(self._doubtful) is not self._replay
        if not is_allowed_for and self._has_doubts[self.discovered].any():
            return self._unproven_at_worst()
        if self.claim.promise in (Promise.FDR, Promise.FWER):
            return Certification(True, f"Certified at an error level of {self.claim.level:g}.")
        return Certification(False, "Not certified: see what the guarantee below covers.")

    def _winner_proven(self) -> Certification:
        """By exact means, by the algorithm's own stop, or by intervals that rule out each rival."""
        winners, objective = self.winners, self._design.objective
        merits, epsilon = objective.sign * self.means, objective.epsilon or 0.0
        if len(winners) < (objective.k or 1):
            return Certification(False, f"Not certified: fewer than {objective.k:,} have a score.")
        rivals = self._ledger.seats != NO_SEAT
        rivals[winners] = False
        is_exact = self._has_every_item[rivals].all() and self._has_every_item[winners].all()
        if is_exact and not (merits[rivals] > merits[winners].min()).any():
            reason = "Certified: every candidate was scored on all the items, and none did better."
            return Certification(True, reason)

        what = f"it is within {epsilon:g} of the best" if epsilon else "it is the best"
        if objective.k is not None:
            what = f"each is among the best {objective.k:,}"
            what += f" or within {epsilon:g} of the last of them" if epsilon else ""
        proven = f"Certified: {what}, with probability at least"
        has_proof = self.claim.promise in (Promise.GOOD_ARM, Promise.GOOD_SELECTION)
        if has_proof and self._stops_at_worst():
            return Certification(True, f"{proven} {chance(self.claim.level or 0)}.")

        doubt = self._why_open(*self._bounds[:2])
        if not doubt and not has_proof:
            return Certification(True, f"{proven} {chance(objective.delta)}.")
        # A stopping rule has spent all of δ, so the intervals cannot be a second way to succeed.
        doubt = doubt or "the algorithm has yet to stop on it, and only that would be a proof."
        if self._doubtful:  # They are to blame only if no more answers are wanting.
            ledger, running = self._ledger, np.flatnonzero(self._in_the_running).tolist()
            is_over = self._report.stopped or (ledger.items and ledger.items.spent >= {*running})
            plain = _intervals.intervals(ledger, self.counts, self.means, 0)
            if is_over or not (doubt := self._why_open(*plain[:2], are_all=False)):
                return self._unproven_at_worst()
        return Certification(False, f"Not certified: {doubt}")

    def _why_open(self, lower: Floats, upper: Floats, *, are_all: bool = True) -> str | None:
        """Why these intervals do not prove the winners, or None if they do.

        Unless they `are_all` to count, the rivals that were retired are left out.
        """
        design, winners, objective = self._design, self.winners, self._design.objective
        worst, best = (lower, upper)[:: objective.sign]
        if not np.isfinite([worst[winners], best[winners]]).all():
            remedy = " To get confidence bounds, give a reward_range."
            return f"this pick may be luck.{remedy if design.learns_scale else ''}"
        rivals = self._ledger.seats != NO_SEAT if are_all else self._in_the_running
        rivals[winners] = False
        best_possible = (design.reward_range or (-math.inf, math.inf))[objective.sign > 0]
        hopes = np.where(np.isnan(best), best_possible, best)[rivals]
        leads = objective.sign * hopes - np.min(objective.sign * worst[winners])
        if left := int((leads > (objective.epsilon or 0)).sum()):
            unsettled = f"{left:,} of {_text.count(len(hopes), 'rival')}"
            return f"this pick may be luck, as {unsettled} cannot be ruled out yet."
        return None

    def _stops_at_worst(self) -> bool:
        """Whether the algorithm has stopped on the winners, and would whatever failed calls hid."""
        worst = self._replay.at_worst(self._doubtful)
        if not self._report.stopped or (self._doubtful and worst is self._replay):
            return False
        report = worst.trial().report()
        return bool(report.stopped) and worst.chosen(report) == sorted(self.winners)

    @functools.cached_property
    def _bounds(self) -> tuple[Floats, Floats, str]:
        """The intervals, if every assumption holds."""
        return self._intervals_at_worst(may_be_random=False)

    @functools.cached_property
    def _shown_bounds(self) -> tuple[Floats, Floats, str]:
        """The same, but wider if nobody knows that a pair's score is fixed."""
        if self._may_be_random:
            return self._intervals_at_worst(may_be_random=True)
        return self._bounds

    def _intervals_at_worst(self, may_be_random: bool) -> tuple[Floats, Floats, str]:
        ends = functools.partial(
            _intervals.intervals,
            self._ledger,
            discoveries=self._accepted,
            may_be_random=may_be_random,
        )
        if self._doubtful and self._design.reward_range:
            counts, lowest, highest = _extreme_means(self._ledger, self._doubtful)
            return ends(counts, lowest)[0], *ends(counts, highest)[1:]
        lower, upper, meaning = ends(self.counts, self.means)
        lower, upper = np.where(self._has_doubts, np.nan, [lower, upper])
        return lower, upper, meaning

    @functools.cached_property
    def _are_rates(self) -> bool:
        """Whether every answer is a number of successes, and some are out of several."""
        rows = self._ledger.as_evidence(self._ledger.answers())
        return bool((rows["count"] > 1).any() and (rows["reward"] % 1 == 0).all())

    @property
    def _is_a_test(self) -> bool:
        """Whether a winner is sought that is to be proven, or that has the best rate."""
        has_epsilon = self._design.objective.epsilon is not None
        return self.recommended is not None and (has_epsilon or self._are_rates)

    @property
    def _beaten(self) -> list[int]:
        """In a test, the arms whose whole interval is worse than another arm's."""
        if not self._is_a_test or self.claim.warnings:
            return []
        sign = self._design.objective.sign
        worst, best = (sign * end for end in self._shown_bounds[:2][::sign])
        is_beaten = best < np.nanmax([-math.inf, *worst])
        return [arm for arm in np.flatnonzero(is_beaten).tolist() if arm != self.recommended]

    @property
    def _may_be_random(self) -> bool:
        return any(x.topic is Topic.FIXED_SCORES for x in self.claim.doubtful)

    @property
    def _has_doubts(self) -> NDArray[np.bool_]:
        """[arms] whether each has a request that counts at its worst case."""
        return np.isin(np.arange(len(self.counts)), self._ledger.rows["arm"][self._doubtful])

    @property
    def _has_every_item(self) -> NDArray[np.bool_]:
        """[arms] whether each arm's mean is exact."""
        return self.counts == (self._design.finite_items or -1)

    @property
    def _in_the_running(self) -> NDArray[np.bool_]:
        """[arms] whether each arm is neither retired nor a reference."""
        running = self._ledger.seats != NO_SEAT
        running[list(self._ledger.retired)] = False
        return running

    @property
    def _accepted(self) -> int:
        """How many arms the algorithm itself has accepted."""
        is_discovery = self._design.tests_arms
        return int(np.count_nonzero(self._report.accepted_at)) if is_discovery else 0

    def _read_discoveries(self) -> None:
        report, seats, objective = self._report, self._ledger.seats, self._design.objective
        order = np.argsort(report.accepted_at, kind="stable")
        accepted = order[report.accepted_at[order] > 0]
        self.discovered = [self._ledger.seated[seat] for seat in accepted.tolist()]
        if report.log_evalue is not None:
            self.log_evalues = np.where(seats == NO_SEAT, np.nan, report.log_evalue[seats])
        if objective.two_sided:
            self.below = report.below[seats]
            return
        # An exact mean beyond the threshold needs no test.
        excess = objective.sign * (self.means - (objective.threshold or 0.0))
        is_proven = self._has_every_item & (excess > _SUM_ROUNDING * np.abs(self.means))
        is_proven[self.discovered] = False
        self.discovered += np.flatnonzero(is_proven & self._in_the_running).tolist()

    def _read_recommendation(self) -> None:
        """The algorithm's arm or, if that has been retired, the most promising of the others."""
        if not self._ledger.answered:
            return
        self.recommended = self._reported_arm
        eligible = self._in_the_running & (self.counts > 0)
        if self.recommended in self._ledger.retired:
            scores = np.where(eligible, self.cautious_scores(), -np.inf)
            self.recommended = int(scores.argmax()) if eligible.any() else None

    def _read_selection(self) -> None:
        """The algorithm's arms. The most promising others replace any retired or unmeasured."""
        objective = self._design.objective
        is_chosen = np.isin(np.arange(len(self.counts)), self._replay.chosen(self._report))
        order = np.lexsort([-self.cautious_scores(), ~is_chosen])
        arms = order[(self._in_the_running & (self.counts > 0))[order]][: objective.k]
        self.selected = arms[np.argsort(-objective.sign * self.means[arms], kind="stable")].tolist()

    def _selection_fields(self) -> dict[str, Any]:
        sign, arms = self._design.objective.sign, self.selected
        worst, best = (sign * end[arms] for end in self._shown_bounds[:2][::sign])
        are_apart = len(arms) > 0 and bool((worst[:-1] > best[1:]).all())
        return {
            "top": [self._ledger.labels[arm] for arm in arms],
            "order_is_known": are_apart and self.claim.assumptions_hold,
        }

    @property
    def _reported_arm(self) -> int | None:
        return self._ledger.seated.get(int(self._report.arm))

    def _discovery_fields(self) -> dict[str, Any]:
        arms, labels = self.discovered, self._ledger.labels
        found: dict[str, Any] = {"discoveries": [labels[arm] for arm in arms]}
        if self.log_evalues is not None:
            found["log_evalues"] = self.log_evalues[arms].tolist()
        if self._design.objective.two_sided:
            found["sides"] = np.where(self.below[arms], "below", "above").tolist()
        return found

    def _recommendation_fields(self) -> dict[str, Any]:
        if self.recommended is None:
            return {}
        is_reported = self.recommended == self._reported_arm
        has_bound = is_reported and not self._design.claims_nothing
        bound = self._report.lower_bound if has_bound else -math.inf
        mean, bound = self._frame.outward([self._report.mean, bound]).tolist()
        minimizes = self._design.objective.seeks_low  # The bound is then on the negated mean.
        # The algorithm's bound allows neither for failures nor for items that score at random.
        if has_bound and (self._doubtful or self._may_be_random or not self._replay.gives_bound):
            end = float(self._shown_bounds[1 if minimizes else 0][self.recommended])
            bound = -self._design.objective.sign * math.inf if math.isnan(end) else end
        return {
            "recommendation": self._ledger.labels[self.recommended],
            "mean": mean if is_reported else float(self.means[self.recommended]),
            "average": float(self.means[self.recommended]),
            "beaten": [self._ledger.labels[arm] for arm in self._beaten],
            "_are_rates": self._are_rates,
            "lower_bound": -math.inf if minimizes else bound,
            "upper_bound": bound if minimizes else math.inf,
        }


def _counted(ledger: Ledger) -> TicketRows:
    """The answers. With a reference, only those on closed rounds that have an answer of it."""
    rows = ledger.answers()
    if not ledger.design.reference:
        return rows
    controlled = rows["round"][ledger.is_reference[rows["arm"]]]
    return rows[np.isin(rows["round"], np.intersect1d(ledger.closed, controlled))]


def _means(ledger: Ledger) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """[arms] each. With a reference they are relative to it, in the rounds that have counted."""
    rows = ledger.as_evidence(_counted(ledger))
    totals = rows["reward"]
    if ledger.design.reference:
        controls = rows[ledger.is_reference[rows["arm"]]]
        sums, sizes = (
            np.bincount(controls["round"], controls[field], len(ledger.rounds))
            for field in ("reward", "count")
        )
        totals = rows["reward"] - rows["count"] * sums[rows["round"]] / sizes[rows["round"]]
    sums, counts = (
        np.bincount(rows["arm"], x, len(ledger.labels)) for x in (totals, rows["count"])
    )
    return counts.astype(np.int64), sums / np.where(counts > 0, counts, np.nan)


def _extreme_means(ledger: Ledger, tickets: list[int]) -> tuple[NDArray[np.int64], Floats, Floats]:
    """[arms] counts with those `tickets`, and the means if they all scored lowest, or highest."""
    assert ledger.design.reward_range is not None
    n, answers, doubted = len(ledger.labels), ledger.answers(), ledger.rows[tickets]
    replaced = doubted[doubted["state"] == RequestState.ANSWERED]
    sure, totals = (
        np.bincount(answers["arm"], answers[x], n) - np.bincount(replaced["arm"], replaced[x], n)
        for x in ("count", "reward")
    )
    unsure = np.bincount(doubted["arm"], minlength=n)
    counts = sure.astype(np.int64) + unsure
    low, high = (
        (totals + unsure * end) / np.where(counts > 0, counts, np.nan)
        for end in ledger.design.reward_range
    )
    return counts, low, high
