"""The form of the package's own algorithms: the protocol, with `observe` in three parts."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbandit._core.layouts import layout_of
from jaxbandit._core.plates import Demand, Wells
from jaxbandit._core.tally import Tally
from jaxbandit._traits import Traits
from jaxbandit.protocol import Algorithm, Context, Pull

FOREVER = 2**31 - 1
"""A number of pulls that is never reached."""
ALWAYS_ALLOCATED_ARMS = 2**14
"""Up to this many arms, state is allocated for all of them, however short the run."""
Index = Callable[[Any, Mapping[str, Array]], Any]
"""A user's function of (one arm or all arms, params). The arm with the highest value is pulled."""

Hook = Callable[[Context, Any], Any]
"""A method of `Steps` that takes (context, state)."""

_PROTOCOL = "init", "select", "observe", "report"


def rounded(pulls: int) -> int:
    """The next power of four, so that runs of similar lengths share a compiled program."""
    return min(4 ** (((pulls - 1).bit_length() + 1) // 2), FOREVER)


class Steps(abc.ABC):
    """One of the package's algorithms. Subclasses are frozen dataclasses.

    A subclass writes `init`, `select`, `absorb` and `report`, and keeps all its per-arm state in
    `Records` or a `Table`. Every other method is an optional hook. The protocol's `observe` is

        state = absorb(state, pull, reward)     # O(log n), at every pull
        while has_pending_work(state):          # such as an arm to accept
            state = do_pending_step(state)      # O(log n)
        while is_stale(state):                  # rarely, such as when the pulls have doubled
            state = refresh(state)              # O(n)

    The parts are separate because an accelerator waits for the host at every loop of unknown
    length. It instead does one pending step beside each pull, and refreshes between blocks of
    pulls. In the last four methods, `context.pulls` includes the reward that was just absorbed.
    """

    @abc.abstractmethod
    def init(self, context: Context, key: Array) -> Any:
        """The state before the first pull: a pytree of arrays with fixed shapes."""

    @abc.abstractmethod
    def select(self, context: Context, state: Any) -> Pull:
        """The arm to pull next."""

    @abc.abstractmethod
    def absorb(self, context: Context, state: Any, pull: Pull, reward: Array) -> Any:
        """The state with one more reward in it."""

    @abc.abstractmethod
    def report(self, context: Context, state: Any) -> Any:
        """A `Recommendation` or `Discoveries`."""

    # Hooks for work that is not needed at every pull. Python's own False means "never", and
    # leaves the loop out of the compiled program.

    def has_pending_work(self, context: Context, state: Any) -> Array | bool:
        return False

    def do_pending_step(self, context: Context, state: Any) -> Any:
        return state

    def is_stale(self, context: Context, state: Any) -> Array | bool:
        return False

    def refresh(self, context: Context, state: Any) -> Any:
        return state

    def arm_of(self, context: Context, state: Any, tag: Array) -> Array | None:
        """The arm that a pull with this tag is for, or None if that changes during a trial.

        A stored experiment is checked with it. By default, a tag is a slot of the `Table` that is
        `state.arms`, or `state` itself.
        """
        return getattr(state, "arms", state).arm_in(tag)

    # Hooks for plates, whose pulls are all chosen before any of their rewards is seen.

    def withhold(self, context: Context, state: Any, pull: Pull) -> Any:
        """A scratch state in which `select` moves on, and never offers the arm of `pull`.

        Without this hook, the algorithm takes one measurement at a time.
        """
        raise NotImplementedError

    def demand(self, context: Context, state: Any, size: Array, rounds: Array) -> Demand:
        """How many wells each arm wants on a plate of `size`, with `rounds` plates left.

        Without this hook, a plate with repeats goes round the arms that `select` offers.
        """
        raise NotImplementedError

    def weigh_plate(
        self, state: Any, wells: Wells, controls: Wells, margin: float, sign: float
    ) -> Any:
        """[arms] what a closed plate shows against its controls, for `absorb` to take as rewards.

        It runs in NumPy, and is needed only under `NoiseModel.REFERENCE`. An arm is a hit if `sign`
        times its mean less the controls' mean exceeds `margin`.
        """
        raise NotImplementedError

    # Hooks for speed, and for a user's index.

    def horizon(self, n: int, pulls: int) -> int:
        """The horizon to size arrays for. Runs with equal horizons share a compiled program."""
        return FOREVER

    def slots(self, n: int, horizon: int) -> int:
        """How many slots its tables have in all. The dense layout is chosen if they are few."""
        return n

    @property
    def scans_all_arms(self) -> bool:
        """Whether a pull costs O(n) in any layout, so that the dense one is always the best."""
        return False

    def arms_by_tag(self, state: Any) -> Array | None:
        """[tags] the arm of each tag, if a tag stands for the same arm throughout a trial.

        Among very many arms, the simulator then stores their means in this order, for the cache.
        """
        return None

    @property
    def index(self) -> Index | None:
        """The user's index by which it samples, if there is one."""
        return None

    def with_index(self, index: Index) -> Steps:
        """The same steps, sampling by `index`. Their `state.arms` ranks by it as "priority"."""
        raise NotImplementedError

    def has_nan_index(self, state: Any) -> Array:
        """Whether the index has given any arm NaN, which would then lead."""
        arms = state.arms
        leaders = arms.best("priority") if arms.plan.nested else arms.leaders("priority")
        return jnp.isnan(leaders.score).any()

    def as_judge(self) -> Steps:
        """These steps without what only `select` needs, for a policy that chooses instead."""
        return self

    def request(self, context: Context, state: Any, slot: Array) -> Pull:
        """A pull of the arm in a slot of `state.arms`, for a policy that chooses in its place."""
        raise NotImplementedError

    def tally(self, state: Any, pull: Pull) -> Tally:
        """The count and the sum of the arm of a `request`."""
        raise NotImplementedError

    # What follows from the above.

    @property
    def can_withhold(self) -> bool:
        return type(self).withhold is not Steps.withhold

    @property
    def has_demand(self) -> bool:
        return type(self).demand is not Steps.demand

    def observe(self, context: Context, state: Any, pull: Pull, reward: Array) -> Any:
        state = self.absorb(context, state, pull, reward)
        return self.drain(dataclasses.replace(context, pulls=context.pulls + 1), state)

    def deferred_work(self) -> list[tuple[Hook, Hook]]:
        """Each kind of work that `absorb` may leave: whether it is needed, and a step of it."""
        kind = type(self)
        pending = [(self.has_pending_work, self.do_pending_step)] * (
            kind.has_pending_work is not Steps.has_pending_work
        )
        return pending + [(self.is_stale, self.refresh)] * (kind.is_stale is not Steps.is_stale)

    def drain(self, context: Context, state: Any) -> Any:
        """Do all the work that absorbed rewards have left."""
        for is_needed, work in self.deferred_work():
            if is_needed(context, state) is not False:
                needed: Callable[..., Any] = functools.partial(is_needed, context)
                state = layout_of(context).repeat(needed, functools.partial(work, context), state)
        return state

    def algorithm(
        self,
        name: str,
        traits: Traits,
        *,
        params: Mapping[str, float],
        options: Mapping[str, Any],
        needs_range: bool = False,
    ) -> Algorithm:
        """These steps as an `Algorithm`.

        `name` is the package and the factory, such as "good_arm.ucb". `params` and `options` are
        the factory's keywords, from which a stored experiment builds the algorithm again.
        """
        return Algorithm(
            name=name,
            goal=name.partition(".")[0],
            params=params,
            options=options,
            guarantee=traits.claim.text,
            item_guarantee=traits.item_claim.text if traits.item_claim else None,
            needs_range=needs_range,
            _traits=traits,
            **self._functions(),
        )

    def in_place_of(self, algorithm: Algorithm) -> Algorithm:
        """`algorithm`, with its name, settings and claims, but running these steps."""
        return dataclasses.replace(algorithm, **self._functions())

    def _functions(self) -> dict[str, Any]:
        functions = {name: getattr(self, name) for name in _PROTOCOL}
        return {
            **functions,
            "withhold": self.withhold if self.can_withhold else None,
            "_steps": self,
        }


def steps_of(algorithm: Algorithm) -> Steps | None:
    """The `Steps` behind an algorithm, unless a user wrote or replaced any of its functions."""
    steps = algorithm._steps
    if not isinstance(steps, Steps):
        return None
    is_intact = all(getattr(algorithm, name) == getattr(steps, name) for name in _PROTOCOL)
    return steps if is_intact and algorithm.withhold in (None, steps.withhold) else None


def index_of(algorithm: Algorithm) -> Index | None:
    """The user's index by which an algorithm samples, if there is one."""
    steps = steps_of(algorithm)
    return steps.index if steps else None


def holds_users_code(algorithm: Algorithm) -> bool:
    return steps_of(algorithm) is None or index_of(algorithm) is not None
