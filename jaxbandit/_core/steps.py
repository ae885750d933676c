"""The form in which the engine runs every algorithm: four steps, and declared capabilities."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from jax import Array

from jaxbandit._core.capabilities import Capabilities, Index
from jaxbandit._core.layouts import layout_of
from jaxbandit._goals import Goal
from jaxbandit._objective import OBJECTIVE_SETTINGS
from jaxbandit._traits import Traits
from jaxbandit.protocol import Algorithm, Context, Pull

FOREVER = 2**31 - 1
"""A number of pulls that is never reached."""
ALWAYS_ALLOCATED_ARMS = 2**14
"""Up to this many arms, state is allocated for all of them, however short the run."""

_PROTOCOL = "init", "select", "observe", "report"


def rounded(pulls: int) -> int:
    """The next power of four, so that runs of similar lengths share a compiled program."""
    return min(4 ** (((pulls - 1).bit_length() + 1) // 2), FOREVER)


def unless_past_items(context: Context, is_real: Array) -> Array:
    """`is_real`, but false for a pull past its arm's last item, which a plate may ask for."""
    return is_real if context.item is None else is_real & (context.item < context.items)


class Steps(abc.ABC):
    """An algorithm's steps. Subclasses are frozen dataclasses.

    A subclass names its `goal`, writes `init`, `select`, `absorb` and `report`, and keeps all its
    per-arm state in `Records` or a `Table`. The protocol's `observe` is then

        state = absorb(state, pull, reward)     # O(log n), at every pull
        while pending.is_needed(state):         # such as an arm to accept
            state = pending.do(state)           # O(log n)
        while refresh.is_needed(state):         # rarely, such as when the pulls have doubled
            state = refresh.do(state)           # O(n)

    where `pending` and `refresh` are two of its `capabilities`. The parts are separate because an
    accelerator waits for the host at every loop of unknown length. It instead does one pending step
    beside each pull, and refreshes between blocks of pulls.
    """

    goal: ClassVar[Goal]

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
        """The answer so far, such as a `Recommendation` or `Discoveries`."""

    @property
    def capabilities(self) -> Capabilities:
        """What more it can do: by default, nothing."""
        return Capabilities()

    def observe(self, context: Context, state: Any, pull: Pull, reward: Array) -> Any:
        state = self.absorb(context, state, pull, reward)
        return self.drain(dataclasses.replace(context, pulls=context.pulls + 1), state)

    def drain(self, context: Context, state: Any) -> Any:
        """Do all the work that absorbed rewards have left."""
        for work in self.capabilities.deferred_work:
            if work.is_needed(context, state) is not False:
                needed: Callable[..., Any] = functools.partial(work.is_needed, context)
                state = layout_of(context).repeat(
                    needed, functools.partial(work.do, context), state
                )
        return state

    def horizon(self, n: int, pulls: int, params: Mapping[str, float]) -> int:
        """See `Sizing`. A state that does not grow with the pulls has room for ever."""
        sizing = self.capabilities.sizing
        return sizing.horizon(n, pulls, params) if sizing else FOREVER

    def slots(self, n: int, horizon: int) -> int:
        """See `Sizing`."""
        sizing = self.capabilities.sizing
        return sizing.slots(n, horizon) if sizing else n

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
        the factory's keywords, from which a stored experiment builds the algorithm again. Those of
        them that are `OBJECTIVE_SETTINGS` are declared to state its objective.
        """
        return Algorithm(
            name=name,
            goal=self.goal.name,
            params=params,
            options=options,
            guarantee=traits.claim.text,
            item_guarantee=traits.item_claim.text if traits.item_claim else None,
            needs_range=needs_range,
            _traits=traits,
            _objective_settings=tuple(x for x in OBJECTIVE_SETTINGS if x in {**params, **options}),
            **self._functions(),
        )

    def in_place_of(self, algorithm: Algorithm) -> Algorithm:
        """`algorithm`, with its name, settings and claims, but running these steps."""
        return dataclasses.replace(algorithm, **self._functions())

    def _functions(self) -> dict[str, Any]:
        functions, plates = {x: getattr(self, x) for x in _PROTOCOL}, self.capabilities.plates
        return {**functions, "withhold": plates and plates.withhold, "_steps": self}


def steps_of(algorithm: Algorithm) -> Steps | None:
    """The `Steps` behind an algorithm, unless a user wrote or replaced any of its functions."""
    steps = algorithm._steps
    if not isinstance(steps, Steps):
        return None
    own = steps._functions()
    is_intact = all(getattr(algorithm, name) == own[name] for name in _PROTOCOL)
    return steps if is_intact and algorithm.withhold in (None, own["withhold"]) else None


def index_of(algorithm: Algorithm) -> Index | None:
    """The user's index by which an algorithm samples, if there is one."""
    steps = steps_of(algorithm)
    index = steps.capabilities.index if steps else None
    return index.function if index else None


def holds_users_code(algorithm: Algorithm) -> bool:
    return steps_of(algorithm) is None or index_of(algorithm) is not None
