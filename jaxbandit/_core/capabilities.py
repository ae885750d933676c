"""What an algorithm can do besides taking pulls, as one small record for each capability.

An algorithm declares them in `Steps.capabilities`, and leaves out those that it lacks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array

from jaxbandit._core.plates import Demand, Wells
from jaxbandit._core.tally import Tally
from jaxbandit.protocol import Context, Pull

State = Any  # an algorithm's own
Index = Callable[[Any, Mapping[str, Array]], Any]
"""A user's function of (one arm or all arms, params). The arm with the highest value is pulled."""


class Work(NamedTuple):
    """Work that not every pull needs. `context.pulls` includes the reward just absorbed.

    Attributes:
        is_needed: Python's own False means "never in this run", which then compiles no loop.
        do: One step of it. It is repeated for as long as it is needed.
    """

    is_needed: Callable[[Context, State], Array | bool]
    do: Callable[[Context, State], State]


class Plates(NamedTuple):
    """How to choose many pulls before any of their rewards is seen.

    Attributes:
        withhold: (context, state, pull) -> a scratch state in which `select` moves on, and never
            offers the arm of that pull.
        demand: (context, state, size, rounds) -> how many wells each arm wants on a plate of that
            size, with that many plates left. Without it, a plate with repeats goes round the arms
            that `select` offers.
        weigh: (state, wells, controls, margin, sign) -> [arms] what a closed plate shows against
            its controls, for `absorb` to take as rewards. An arm is a hit if `sign` times its mean
            less the controls' exceeds `margin`. It runs in NumPy, under `NoiseModel.REFERENCE`.
    """

    withhold: Callable[[Context, State, Pull], State]
    demand: Callable[[Context, State, Array, Array], Demand] | None = None
    weigh: Callable[[State, Wells, Wells, float, float], Any] | None = None


class Tags(NamedTuple):
    """What a pull's tag says of its arm, where that stays the same throughout a trial.

    Attributes:
        arm_of: (state, tag) -> the arm. A stored experiment is checked with it.
        arms: state -> [tags] every tag's arm, if the tags are 0, 1, 2 and so on. Among very many
            arms the simulator then stores the means in this order, which suits the cache.
    """

    arm_of: Callable[[State, Array], Array]
    arms: Callable[[State], Array] | None = None


SLOT_TAGS = Tags(lambda state, tag: state.arms.arm_in(tag), lambda state: state.arms.all().arm)
"""For an algorithm whose tag is a slot of the `Table` that is its `state.arms`."""


class Sizing(NamedTuple):
    """The size of the state, where that is not simply one slot for each arm.

    Attributes:
        horizon: (n, pulls, params) -> the horizon to size arrays for. Runs with equal horizons
            share a compiled program, and a larger horizon changes no pull.
        slots: (n, horizon) -> the slots of all its tables. If they are few, the layout is dense.
    """

    horizon: Callable[[int, int, Mapping[str, float]], int]
    slots: Callable[[int, int], int]


class UsersIndex(NamedTuple):
    """A user's function, which decides the pulls.

    Attributes:
        function: That function.
        replaced: function -> the same `Steps` with another function, such as its trace.
        gave_nan: state -> whether it has given any arm NaN.
    """

    function: Index
    replaced: Callable[[Index], Any]
    gave_nan: Callable[[State], Array]


class Judging(NamedTuple):
    """How to take pulls that a `policy` chooses, and still recommend or accept arms.

    Attributes:
        turn: (context, state) -> the bracket from which the next pull must come.
        request: (context, state, slot) -> a pull of the arm in that slot of `state.arms`.
        tally: (state, pull) -> the count and the sum in the slot of such a pull.
    """

    turn: Callable[[Context, State], Array]
    request: Callable[[Context, State, Array], Pull]
    tally: Callable[[State, Pull], Tally]


class BracketAccess(NamedTuple):
    """How to look at the brackets, for a stepper's view and for a trace.

    Attributes:
        plan: (n, horizon) -> their `BracketPlan`, which has their sizes.
        schedule: state -> its `Schedule`, which says which brackets are open and which pruned.
        members: (context, state) -> for each bracket, an array of its arms, padded with NO_ARM.
        bracket_of: (state, pull) -> the bracket that asked for the pull, or -1 if none did.
    """

    plan: Callable[[int, int], Any]
    schedule: Callable[[State], Any]
    members: Callable[[Context, State], list[Array]]
    bracket_of: Callable[[State, Pull], Array]


class HeadStart(NamedTuple):
    """A pilot whose measurements cannot count as rewards, by arm and in units of its noise.

    Attributes:
        excess: [sides, n] by how much an arm's measurements passed the threshold in all.
        count: [n] float32, how many they were. Both are 0 for an arm that the pilot lacks.
    """

    excess: Array
    count: Array  # type: ignore[assignment]


class Capabilities(NamedTuple):
    """All that an algorithm can do besides its four steps.

    Attributes:
        pending: Work of O(log n) a step that a pull may leave, such as arms to accept.
        refresh: Rare work of O(n), such as fitting a prior again when the pulls have doubled. It
            comes after all pending work.
        head_start: (context, first state, pilot) -> the state to start from. The algorithm's claims
            must hold whatever the pilot says. Without it, such a pilot only orders the arms.
        scores_all_arms: Whether every pull works out a new score for every arm. Trees then save
            nothing, so the layout is dense. A user's `index` is then a function of all the arms.
    """

    pending: Work | None = None
    refresh: Work | None = None
    plates: Plates | None = None
    tags: Tags | None = None
    sizing: Sizing | None = None
    index: UsersIndex | None = None  # type: ignore[assignment]
    judging: Judging | None = None
    brackets: BracketAccess | None = None
    head_start: Callable[[Context, State, HeadStart], State] | None = None
    scores_all_arms: bool = False

    @property
    def deferred_work(self) -> list[Work]:
        """The kinds of work that `absorb` may leave, in the order in which they are done."""
        return [work for work in (self.pending, self.refresh) if work]
