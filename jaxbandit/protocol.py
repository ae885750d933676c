"""The algorithm protocol: a record of pure functions over the state of one trial.

The simulator vmaps these functions over trials and loops them over pulls; a live experiment calls
the same ones. Every reward, mean and threshold that they see is in the *working frame*: shifted
so that float32 resolves small gaps, and negated when low means are sought.
`Context.in_user_units` undoes both.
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
from jaxbandit._claims import Claim, Promise
from jaxbandit._goals import GOALS, Goal
from jaxbandit._jax import least_in_batch
from jaxbandit._objective import PROTOCOL_SETTINGS, Objective
from jaxbandit._traits import Traits

__all__ = [
    "NO_ARM",
    "Algorithm",
    "Context",
    "Discoveries",
    "Pull",
    "Recommendation",
    "Selection",
    "repeat_while",
]

NO_ARM = -1
"""Stands in place of an arm when there is nothing to pull."""
State = TypeVar("State")
_STATIC = {"static": True}  # marks a field as known while tracing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Context:
    """What an algorithm may know. It never holds the arms' means.

    The first seven fields are plain Python values, which may size arrays.
    The others are JAX arrays.

    Attributes:
        n: The number of arms.
        horizon: The most pulls that there will be. It is for sizing arrays, not for steering by.
        fan_out: The width of an `ArmTable`'s tournament trees.
        bounded: Whether `low` and `high` are finite.
        layout: How an `ArmTable` is stored on this device.
        items: How many items each arm has, in a replay; 0 if rewards never run out.
        shared_items: Whether all arms meet the items in one order.
        params: `Algorithm.params`, as float32 scalars. "threshold" is in the working frame.
        sigma: [] or [n] the sub-Gaussian scale of the rewards. `sigma_of` takes either form.
        low: [] the least possible reward, or -inf.
        high: [] the greatest possible reward, or inf.
        pulls: [] int32, how many rewards were observed before the current one.
        coin: [] a uniform number on [0, 1), fresh for each pull.
        item: [] int32, in `observe` of a replay: the item's place in the arm's order, or `items`
            if the arm has had them all.
        sign: [] -1 if rewards are negated because low means are sought, and otherwise 1.
        center: [] what was taken off every reward, before `sign`. See `in_user_units`.
    """

    n: int = dataclasses.field(metadata=_STATIC)
    horizon: int = dataclasses.field(metadata=_STATIC)
    fan_out: int = dataclasses.field(metadata=_STATIC)
    bounded: bool = dataclasses.field(metadata=_STATIC)
    layout: str = dataclasses.field(default="in_step", metadata=_STATIC)
    items: int = dataclasses.field(default=0, metadata=_STATIC)
    shared_items: bool = dataclasses.field(default=False, metadata=_STATIC)
    params: dict[str, Array]
    sigma: Array
    low: Array
    high: Array
    pulls: Array
    coin: Array
    item: Array | None = None
    sign: Array | float = 1.0
    center: Array | float = 0.0

    def sigma_of(self, arm: Array) -> Array:
        """The sub-Gaussian scale of one arm."""
        return self.sigma if self.sigma.ndim == 0 else self.sigma[arm]

    def in_user_units(self, value: Array) -> Array:
        """A reward, a mean or a bound of the working frame, as the user would have it."""
        return self.sign * value + self.center


class Pull(NamedTuple):
    """A request for one reward. It is handed back to `observe` with that reward.

    Attributes:
        arm: [] int32, from 0; or `NO_ARM` when there is nothing to pull.
        tag: [] int32, the algorithm's own note, such as where it keeps the arm. It may be 0.
    """

    arm: Array
    tag: Array


class Recommendation(NamedTuple):
    """The report of a good-arm algorithm. Its values are in the working frame.

    Attributes:
        arm: [] int32, the arm that it would choose now.
        mean: [] that arm's estimated mean.
        lower_bound: [] on that mean; -inf if the algorithm gives none.
        stopped: [] bool, whether the algorithm has finished. From then on, the report must not
            change: the trial may still be given pulls while others in its batch go on.
    """

    arm: Array
    mean: Array
    lower_bound: Array
    stopped: Array


class Discoveries(NamedTuple):
    """The report of a discovery algorithm.

    Attributes:
        accepted_at: [n] int32, the pull (from 1) at which each arm was accepted, or 0. A discovery
            is final: the simulator keeps the first time that an arm is given, and warns if a later
            report takes it back.
        stopped: [] bool, whether the algorithm has finished. From then on, the report must not
            change: the trial may still be given pulls while others in its batch go on.
        log_evalue: [n] each arm's log e-value, for an algorithm that keeps them; or None.
    """

    accepted_at: Array
    stopped: Array
    log_evalue: Array | None = None


class Selection(NamedTuple):
    """The report of an algorithm for the best k.

    Attributes:
        arms: [k] int32, the distinct arms that it would choose now, in any order.
        stopped: [] bool, whether the algorithm has finished. From then on, the report must not
            change: the trial may still be given pulls while others in its batch go on.
    """

    arms: Array
    stopped: Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Algorithm:
    """An algorithm with its settings.

    Attributes:
        name: Such as "good_arm.ucb".
        goal: "good_arm" (`report` gives a `Recommendation`), "discovery" (`Discoveries`) or
            "top_k" (a `Selection`, whose size is the option "k").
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
            keywords of the factory, and its functions may depend on nothing but `options`. Of
            your own settings the package reads only "threshold", "delta", "control", "minimize"
            and "below", and takes them to mean what they do in its own algorithms.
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
    _traits: Traits | None = None  # declared by the package's own algorithms: see `traits_of`
    _steps: object = None  # and the `Steps` behind their functions
    _objective_settings: tuple[str, ...] = PROTOCOL_SETTINGS  # which of the settings state it

    def __post_init__(self) -> None:
        goal = GOALS[_checks.choice("goal", self.goal, GOALS)]
        if goal.required and goal.required not in getattr(self, goal.required_in):
            raise ValueError(
                f"{goal.required_in} of a {self.goal} algorithm must hold a {goal.required!r}"
            )

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that build this algorithm again."""
        return {**self.params, **self.options}

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v!r}' for k, v in self.settings.items())})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code><p>{html.escape(self.guarantee)}</p>"


def goal_of(algorithm: Algorithm) -> Goal:
    return GOALS[algorithm.goal]


def objective_settings_of(algorithm: Algorithm) -> tuple[str, ...]:
    """The settings by which an algorithm has declared its objective."""
    declared, required = algorithm._objective_settings, goal_of(algorithm).required
    return declared if required is None or required in declared else (*declared, required)


def objective_of(algorithm: Algorithm) -> Objective:
    return Objective.of(algorithm.settings, objective_settings_of(algorithm))


def traits_of(algorithm: Algorithm) -> Traits:
    """What an algorithm declared. A guarantee that a user wrote is passed on, and not analysed."""

    def claim_for(guarantee: str, declared: Claim | None) -> Claim:
        if declared is not None and declared.text == guarantee:
            return declared
        return Claim(Promise.OTHER, None, guarantee)

    traits = algorithm._traits or Traits(claim=Claim.nothing(""))
    on_items = algorithm.item_guarantee
    return dataclasses.replace(
        traits,
        claim=claim_for(algorithm.guarantee, traits.claim),
        item_claim=claim_for(on_items, traits.item_claim) if on_items else None,
    )


def repeat_while(
    needed: Callable[[State], Array], work: Callable[[State], State], state: State
) -> State:
    """Do rare work inside a step, for as long as any trial of the batch needs it.

    Under vmap, `lax.cond` runs both branches and `lax.while_loop` copies the state. This does
    neither, but `work` must leave a trial that does not need it unchanged.
    """
    return lax.while_loop(
        lambda state: least_in_batch(-needed(state).astype(jnp.int32)) < 0,
        lambda state: work(lax.optimization_barrier(state)),  # or XLA hoists it into every step
        state,
    )
