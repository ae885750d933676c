"""One trial of an algorithm, driven from Python with real rewards."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxbandit._core import kernel, plates, randomness, threefry
from jaxbandit._core.arrays import take
from jaxbandit._core.capabilities import HeadStart
from jaxbandit._core.frame import Dimensions, StaticContext, frame_for, static_context
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.packing import PackedTree
from jaxbandit._core.steps import Steps, steps_of
from jaxbandit._jax import as_compiled, cpu_device, on_the_cpu
from jaxbandit._traits import NoiseModel
from jaxbandit.log._packing import CHUNK, PackedCalls
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, objective_of, traits_of

Pulls = Sequence[tuple[int, int]] | np.ndarray  # [pulls] (arm, tag)


@dataclasses.dataclass(frozen=True)
class _TrialFunctions:
    """An algorithm's functions over many pulls at once, for `PackedCalls` to compile.

    Each takes (state, static context, ...) and returns (the next state or None, a result or None).
    `done` is the number of rewards observed so far.
    """

    steps: Steps
    sizes: Dimensions
    legacy: bool  # see `threefry.legacy`

    @property
    def style(self) -> kernel.Style:
        return self.sizes.style

    @property
    def plates(self) -> Any:
        """The algorithm's `Plates`, which only one that has them is asked to use."""
        return self.steps.capabilities.plates

    def start(self, _: None, known: StaticContext, keys: Array, pilot: HeadStart | None) -> Any:
        with threefry.legacy(self.legacy):
            key = threefry.to_jax(randomness.streams(keys).init)
            state = self.steps.init(self._at(known, 0), key)
        if pilot is not None and (with_head_start := self.steps.capabilities.head_start):
            state = with_head_start(self._at(known, 0), state, pilot)
        return state, None

    def observe(
        self,
        state: Any,
        known: StaticContext,
        done: Array,
        coins: Array,
        pulls: Pull,
        rewards: Array,
        items: Array,
        size: Array,
    ) -> Any:
        """Observe the first `size` of the [CHUNK] pulls and rewards."""

        def one(i: Array, state: Any) -> Any:
            coin, arm, tag, reward, item = (take(x, i) for x in (coins, *pulls, rewards, items))
            context = self._at(known, done + i, coin, item)
            return self.steps.observe(context, state, Pull(arm, tag), reward)

        return lax.fori_loop(np.int32(0), size, one, state), None

    def observe_plate(
        self,
        state: Any,
        known: StaticContext,
        done: Array,
        pulls: Pull,
        weighed: Any,
        size: Array,
        last: Array,
    ) -> Any:
        """Absorb arms of a closed plate. None is accepted before the `last` of them is in."""
        context = self._at(known, done)

        def one(i: Array, state: Any) -> Any:
            return self.steps.absorb(
                context, state, *jax.tree.map(lambda x: take(x, i), (pulls, weighed))
            )

        state = lax.fori_loop(np.int32(0), size, one, state)
        catch_up = functools.partial(self.steps.drain, context)
        return layout_of(context).when(last, catch_up, state), None

    def choose(
        self, state: Any, known: StaticContext, done: Array, coins: Array, given: Pull, size: Array
    ) -> Any:
        withhold = self.plates and self.plates.withhold
        rules = plates.PlateRules(self.steps.select, withhold)
        state, *made = plates.distinct(rules, self._at(known, done), state, coins, given, size)
        return state, made

    def observe_and_choose(self, state: Any, known: StaticContext, answers: Any, plate: Any) -> Any:
        """Both in one call, which halves the cost of an experiment that goes a pull at a time."""
        state, _ = self.observe(state, known, *answers)
        return state, self.choose(state, known, *plate)[1]

    def allot(
        self, state: Any, known: StaticContext, done: Array, size: Array, rounds: Array, free: Array
    ) -> Any:
        demand = self.plates.demand(self._at(known, done), state, size, rounds)
        return None, plates.allotted(demand, size, free)

    def report(self, state: Any, known: StaticContext, done: Array) -> Any:
        return None, self.steps.report(self._at(known, done), state)

    def arms_of(self, state: Any, known: StaticContext, tags: Array) -> Any:
        meaning = self.steps.capabilities.tags
        return None, meaning and jax.vmap(functools.partial(meaning.arm_of, state))(tags)

    def _at(self, known: StaticContext, pulls: Any, coin: Any = 0.0, item: Any = 0) -> Context:
        return self.sizes.context(known, pulls, coin, item if self.sizes.items else None)


