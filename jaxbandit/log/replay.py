"""The state of the rule that chooses arms, as a function of the log. It is never stored."""

from __future__ import annotations

import abc
import functools
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxbandit._core.capabilities import HeadStart
from jaxbandit._core.frame import Frame
from jaxbandit.log.design import Design, seeded_stream
from jaxbandit.log.ledger import NO_SEAT, Ledger, RequestState, TicketRows
from jaxbandit.log.trial import LiveTrial, Pulls
from jaxbandit.protocol import goal_of

_BATCH = 2**18  # rewards handed over at once
_POOLED = 4  # the degrees of freedom with which the spread of all rewards enters a learnt scale
_WORST_REWARDS = 1024  # given to a retired arm: enough for any bound to rule it out
_WORST_SCALES = 1000  # how far from a typical reward those lie, if there is no range


class Chooser(Protocol):
    """A rule's state. `LiveTrial` describes the methods."""

    frame: Frame

    def choose(self, pending: Pulls, count: int) -> list[tuple[int, int]]: ...

    def allot(
        self, pending: Pulls, count: int, rounds: int | None = None
    ) -> list[tuple[int, int, int]]: ...

    def report(self) -> Any: ...


class Replay(abc.ABC):
    """Feeds a ledger's answers to one rule. Each rule is a subclass."""

    gives_bound = True  # whether its report bounds the mean of the arm that it recommends

    def __init__(self, ledger: Ledger, stand_ins: dict[int, float] | None = None) -> None:
        """`stand_ins` are rewards by ticket, which count in place of those tickets' own, if any."""
        self.ledger, self.design = ledger, ledger.design
        self.algorithm = ledger.design.resolved.algorithm
        self.stand_ins = stand_ins or {}
        self._at_worst: tuple[Any, Replay] | None = None  # the last, and what it was built for

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The rule, as reports name it."""

    @abc.abstractmethod
    def trial(self) -> Chooser:
        """The rule's state, with every answer in it."""

    def evidence(self, tickets: NDArray[np.intp]) -> tuple[NDArray[np.intp], TicketRows]:
        """Those of the tickets that the rule is to see, and their rows as they count."""
        ledger = self.ledger
        if ledger.retired and not self.design.tests_arms and not self.stand_ins:
            # Unmeasured, a retired arm is not recommended.
            tickets = tickets[~np.isin(ledger.rows["arm"][tickets], list(ledger.retired))]
        rows = ledger.as_evidence(ledger.rows[tickets])
        if self.stand_ins:
            own = zip(tickets.tolist(), rows["reward"].tolist(), strict=True)
            rows["reward"] = [self.stand_ins.get(ticket, reward) for ticket, reward in own]
        return tickets, rows

    def at_worst(self, tickets: list[int]) -> Replay:
        """This replay, had these requests scored what would least support its findings.

        That is the worst end of the range for a recommended or selected arm or for any discovery,
        and the best end for a rival. It is this very replay if there is no such end.
        """
        ledger, design = self.ledger, self.design
        if not (tickets and design.reward_range) or design.objective.two_sided:
            return self
        is_discovery = design.tests_arms
        winners = [] if is_discovery else self.chosen(self.trial().report())
        key = winners, sorted(tickets)
        if self._at_worst is None or self._at_worst[0] != key:
            worst, best = design.reward_range[:: design.objective.sign]
            is_winner = np.isin(ledger.rows["arm"][tickets], winners)
            rewards = np.where(is_discovery | is_winner, worst, best)
            stand_ins = dict(zip(tickets, rewards.tolist(), strict=True))
            self._at_worst = key, type(self)(ledger, stand_ins)
        return self._at_worst[1]

    def chosen(self, report: Any) -> list[int]:
        """The arms that a report recommends or selects, in increasing order."""
        field = goal_of(self.algorithm).choice
        assert field is not None
        seats, seated = np.ravel(getattr(report, field)), self.ledger.seated
        return sorted(seated[seat] for seat in seats.tolist() if seat in seated)

    def pull_of(self, arm: int) -> tuple[int, int]:
        """An arm's seat, and a tag by which the algorithm knows it."""
        seat, ticket = int(self.ledger.seats[arm]), self.ledger.latest.get(arm)
        return seat, int(self.ledger.rows["tag"][ticket]) if ticket else self.first_tags[seat]

    @functools.cached_property
    def first_tags(self) -> dict[int, int]:
        return dict(first_pulls(self.design, self._is_legacy))

    @functools.cached_property
    def _is_legacy(self) -> bool:
        """Whether the log was begun with the random numbers of `threefry.legacy`.

        An answer is credited to the slot in its tag, so every stored arm must lie in that slot when
        the arms are shuffled again. The log does not say which shuffle it had, so both are tried.
        """
        rows = self.ledger.rows[1 : self.ledger.issued + 1]
        pulls = np.array([self.ledger.seats[rows["arm"]], rows["tag"]]).T
        if not len(pulls := pulls[pulls[:, 0] != NO_SEAT]):
            return False
        for legacy in (False, True):
            if _fresh(self.design, legacy).could_have_asked(pulls):
                return legacy
        raise ValueError(
            "this experiment's requests do not match the order in which its seed shuffles the "
            "arms, so answers would be credited to the wrong arms. The file is unchanged, and "
            "export still gives every answer"
        )


