"""Claims as data: what is promised, at what error level, and the assumptions that it rests on.

The printed guarantee, the warnings and `certified` are all rendered from a `Claim`. No code reads
or edits the sentences, so rewording one changes no behaviour.
"""

from __future__ import annotations

import dataclasses
import enum

_WITHDRAWN = "Withdrawn, as the data contradict what it assumes. The guarantee would have been:"


class Promise(enum.Enum):
    """What is proven. `Claim.level` bounds the chance, or the rate, of the error named here."""

    NOTHING = enum.auto()
    BOUND = enum.auto()  # the bound on the recommended arm's mean is ever wrong
    GOOD_ARM = enum.auto()  # the algorithm stops with an arm that is not within ε of the best
    GOOD_SELECTION = enum.auto()  # it stops with an arm that is over ε below the k-th best
    FDR = enum.auto()  # the expected share of the discoveries that are false
    FWER = enum.auto()  # any discovery is false
    OTHER = enum.auto()  # something that only the statement says, and that certifies nothing


class Topic(enum.Enum):
    """What an assumption is about."""

    NOISE = enum.auto()  # the noise is within σ, or the rewards are within their range
    RANGE = enum.auto()  # the range itself is known, where σ alone would not do
    SYMMETRY = enum.auto()  # a null arm's rewards are symmetric about their centre
    EXCHANGEABILITY = enum.auto()  # within a plate, a null arm's wells are like the controls'
    PLACEMENT = enum.auto()  # where a well lies has nothing to do with its arm
    INDEPENDENT_EVENTS = enum.auto()  # the successes in a row of counts are binomial
    STEADY_MEANS = enum.auto()  # each arm's mean is the same in every round
    PILOT = enum.auto()  # a pilot that counts as evidence leaves out no arm
    FAIR_ANSWERS = enum.auto()  # an answer's value does not decide whether or when it counts
    VOIDING = enum.auto()  # what its arms read did not decide whether a round was voided
    FAILED_CALLS = enum.auto()  # calls that failed would have scored as their retries did
    FIXED_SCORES = enum.auto()  # a candidate's score on an item is the same each time
    REUSE = enum.auto()  # reused scores still apply, and nothing was picked to suit them


_CONDITIONS = {  # For every topic, the end of the sentence "It is proven only if ...".
    Topic.NOISE: "the noise is within its sigma or its range",
    Topic.RANGE: "the scores lie in a known range",
    Topic.SYMMETRY: "the noise is symmetric",
    Topic.EXCHANGEABILITY: "the wells of an arm with no effect behave as the reference's do",
    Topic.PLACEMENT: "the wells were placed at random",
    Topic.INDEPENDENT_EVENTS: "each count is of independent events",
    Topic.STEADY_MEANS: "each arm's mean stays the same from round to round",
    Topic.PILOT: "the pilot lists every arm that it measured",
    Topic.FAIR_ANSWERS: "no answer was delayed, cancelled or corrected because of its value",
    Topic.VOIDING: "nothing was voided because of what its arms read",
    Topic.FAILED_CALLS: "the calls that failed would have scored as their retries did",
    Topic.FIXED_SCORES: "a candidate always gets the same score on an item, which noisy=False "
    "would state, or 20 more calls would check",
    Topic.REUSE: "the candidates were not picked by the reused scores, which are random",
}


class Standing(enum.Enum):
    """How far an assumption can be relied on."""

    ENSURED = enum.auto()  # by the package, so the guarantee does not trouble the user with it
    STATED = enum.auto()  # by the user
    CHECKED = enum.auto()  # by a test that the package ran for the purpose, and that it passed
    UNSTATED = enum.auto()  # by anyone: the package had to assume it
    CONTRADICTED = enum.auto()  # by the data


@dataclasses.dataclass(frozen=True)
class Assumption:
    topic: Topic
    standing: Standing
    text: str = ""  # its sentence in the guarantee, unless the statement implies it
    warning: str = ""  # if it is contradicted: what was seen, and what to do


@dataclasses.dataclass(frozen=True)
class Claim:
    """A promise with its assumptions.

    >>> claim = Claim(Promise.FWER, 0.05, "Errors are rare.")
    >>> claim = claim.assuming(Topic.NOISE, Standing.STATED, "It assumes sigma = 1.")
    >>> claim.text, claim.assumptions_hold
    ('Errors are rare. It assumes sigma = 1.', True)
    >>> claim = claim.contradicted(Topic.NOISE, "the noise is 3 times sigma")
    >>> claim.warnings, claim.assumptions_hold, claim.text[:9]
    (['the noise is 3 times sigma'], False, 'Withdrawn')
    """

    promise: Promise
    level: float | None  # None where the promise has no single number
    statement: str
    assumptions: tuple[Assumption, ...] = ()

    @classmethod
    def nothing(cls, statement: str) -> Claim:
        return cls(Promise.NOTHING, None, statement)

    @property
    def text(self) -> str:
        """The guarantee as users read it."""
        shown = (x.text for x in self.assumptions if x.standing is not Standing.ENSURED)
        is_withdrawn = self.warnings and self.promise is not Promise.NOTHING
        return " ".join(filter(None, [_WITHDRAWN if is_withdrawn else "", self.statement, *shown]))

    @property
    def warnings(self) -> list[str]:
        return [x.warning for x in self.assumptions if x.standing is Standing.CONTRADICTED]

    @property
    def doubtful(self) -> list[Assumption]:
        """The assumptions that are not ensured, stated or checked."""
        reliable = Standing.ENSURED, Standing.STATED, Standing.CHECKED
        return [x for x in self.assumptions if x.standing not in reliable]

    @property
    def assumptions_hold(self) -> bool:
        """No result is certified unless this is true."""
        return not self.doubtful

    @property
    def conditions(self) -> str:
        """The doubtful assumptions, as the end of the sentence "It is proven only if ..."."""
        return " and ".join(dict.fromkeys(_CONDITIONS[x.topic] for x in self.doubtful))

    def rests_on(self, topic: Topic) -> bool:
        return any(x.topic is topic for x in self.assumptions)

    def assuming(self, topic: Topic, standing: Standing, text: str = "") -> Claim:
        """This claim with one more assumption."""
        added = Assumption(topic, standing, text)
        return dataclasses.replace(self, assumptions=(*self.assumptions, added))

    def with_standing(self, topic: Topic, standing: Standing) -> Claim:
        """This claim with a new standing for its assumptions on a topic. An objection stays."""
        changed = (
            dataclasses.replace(x, standing=standing)
            if x.topic is topic and x.standing is not Standing.CONTRADICTED
            else x
            for x in self.assumptions
        )
        return dataclasses.replace(self, assumptions=tuple(changed))

    def contradicted(self, topic: Topic, warning: str) -> Claim:
        """This claim, with what the data show against one of its assumptions."""
        objection = Assumption(topic, Standing.CONTRADICTED, warning=warning)
        return dataclasses.replace(self, assumptions=(*self.assumptions, objection))