class LiveTrial:
    """An algorithm's state, with the functions, draws and coins of the simulator's trial 0.

    Attributes:
        done: The rewards that it has observed.
        frame: Of its reports. Where neither a threshold nor a range says what rewards are like, it
            is put around `typical`.
    """

    _state: PackedTree
    _deferred: tuple[Any, ...] = ()  # the last answers, which may share a call with the next choice

    def __init__(
        self,
        algorithm: Algorithm,
        n: int,
        *,
        sigma: ArrayLike | None,
        reward_range: tuple[float, float] | None,
        seed: int,
        max_observations: int,
        typical: float = 0.0,
        items: int = 0,
        shared_items: bool = False,
        legacy: bool = False,
        pilot: HeadStart | None = None,
    ) -> None:
        steps, scale = steps_of(algorithm), np.array(1.0 if sigma is None else sigma, float)
        assert steps is not None
        middle = sum(reward_range) / 2 if reward_range else typical
        threshold = objective_of(algorithm).threshold
        typical = middle if threshold is None else threshold
        self.frame = frame_for(algorithm, typical, float(scale.max()))
        is_referenced = traits_of(algorithm).noise is NoiseModel.REFERENCE
        if sigma is None or is_referenced:  # A margin is a difference, and has no offset.
            self.frame = self.frame._replace(center=0.0 if is_referenced else typical)
        self._margin = self.frame.inward(typical)
        self._known = static_context(algorithm, self.frame, scale, reward_range)
        self._seed, self._pilot, self.done = seed, pilot, 0
        horizon = steps.horizon(n, max_observations, algorithm.params)
        style = kernel.ONE_KERNEL if cpu_device() else kernel.IN_STEP
        is_bounded, shared_items = reward_range is not None, shared_items and items > 0
        sizes = Dimensions(n, horizon, is_bounded, items, shared_items, style)
        self._code = _TrialFunctions(steps, sizes, legacy)
        kernel.or_in_step(self._start, self._code.style)

    def observe(self, pulls: Pulls, rewards: ArrayLike, items: ArrayLike = 0) -> None:
        """Take rewards in order. `items` is each one's place in its arm's order of items."""
        inward = self.frame.inward(np.asarray(rewards, float)).astype(np.float32)
        table = np.empty((4, len(pulls)), np.int32)
        table[:2], table[2], table[3] = _columns(pulls), inward.view(np.int32), items
        for start in range(0, len(pulls), CHUNK):
            arms, tags, bits, places = _padded(part := table[:, start : start + CHUNK])
            moment, size = (np.int32(self.done), self._coins(self.done)), part.shape[1]
            answers = Pull(arms, tags), bits.view(np.float32), places, np.int32(size)
            self._current_state()
            self._deferred, self.done = (*moment, *answers), self.done + size

    def choose(self, pending: Pulls, count: int) -> list[tuple[int, int]]:
        """Up to `count` pulls of distinct arms, none of which is `pending`."""
        state = self._current_state() if len(pending) + count > CHUNK else self._state
        chosen: list[tuple[int, int]] = []
        for start in range(0, len(pending) + count, CHUNK):
            given = Pull(*_padded(_columns(pending[start : start + CHUNK])))
            size = np.int32(min(CHUNK, len(pending) + count - start))
            plate = np.int32(self.done), self._coins(self.done + start), given, size
            if self._deferred:
                after, (made, pulls) = self._call(
                    "observe_and_choose", state, self._deferred, plate
                )
                self._state, self._deferred = after, ()
            else:
                state, (made, pulls) = self._call("choose", state, *plate)
            chosen += zip(pulls.arm[:made].tolist(), pulls.tag[:made].tolist(), strict=True)
            if made < size:
                break
        return chosen[len(pending) :]

    def allot(
        self, pending: Pulls, count: int, rounds: int | None = None
    ) -> list[tuple[int, int, int]]:
        """The (arm, tag, wells) of a plate with repeats. `rounds` are left, with this one."""
        if self._code.plates and self._code.plates.demand:
            free = np.ones(self._code.sizes.n, bool)
            free[[arm for arm, _ in pending]] = False
            plate = np.int32(count), np.float32(rounds or plates.USUAL_ROUNDS), free
            _, (pulls, wells) = self._call(
                "allot", self._current_state(), np.int32(self.done), *plate
            )
            rows = np.column_stack([*pulls, wells])
            return [(arm, tag, wells) for arm, tag, wells in rows[rows[:, 2] > 0].tolist()]
        return shared_evenly(self.choose(pending, count), count)

    def observe_plate(
        self,
        pulls: Pulls,
        totals: ArrayLike,
        counts: ArrayLike,
        control_totals: ArrayLike,
        control_counts: ArrayLike,
    ) -> None:
        """Take a closed plate and its reference. A row is a reward, or successes among a count."""

        self.done += len(pulls)
        if not (len(pulls) and np.size(control_totals)):  # nothing can be compared
            return
        distinct, arm = np.unique(np.reshape(pulls, (-1, 2)), axis=0, return_inverse=True)
        wells = plates.Wells.of(arm.ravel(), totals, counts)
        controls = plates.Wells.of(0, control_totals, control_counts)
        state = self._call.unpacked_state(self._state)
        weighed = self._code.plates.weigh(state, wells, controls, self._margin, self.frame.sign)
        for start in range(0, len(distinct), CHUNK):
            rows = np.minimum(np.arange(start, start + CHUNK), len(distinct) - 1)
            part = (
                Pull(*distinct[rows].T.astype(np.int32)),
                jax.tree.map(operator.itemgetter(rows), weighed),
            )
            size, last = np.int32(rows[-1] + 1 - start), np.bool_(rows[-1] + 1 == len(distinct))
            self._state, _ = self._call(
                "observe_plate", self._state, np.int32(self.done), *part, size, last
            )

    def report(self) -> Any:
        return self._call("report", self._current_state(), np.int32(self.done))[1]

    def could_have_asked(self, pulls: Pulls) -> bool:
        """Whether this trial, before any reward, ties each of these tags to the same arm.

        Where a tag stands for no one arm, only the first pull can be checked.
        """
        pairs = _columns(pulls).T.copy().view(np.int64)  # one number each, which sorts far faster
        distinct = np.unique(pairs).view(np.int32).reshape(-1, 2)
        for start in range(0, len(distinct), CHUNK):
            arms, tags = _padded(distinct[start : start + CHUNK].T)
            expected = self._call("arms_of", self._state, np.maximum(tags, 0))[1]
            if expected is None:
                return self.choose([], 1) == [tuple(pulls[0])]
            if ((expected != arms) & (arms != NO_ARM)).any():
                return False
        return True

    def _current_state(self) -> PackedTree:
        """The state, after observing any answers that were deferred."""
        if self._deferred:
            self._state, self._deferred = self._call("observe", self._state, *self._deferred)[0], ()
        return self._state

    def _start(self, style: kernel.Style) -> None:
        self._code = dataclasses.replace(self._code, sizes=self._code.sizes._replace(style=style))
        keys = _keys(self._seed, self._code.legacy)
        self._call = PackedCalls(self._code, self._known, keys, self._pilot)
        self._state = self._call.first
        self.choose([], 1)  # to find out now whether a kernel can be made

    def _coins(self, first: int) -> np.ndarray:
        block, offset = divmod(first, randomness.BLOCK)
        return _coins_from(self._seed, self._code.legacy, block)[offset : offset + CHUNK]