class AlgorithmReplay(Replay):
    """The rule is the design's algorithm."""

    _trial: LiveTrial
    _basis: tuple[int, int] | None = None  # the revision and answers that `_trial` was built on
    _fed = 0  # answers or, with a reference, closed rounds

    @property
    def name(self) -> str:
        return repr(self.algorithm)

    def trial(self) -> LiveTrial:
        """The algorithm's state, with every answer in it.

        New answers are added to the state that was kept. It is built afresh after a correction or a
        retirement, and at the first answer, which places the frame. Where the scale is learnt, it
        is also built afresh whenever the number of answers doubles.
        """
        ledger, told = self.ledger, len(self.ledger.answered)
        known = 1 << told.bit_length() >> 1 if self.design.learns_scale else min(told, 1)
        basis, self._basis = self._basis, None  # until it has caught up, in case of an interrupt
        if basis != (ledger.revision, known):
            self._start(ledger.as_evidence(ledger.answers(0, known)))
            if self.stand_ins:
                self._observe(np.array(sorted({*ledger.answered, *self.stand_ins})))
                self._fed = told
        if self.design.reference:
            for number in ledger.closed[self._fed :]:
                self._observe_round(ledger.round(number))
            self._fed = len(ledger.closed)
        else:
            for start in range(self._fed, told, _BATCH):
                self._observe(np.array(ledger.answered[start : start + _BATCH]))
            self._fed = told
        self._basis = ledger.revision, known
        return self._trial

    def _start(self, first: TicketRows) -> None:
        """A fresh state, with its frame and any learnt scale taken from the `first` answers."""
        design, self._fed = self.design, 0
        first["reward"] = self._within_float32(first["reward"])
        typical = float(first["reward"][0] / first["count"][0]) if len(first) else 0.0
        scale = _learnt_scale(first) if self.design.learns_scale else None
        self._trial = _fresh(design, self._is_legacy, scale, typical)
        if self.stand_ins:  # They say what a retired arm could have scored.
            return
        if self.design.objective.epsilon is not None or self.design.traits.needs_own_pull_order:
            for arm in sorted(self.ledger.retired):
                self._feed_worst_rewards(arm, typical, scale)

    def _within_float32(self, rewards: NDArray[np.float64]) -> NDArray[np.float64]:
        """A search with no range records scores of any size, which only ranks can take whole."""
        low, high = self.design.reward_limits
        return rewards if self.design.reward_range else np.clip(rewards, low, high)

    def _feed_worst_rewards(self, arm: int, typical: float, scale: float | None) -> None:
        """Rank a retired arm last, or an algorithm that rules out every rival never stops."""
        sign = self._trial.frame.sign
        reach = _WORST_SCALES * (scale or float(np.max(self.design.sigma or 0)))
        ends = self.design.reward_range or (typical - reach, typical + reach)
        size = self.design.finite_items or self.design.traits.most_pulls or _WORST_REWARDS
        self._trial.observe([self.pull_of(arm)] * size, [ends[sign < 0]] * size, np.arange(size))

    def _observe(self, tickets: NDArray[np.intp]) -> None:
        """Feed in answers. A count of successes is fed in as so many rewards of 0 and 1."""
        tickets, rows = self.evidence(tickets)
        rows["reward"] = self._within_float32(rows["reward"])
        pulls: Any = np.array([self.ledger.seats[rows["arm"]], rows["tag"]]).T
        if (rows["count"] == 1).all():
            self._trial.observe(pulls, rows["reward"], rows["place"])
            return
        batches = np.cumsum(rows["count"]) // _BATCH
        for batch in np.unique(batches):
            (chosen,) = np.nonzero(batches == batch)
            owners = np.repeat(chosen, rows["count"][chosen])
            rewards = np.concatenate([self._singles(tickets[i], rows[i]) for i in chosen])
            for start in range(0, len(owners), _BATCH):
                part = slice(start, start + _BATCH)
                self._trial.observe(pulls[owners[part]], rewards[part])

    def _singles(self, ticket: int, row: np.void) -> NDArray[np.float64]:
        """Successes in a random order, in which they are distributed as single answers are."""
        count, reward = row[["count", "reward"]].item()
        if count == 1:
            return np.array([reward])
        rewards = (np.arange(count) < reward).astype(float)
        seeded_stream(self.design.seed, "successes", ticket).shuffle(rewards)
        return rewards

    def _observe_round(self, rows: TicketRows) -> None:
        """Feed in a closed round, if it has answers of both arms and controls."""
        rows = self.ledger.as_evidence(rows[rows["state"] == RequestState.ANSWERED])
        seats = self.ledger.seats[rows["arm"]]
        tested, controls = rows[seats != NO_SEAT], rows[self.ledger.is_reference[rows["arm"]]]
        if len(tested) and len(controls):
            pulls: Any = np.array([seats[seats != NO_SEAT], tested["tag"]]).T
            answers = (part[field] for part in (tested, controls) for field in ("reward", "count"))
            self._trial.observe_plate(pulls, *answers)


