"""The form of the package's own algorithms: the protocol, with `observe` in three parts."""

from __future__ import annotations

import abc
import dataclasses
import functools
from typing import Any

from jax import Array

from jaxbandit._core.layouts import layout_of
from jaxbandit.protocol import Algorithm, Context, Pull

FOREVER = 2**31 - 1
SMALL = 2**14
"""So few arms are all given room, however short the run."""


def rounded(pulls: int) -> int:
    """The next power of four."""
    return min(4 ** (((pulls - 1).bit_length() + 1) // 2), FOREVER)


class Steps(abc.ABC):
    """An algorithm whose per-arm state is all in records. Subclasses are frozen dataclasses.

    `absorb` takes a reward. It may leave work that is owed before the next pull, which `settle`
    does a unit at a time; and it may leave the state stale, for `refresh` to mend in a pass over
    the arms. So only `refresh` has a loop, and an accelerator can run it between blocks of pulls.
    For those last four functions `context.pulls` counts the reward that was absorbed.

    Three more functions are optional. `withhold` is as in `Algorithm`, and lets a plate hold
    distinct arms. `demand(context, state, size, rounds)` gives a `plates.Demand`, for plates with
    repeats. `tagged(state)` gives the arm of each tag, where a tag stands for one arm throughout.
    """

    @abc.abstractmethod
    def init(self, context: Context, key: Array) -> Any: ...

    @abc.abstractmethod
    def select(self, context: Context, state: Any) -> Pull: ...

    @abc.abstractmethod
    def absorb(self, context: Context, state: Any, pull: Pull, reward: Array) -> Any: ...

    @abc.abstractmethod
    def report(self, context: Context, state: Any) -> Any: ...

    def owes(self, context: Context, state: Any) -> Any:
        return False

    def settle(self, context: Context, state: Any) -> Any:
        return state

    def stale(self, context: Context, state: Any) -> Any:
        return False

    def refresh(self, context: Context, state: Any) -> Any:
        return state

    def horizon(self, n: int, pulls: int) -> int:
        """The horizon to build for: one of few, so that runs of other lengths share a program."""
        return FOREVER

    def observe(self, context: Context, state: Any, pull: Pull, reward: Array) -> Any:
        state = self.absorb(context, state, pull, reward)
        return self.caught_up(dataclasses.replace(context, pulls=context.pulls + 1), state)

    def caught_up(self, context: Context, state: Any) -> Any:
        """Do all the work that absorbed rewards have left."""
        for needed, work in ((self.owes, self.settle), (self.stale, self.refresh)):
            if needed(context, state) is not False:
                needed, work = functools.partial(needed, context), functools.partial(work, context)
                state = layout_of(context).repeat(needed, work, state)
        return state

    def algorithm(self, name: str, **description: Any) -> Algorithm:
        """These steps under a `name` such as "good_arm.ucb", with the rest of an `Algorithm`."""
        return Algorithm(
            name=name,
            goal=name.partition(".")[0],
            init=self.init,
            select=self.select,
            observe=self.observe,
            report=self.report,
            withhold=getattr(self, "withhold", None),
            **description,
        )


def steps_of(algorithm: Algorithm) -> Steps | None:
    """The `Steps` behind an algorithm, unless any of its functions is a user's."""
    steps = getattr(algorithm.init, "__self__", None)
    names = "init", "select", "observe", "report"
    whole = all(getattr(algorithm, name) == getattr(steps, name, None) for name in names)
    return steps if isinstance(steps, Steps) and whole else None