def shared_evenly(pulls: list[tuple[int, int]], wells: int) -> list[tuple[int, int, int]]:
    """The (arm, tag, wells) of a plate whose `wells` go round these pulls in turn."""
    each, rest = divmod(wells, len(pulls) or 1)
    return [(arm, tag, each + (i < rest)) for i, (arm, tag) in enumerate(pulls)]


@functools.lru_cache(maxsize=4)
def _keys(seed: int, legacy: bool) -> np.ndarray:
    with threefry.legacy(legacy):
        return randomness.key_words(seed, np.zeros(1, np.int32))[0]


@functools.partial(jax.jit, static_argnums=0)
def _coins_of_blocks(legacy: bool, keys: Array, blocks: Array) -> Array:
    with threefry.legacy(legacy):
        return randomness.coins_of_blocks(keys, blocks)


@functools.lru_cache(maxsize=4)
def _coins_from(seed: int, legacy: bool, block: int) -> np.ndarray:
    blocks = np.arange(block, block + CHUNK // randomness.BLOCK + 1, dtype=np.int32)
    with on_the_cpu(), as_compiled():
        return np.asarray(_coins_of_blocks(legacy, _keys(seed, legacy), blocks))


def _columns(pulls: Pulls) -> np.ndarray:
    """[2, pulls] arms and tags."""
    return np.asarray(pulls, np.int32).reshape(-1, 2).T


def _padded(columns: np.ndarray) -> np.ndarray:
    """[columns, CHUNK], with NO_ARM after their ends."""
    table = np.full((len(columns), CHUNK), NO_ARM, np.int32)
    table[:, : columns.shape[1]] = columns
    return table