def first_pulls(design: Design, legacy: bool = False) -> list[tuple[int, int]]:
    """The (seat, tag) of each arm, in the order in which the algorithm would first try them."""
    return _fresh(design, legacy).choose([], design.capacity)


def _fresh(
    design: Design, legacy: bool, scale: float | None = None, typical: float = 0.0
) -> LiveTrial:
    sigma: Any = (scale or 1.0) if design.learns_scale else design.sigma
    if np.ndim(sigma) and design.seats:
        sigma = np.array(sigma)[np.argsort(design.seats)]
    return LiveTrial(
        design.resolved.algorithm,
        design.capacity,
        sigma=sigma,
        reward_range=design.resolved.noise.reward_range,
        seed=design.seed,
        max_observations=design.max_observations,
        typical=typical,
        items=design.finite_items,
        shared_items=design.shares_items and not design.noisy,
        legacy=legacy,
        pilot=_head_start(design),
    )


def _head_start(design: Design) -> HeadStart | None:
    if not design.pilot_counts:
        return None
    parts: Any = (np.array(x, np.float32) for x in (design.pilot_excess, design.pilot_counts))
    return HeadStart(*parts)


def _learnt_scale(rows: TicketRows) -> float:
    """The standard deviation within arms; or of all rewards, until arms have been repeated."""
    if not len(rows):
        return 1.0
    counts, means = rows["count"], rows["reward"] / rows["count"]
    inside = (np.where(counts > 1, means * (1 - means), 0) * counts).sum()
    _, arms = np.unique(rows["arm"], return_inverse=True)
    centres = np.bincount(arms, rows["reward"]) / np.bincount(arms, counts)
    within, overall = (
        inside + (counts * (means - centre) ** 2).sum()
        for centre in (centres[arms], np.average(means, weights=counts))
    )
    size = counts.sum()
    variance = (within + _POOLED * overall / max(size - 1, 1)) / (size - len(centres) + _POOLED)
    is_flat = variance <= (1e-12 * means[0]) ** 2
    return max(float(abs(means[0]) or 1 if is_flat else np.sqrt(variance)), 1e-18)
