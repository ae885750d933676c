"""The step that `simulate` loops, as pure functions for a loop of the user's own."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit import _checks
from jaxbandit._catalog import factory_of
from jaxbandit._core import threefry
from jaxbandit._core.randomness import BLOCK
from jaxbandit._core.records import STATIC
from jaxbandit._core.steps import FOREVER
from jaxbandit._jax import as_traced, is_traced, outside_any_trace
from jaxbandit.arms import Arms
from jaxbandit.engine import _devices, _job
from jaxbandit.engine._recorders import (
    ArmMeans,
    Fault,
    Faults,
    FaultsAndRewards,
    bracket_of,
    opened_and_pruned,
    pytree,
)
from jaxbandit.engine._step import ArmRequest, Lane, Step, Trial
from jaxbandit.engine.user_code import trace_refusing_host_randomness
from jaxbandit.protocol import NO_ARM, Algorithm, Pull, goal_of, traits_of

__all__ = ["BracketView", "Choice", "Pulled", "Stepper", "View", "stepper"]

PACE_ROOM = 16
"""Arrays have room for a traced pace of this many times the algorithm's own, or the paper's."""
_PRIOR_STREAM = 3  # of a trial's key; `randomness.Streams` takes the first three


class Pulled(NamedTuple):
    """What one step did.

    Attributes:
        arm: [] int32; -1 if the algorithm had nothing left to pull.
        reward: [] float32, in your units. It means nothing where `arm` is -1.
        bracket: [] int32, from 0, which asked for the pull; -1 if none did.
    """

    arm: Array
    reward: Array
    bracket: Array


class Choice(NamedTuple):
    """The pull that the algorithm asks for. Hand it back to `observe`, with its reward.

    Attributes:
        arm: [] int32; -1 if the algorithm has nothing left to pull.
        bracket: [] int32, from 0, which asks for it; -1 if none does.
        tag: [] int32, the algorithm's own note of where it keeps the arm.
    """

    arm: Array
    bracket: Array
    tag: Array


class BracketView(NamedTuple):
    """The R brackets that the state has room for. An algorithm without any has one, of all arms.

    Attributes:
        open: [R] bool, whether each has opened. It stays true once the bracket is pruned.
        pruned: [R] bool, whether it gets no more turns.
        holds: [R, n] bool, whether it holds each arm, or will when it opens.
    """

    open: Array
    pruned: Array
    holds: Array


class View(NamedTuple):
    """A trial as plain arrays, in your units and your order of arms.

    Attributes:
        pulls: [] int32, how many were made. Steps after a stop make none.
        stopped: [] bool, whether the algorithm has finished by its own rule.
        recommended: [] int32, the arm that it would choose now; -1 if it chooses no single arm.
        count: [n] int32, each arm's pulls, over all brackets.
        mean: [n] float32, of those pulls' rewards; 0 before the first.
        accepted: [n] bool, the discoveries so far; all false if it seeks none.
        selected: [n] bool, the k arms that it would choose now; all false if the goal is another.
        brackets: Their masks.
        failed: [] bool, whether the trial is not to be trusted: your function gave NaN or an arm
            that does not exist, a reward or a traced number was out of range, `observe` got a
            stale request, or the trial has outrun the room that `pulls` made. Outside `jit` and
            `vmap`, `view` raises instead.
    """

    pulls: Array
    stopped: Array
    recommended: Array
    count: Array  # type: ignore[assignment]
    mean: Array
    accepted: Array
    selected: Array
    brackets: BracketView
    failed: Array


@pytree
class StepperState:
    """One trial. Its form is private, and may change: read it through `Stepper.view`."""

    trial: Trial
    keys: Array  # [3, 2] uint32, as in `Lane`
    params: dict[str, Array]  # in the working frame
    drawn: Array | None  # [n] the trial's own means, as in `Lane`
    is_sound: Array  # [] bool, whether the numbers that `init` was given are usable
    is_in_turn: Array  # [] bool, whether every request that `observe` was given was the current one
    noise: Array  # of the next pull. It is drawn a step ahead, or XLA would draw it at each use.
    coin: Array  # [] likewise
    horizon: int = dataclasses.field(metadata=STATIC)


def stepper(algorithm: Algorithm, arms: Arms, *, pulls: float, pairing: str = "pull") -> Stepper:
    """The step that `simulate` loops, as pure functions over the state of one trial.

    They work under `jit`, `vmap` and `scan`. With `key = jax.random.fold_in(jax.random.key(seed),
    i)`, they make the pulls of trial i of `simulate(..., seed=seed)`, near-ties aside.

    Args:
        algorithm: Any, your own included.
        arms: What `step` samples. If the rewards come from elsewhere, through `observe`, it still
            states their number, their noise scale, their range and roughly where they lie.
        pulls: The most steps that a trial will take. It sizes the arrays.
        pairing: As in `simulate`.

    >>> import jax, jaxbandit as jb
    >>> sim = jb.stepper(jb.good_arm.ucb(), jb.bernoulli([0.1, 0.9]), pulls=50)
    >>> start = sim.init(jax.random.key(0))
    >>> state, made = jax.lax.scan(lambda state, _: sim.step(state), start, length=50)
    >>> made.arm.shape, int(sim.view(state).recommended)
    ((50,), 1)
    """
    with outside_any_trace():  # The job is made of concrete numbers, even inside a user's `jit`.
        return Stepper(_job.build([(algorithm, arms)], pulls=pulls, pairing=pairing))


def _compiled(method: Callable[..., Any]) -> Any:
    """A method that is jitted once for each stepper, so that stepping by hand is quick too."""

    @functools.wraps(method)
    def call(self: Stepper, state: Any, *arguments: Any) -> Any:
        if not isinstance(state, StepperState):
            raise ValueError(
                f"state must be one that init, step or observe gave, got {type(state).__name__}. "
                "Note that step gives a pair: state, pull = sim.step(state)"
            )
        if np.ndim(state.is_sound):
            raise ValueError("state must be of one trial: for a batch of them, use jax.vmap")
        if method not in self._jitted:
            self._jitted[method] = jax.jit(functools.partial(method, self))
        with as_traced():
            return self._jitted[method](state, *arguments)

    return call


class Stepper:
    """What `jb.stepper` gives. Each method is pure, and is for one trial: use `vmap` for many."""

    def __init__(self, job: _job.Job) -> None:
        (self._cell,), (self._group,), self._pulls = job.cells, job.groups, job.pulls
        self._jitted: dict[Any, Any] = {}
        self._program = self._group.program(_devices.portable_style(self._group))
        if self._group.slots is None:  # a user's own algorithm, which nothing has traced yet
            algorithm, key = self._cell.algorithm, jnp.zeros(2, jnp.uint32)
            advice = "Draw from the key that `init` is given, or use `context.coin`."

            def trace() -> None:
                self._jitted.clear()
                jax.eval_shape(lambda: self.step(self.init(key)))

            trace_refusing_host_randomness(trace, [algorithm], algorithm.name, advice)

    def __repr__(self) -> str:
        return f"<Stepper: {self._cell.algorithm.name} on {self._cell.arms!r}>"

    def init(
        self,
        key: Array,
        *,
        params: Mapping[str, ArrayLike] | None = None,
        means: ArrayLike | None = None,
    ) -> Any:
        """A trial before its first pull: a pytree of arrays whose shapes never change.

        Args:
            key: One JAX key. It decides the brackets, the rewards and the algorithm's coins.
            params: Numbers in place of some of `algorithm.params`, or a "pace" for brackets. They
                may be traced, but are then not checked: keep them to values that the algorithm's
                factory accepts.
            means: [n] in place of those of Bernoulli or Gaussian arms. They may be traced. Under
                a prior they default to `arms.prior(jax.random.fold_in(key, 3))`.
        """
        if isinstance(key, int):
            raise ValueError(f"key must be a JAX key, such as jax.random.key({key})")
        words = jax.random.key_data(key)
        if words.ndim != 1:
            raise ValueError(f"key must be one key, got {words.shape[:-1]}: use jax.vmap for many")
        if means is None and (prior := self._cell.prior) is not None:
            own = threefry.fold_in((words[0], words[1]), _PRIOR_STREAM)
            means = prior.traced(threefry.to_jax(own))
        given = self._checked_params(params or {})
        horizon = self._horizon(given)
        given = {name: self._inward(x) if name == "threshold" else x for name, x in given.items()}
        if horizon not in self._jitted:
            self._jitted[horizon] = jax.jit(functools.partial(self._initial, horizon))
        with as_traced():
            return self._jitted[horizon](words, given, self._first_column(means))

    @_compiled
    def step(self, state: Any) -> tuple[Any, Pulled]:
        """Make one pull: `select`, draw a reward from the arms, and `observe` it."""
        step, lane, trial = self._parts(state)
        request = step.select(trial.state, lane, state.coin)
        reward = step.reward(trial.state, lane, self._group.shared, request, state.noise)
        bracket = bracket_of(step.steps, trial.state.algorithm, request.pull)
        made = Pulled(jnp.int32(request.pull.arm), self._outward(reward), bracket)
        return self._observed(state, request, reward), made

    @_compiled
    def select(self, state: Any) -> Choice:
        """The pull that the algorithm asks for next. Until `observe`, it stays the same."""
        step, lane, trial = self._parts(state)
        pull = step.select(trial.state, lane, state.coin).pull
        bracket = bracket_of(step.steps, trial.state.algorithm, pull)
        return Choice(jnp.int32(pull.arm), bracket, jnp.int32(pull.tag))

    def observe(self, state: Any, request: Choice, reward: ArrayLike) -> Any:
        """The state after the pull that `select` asked for has paid `reward`, in your units."""
        if not isinstance(request, Choice):
            raise ValueError(f"request must be the whole of what select gave, got {request!r}")
        if reward is None or np.ndim(reward):
            raise ValueError(f"reward must be one number, got {reward!r}")
        return self._observe(state, Pull(request.arm, request.tag), self._inward(reward))

    def view(self, state: Any) -> View:
        """The trial as plain arrays and masks. It costs O(n), or nothing for parts left unused."""
        view: View = self._view(state)
        if not is_traced(view.failed) and view.failed:
            raise ValueError(self._failure(state))
        return view

    def _initial(
        self, horizon: int, words: Array, given: dict[str, Array], drawn: Array | None
    ) -> StepperState:
        keys = jnp.stack(threefry.split((words[0], words[1]), np.arange(3), 3), axis=1)
        own = {name: x[0] for name, x in self._group.each_cell.known["params"].items()}
        params = {name: jnp.asarray(x, jnp.float32) for name, x in (own | given).items()}
        is_sound = jnp.array([~jnp.isnan(x) for x in params.values()], bool).all()
        for name, (low, high) in self._ranges.items():
            is_sound &= (low < params[name]) & (params[name] < high) if name in given else True
        if drawn is not None:
            is_chance = (drawn >= 0) & (drawn <= 1)
            is_sound &= (
                is_chance if self._cell.arms.kind == "bernoulli" else jnp.isfinite(drawn)
            ).all()
        blank: Any = None
        state = StepperState(
            blank, keys, params, drawn, is_sound, jnp.bool_(True), blank, blank, horizon
        )
        step, lane, _ = self._parts(state)
        return self._before_a_pull(state, step.initial(lane, self._group.shared))

    @_compiled
    def _observe(self, state: StepperState, pull: Pull, reward: Array) -> StepperState:
        step, lane, trial = self._parts(state)
        request = step.select(trial.state, lane, state.coin)
        is_current = (request.pull.arm == pull.arm) & (request.pull.tag == pull.tag)
        state = dataclasses.replace(state, is_in_turn=state.is_in_turn & is_current)
        return self._observed(state, request, reward.astype(jnp.float32))

    def _observed(self, state: StepperState, request: ArmRequest, reward: Array) -> StepperState:
        step, lane, trial = self._parts(state)
        trial = step.observe(step.steps.observe, trial, lane, request, reward, state.coin)
        return self._before_a_pull(state, step.record(trial, lane, state.coin))

    @_compiled
    def _view(self, state: StepperState) -> View:
        step, lane, trial = self._parts(state)
        outcome, n = step.outcome(trial, lane), step.n
        tallies, goal = outcome.kept["tallies"], goal_of(step.algorithm)
        chosen = jnp.asarray(getattr(outcome.report, goal.choice or "", NO_ARM), jnp.int32)
        accepted_at = outcome.report.accepted_at if goal.tests_arms else jnp.zeros(n, jnp.int32)
        none = jnp.zeros(n, bool)
        is_well_used = state.is_sound & state.is_in_turn
        return View(
            pulls=tallies.count.sum(dtype=jnp.int32),
            stopped=outcome.stopped_at > 0,
            recommended=jnp.int32(NO_ARM) if chosen.ndim else chosen,
            count=tallies.count,
            mean=jnp.where(tallies.pulled, self._outward(tallies.mean), 0),
            accepted=accepted_at > 0,
            selected=none.at[chosen].set(True) if chosen.ndim else none,
            brackets=self._brackets(state),
            failed=(self._faults(state).fault >= 0) | ~is_well_used | self._has_outrun(state),
        )

    def _brackets(self, state: StepperState) -> BracketView:
        step, lane, trial = self._parts(state)
        access, own = step.steps.capabilities.brackets, trial.state.algorithm
        holds = jnp.ones((1, step.n), bool)
        if access is not None:
            members = access.members(step.context(lane, trial.state.pulls), own)
            places = (jnp.where(arms == NO_ARM, step.n, arms) for arms in members)
            holds = jnp.stack(
                [jnp.zeros(step.n, bool).at[x].set(True, mode="drop") for x in places]
            )
        opened, pruned = opened_and_pruned(step.steps, own)
        numbers = jnp.arange(len(holds), dtype=jnp.int32)
        return BracketView(numbers < opened, (pruned >> numbers) & 1 == 1, holds)

    def _parts(self, state: StepperState) -> tuple[Step, Lane, Trial]:
        """The engine's step, with the lane and the trial that it takes."""
        step = dataclasses.replace(
            self._program, horizon=state.horizon, recorders=(ArmMeans, FaultsAndRewards)
        )
        known = jax.tree.map(lambda x: jnp.asarray(x[0]), self._group.each_cell.known)
        lane = Lane(state.keys, np.int32(0), True, {**known, "params": state.params}, state.drawn)
        return step, lane, state.trial

    def _before_a_pull(self, state: StepperState, trial: Trial) -> StepperState:
        """The state with this trial, and with the random numbers of its next pull."""
        (step, lane, _), pulls = self._parts(state), trial.state.pulls
        noise, coin = step.drawn(step.block_keys(lane, pulls // BLOCK), pulls & (BLOCK - 1))
        return dataclasses.replace(state, trial=trial, noise=noise, coin=coin)

    def _inward(self, value: Any) -> Any:
        """Into the working frame, before any rounding to float32 if the value is on the host."""
        host = None if is_traced(value) else np.asarray(value, np.float64)
        return self._cell.frame.inward(value * 1.0 if host is None else host)

    def _outward(self, value: Array) -> Array:
        return self._cell.frame.sign * value + self._cell.frame.center

    def _checked_params(self, params: Mapping[str, Any]) -> dict[str, Any]:
        algorithm = self._cell.algorithm
        names = [*algorithm.params]
        if self._has_pace and "pace" not in names:
            names.append("pace")
        for name, value in params.items():
            if name not in names:
                raise ValueError(
                    f"params may hold {', '.join(map(repr, names)) or 'nothing'} for "
                    f"{algorithm.name}, got {name!r}. Give other settings to its factory"
                )
            if np.ndim(value):
                raise ValueError(
                    f"params[{name!r}] must be one number, got the shape {np.shape(value)}: use "
                    "jax.vmap for many"
                )
        known = {name: _checks.number(name, x) for name, x in params.items() if not is_traced(x)}
        if known and (factory := factory_of(algorithm.name)):
            factory(**{**algorithm.settings, **known})  # which refuses what it cannot run
        for name, (low, high) in self._ranges.items():
            if name in known and not low < known[name] < high:
                raise ValueError(f"{name} must be in ({low:g}, {high:g}), got {known[name]:g}")
        return {**params, **known}

    @property
    def _has_pace(self) -> bool:
        """Whether a parameter "pace" is that of brackets, and not a number of the user's own."""
        traits = traits_of(self._cell.algorithm)
        return traits.has_brackets and "pace" not in traits.users_params

    @property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        """The open intervals outside which some parameters mean nothing, whatever the algorithm."""
        return {"delta": (0, 1)} | ({"pace": (0, math.inf)} if self._has_pace else {})

    def _horizon(self, given: Mapping[str, Any]) -> int:
        """That of the job, unless another pace needs more room for brackets."""
        if "pace" not in given or not self._has_pace:
            return self._program.horizon
        pace = given["pace"]
        if is_traced(pace):
            pace = PACE_ROOM * max(self._cell.algorithm.params.get("pace", 1), 1)
            pace = min(pace, FOREVER // self._pulls)
        return self._program.steps.horizon(self._program.n, self._pulls, {"pace": pace})

    def _first_column(self, means: Any) -> Any:
        """`means` as the sampler reads them."""
        arms = self._cell.arms
        if means is None:
            return None
        if arms.kind not in ("bernoulli", "gaussian"):
            raise ValueError(f"means is for Bernoulli or Gaussian arms, but these are {arms.kind}")
        if any(map(is_traced, jax.tree.leaves(means))):
            means = jnp.asarray(means)
        else:
            means = _checks.array("means", means, np.ndim(means))
            if arms.kind == "bernoulli":
                _checks.every("means", means, (means >= 0) & (means <= 1), "in [0, 1]")
        if means.shape != (arms.n,):
            raise ValueError(f"means must have the shape ({arms.n},), got {means.shape}")
        return (self._inward(means) if arms.kind == "gaussian" else means).astype(np.float32)

    def _has_outrun(self, state: StepperState) -> Array:
        """Whether the trial has gone past what its arrays were sized for."""
        if state.horizon == FOREVER:
            return jnp.bool_(False)
        has_pace = self._has_pace and "pace" in state.params
        pace = jnp.maximum(state.params["pace"], 1) if has_pace else 1
        return state.trial.state.pulls * pace > math.nextafter(state.horizon, math.inf)

    def _faults(self, state: StepperState) -> Faults:
        faults = state.trial.recording.find(Faults)
        assert faults is not None
        return faults

    def _failure(self, state: StepperState) -> str:
        faults = self._faults(state)
        if not state.is_sound:
            return "init was given params that are out of range, or means that no such arm can have"
        if not state.is_in_turn:
            return "observe was given another request than the one that select gives for that state"
        if faults.fault == Fault.REWARD:
            return (
                f"arm {faults.arm} had a reward that is not finite, or is outside the arms' range"
            )
        if faults.fault >= 0:
            fault = Fault(int(faults.fault))
            return fault.message(int(faults.arm), self._cell.algorithm, self._program.n)
        return (
            f"the trial has outrun its arrays, which were sized for pulls={self._pulls:,}: give "
            "jb.stepper more pulls, or give the highest pace to the algorithm's factory"
        )
