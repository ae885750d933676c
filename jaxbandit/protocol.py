"""The algorithm protocol: a record of pure functions over the state of one trial.

The simulator vmaps these functions over trials and loops them over pulls; a live experiment calls
the same ones. Every reward, mean and threshold that they see is in the *working frame*: shifted
so that float32 resolves small gaps, and negated when low means are sought.
"""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit import _checks

__all__ = [
    "NO_ARM",
    "Algorithm",
    "Context",
    "Discoveries",
    "Pull",
    "Recommendation",
    "repeat_while",
]

NO_ARM = -1
TRIAL_AXIS = "trials"
FREE_OF_SIGMA = ("symmetric", "reference")  # e-values
State = TypeVar("State")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Context:
    """What an algorithm may know. It never holds the arms' means."""

    n: int = dataclasses.field(metadata={"static": True})
    horizon: int = dataclasses.field(metadata={"static": True})  # to size arrays, not to steer by
    fan_out: int = dataclasses.field(metadata={"static": True})  # of tournament trees
    bounded: bool = dataclasses.field(metadata={"static": True})  # whether low and high are finite
    layout: str = dataclasses.field(
        default="in_step", metadata={"static": True}
    )  # of per-arm state
    items: int = dataclasses.field(default=0, metadata={"static": True})  # 0 if they never run out
    shared_items: bool = dataclasses.field(default=False, metadata={"static": True})  # one order
    params: dict[str, Array]  # [] float32 each: `Algorithm.params`, traced
    sigma: Array  # [] or [n] sub-Gaussian scale
    low: Array  # [] least possible reward, or -inf
    high: Array  # [] greatest possible reward, or inf
    pulls: Array  # [] int32, rewards observed before the current one
    coin: Array  # [] uniform on [0, 1), fresh for each pull
    item: Array | None = None  # [] int32, in `observe`: its place in the arm's order, or `items`

    def sigma_of(self, arm: Array) -> Array:
        return self.sigma if self.sigma.ndim == 0 else self.sigma[arm]


class Pull(NamedTuple):
    """A request for one reward, handed back to `observe` with that reward."""

    arm: Array  # [] int32, or NO_ARM when there is nothing to pull
    tag: Array  # [] int32, the algorithm's own note, such as where it keeps the arm


class Recommendation(NamedTuple):
    """The report of a good-arm algorithm."""

    arm: Array  # [] int32
    mean: Array  # [] its estimated mean
    lower_bound: Array  # [] on its mean; -inf if the algorithm gives none
    stopped: Array  # [] bool


class Discoveries(NamedTuple):
    """The report of a discovery algorithm."""

    accepted_at: Array  # [n] int32, the pull (from 1) at which each arm was accepted, or 0
    stopped: Array  # [] bool
    log_evalue: Array | None = None  # [n], for algorithms that keep e-values


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Algorithm:
    """An algorithm with its settings.

    Attributes:
        name: Such as "good_arm.ucb".
        goal: "good_arm" (`report` gives a `Recommendation`) or "discovery" (`Discoveries`).
        init: (context, key) -> state, a pytree of arrays with fixed shapes and types.
        select: (context, state) -> Pull.
        observe: (context, state, pull, reward) -> state. It is still called after a stop, with
            whatever `select` returned, and must then leave the report as it is.
        report: (context, state) -> the report. Parts that a step does not read cost nothing.
        withhold: (context, state, pull) -> a scratch state in which `select` moves on and never
            offers that arm. Live experiments need it to fill a plate.
        params: Numeric settings, read from `context.params`. They are traced, so that a sweep over
            them compiles once. Discovery algorithms have a "threshold".
        options: All other settings, as JSON values. An algorithm whose option "below" or
            "minimize" is true is given negated rewards. `params` and `options` together are the
            keywords of the factory, and its functions may depend on nothing but `options`.
        guarantee: What is proven for these settings, in a sentence.
        item_guarantee: What is proven where items are drawn without replacement, if anything.
        needs_range: Whether the rewards must lie in a known range.
    """

    name: str
    goal: str
    init: Callable[[Context, Array], Any]
    select: Callable[[Context, Any], Pull]
    observe: Callable[[Context, Any, Pull, Array], Any]
    report: Callable[[Context, Any], Any]
    withhold: Callable[[Context, Any, Pull], Any] | None = None
    params: Mapping[str, float] = dataclasses.field(default_factory=dict)
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    guarantee: str = "Nothing is proven for this algorithm."
    item_guarantee: str | None = None
    needs_range: bool = False

    def __post_init__(self) -> None:
        _checks.choice("goal", self.goal, ("good_arm", "discovery"))
        if self.goal == "discovery" and "threshold" not in self.params:
            raise ValueError("params of a discovery algorithm must hold a 'threshold'")

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that build this algorithm again."""
        return {**self.params, **self.options}

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v!r}' for k, v in self.settings.items())})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code><p>{html.escape(self.guarantee)}</p>"


def guarantee_on_items(algorithm: Algorithm) -> str:
    """What may be claimed where items run out, so that an arm's rewards are not independent."""
    return algorithm.item_guarantee or (
        "Nothing is proven where items are drawn without replacement, as here. For independent "
        f"rewards: {algorithm.guarantee}"
    )


def needs_stated_noise(algorithm: Algorithm) -> bool:
    """Whether it claims something that needs σ or a range, and has no way to do without them."""
    if algorithm.goal == "discovery":
        return algorithm.options.get("evalue") not in ("auto", *FREE_OF_SIGMA)
    return algorithm.needs_range or algorithm.settings.get("epsilon") is not None


def repeat_while(
    needed: Callable[[State], Array], work: Callable[[State], State], state: State
) -> State:
    """Do rare work inside a step, for as long as any trial of the batch needs it.

    Under vmap, `lax.cond` runs both branches and `lax.while_loop` copies the state. This does
    neither, but `work` must leave a trial that does not need it unchanged.
    """
    return lax.while_loop(
        lambda state: lax.pmax(needed(state).astype(jnp.int32), TRIAL_AXIS) > 0,
        lambda state: work(lax.optimization_barrier(state)),  # or XLA hoists it into every step
        state,
    )
