"""An algorithm's state as a function of the log of observations."""

from __future__ import annotations

import dataclasses
import functools
import io
import sqlite3
import zipfile
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit import discovery, good_arm
from jaxbandit._core.arrays import either, put, take
from jaxbandit._core.steps import Steps, steps_of
from jaxbandit._jax import on_the_cpu
from jaxbandit._version import __version__
from jaxbandit.engine import _kernel, _world
from jaxbandit.live import _database
from jaxbandit.protocol import NO_ARM, TRIAL_AXIS, Algorithm, Context, Pull

Result = TypeVar("Result")
_CHUNK = 1024  # pulls a call; fixed, so that each function compiles once
_SNAPSHOT_EVERY = 20_000
_SOFTWARE = f"jaxbandit {__version__}, jax {jax.__version__}"


def rebuilt(name: str, settings: dict[str, Any]) -> Algorithm:
    family, _, factory = name.partition(".")
    module = {"good_arm": good_arm, "discovery": discovery}.get(family)
    if module is None or factory not in module.__all__:
        raise ValueError(f"algorithm must be one of jaxbandit's own, to be stored; got {name!r}")
    return getattr(module, factory)(**settings)


@dataclasses.dataclass(frozen=True)
class _LoneTrial:
    """An algorithm's functions over many pulls of one trial, for `_call` to compile."""

    steps: Steps
    n: int
    horizon: int
    bounded: bool
    style: _kernel.Style

    def start(self, known: Any, seed: Array) -> Any:
        return self.steps.init(self._at(known, 0), _world.streams(seed, jnp.int32(0)).init)

    def observe(
        self,
        state: Any,
        known: Any,
        done: Array,
        coins: Array,
        pulls: Pull,
        rewards: Array,
        size: Array,
    ) -> Any:
        def one(i: Array, state: Any) -> Any:
            coin, arm, tag, reward = (take(column, i) for column in (coins, *pulls, rewards))
            return self.steps.observe(
                self._at(known, done + i, coin), state, Pull(arm, tag), reward
            )

        return lax.fori_loop(np.int32(0), size, one, state)

    def choose(
        self, state: Any, known: Any, done: Array, coins: Array, given: Pull, size: Array
    ) -> tuple[Any, Array, Pull]:
        """Withhold the `given` pulls, and fill the places after them with new ones."""

        def next_pull(state: Any, i: Array) -> Pull:
            old = Pull(take(given.arm, i), take(given.tag, i))
            fresh = self.steps.select(self._at(known, done, take(coins, i)), state)
            return either(old.arm == NO_ARM, fresh, old)

        def one(carry: tuple[Any, Array, Pull, Pull]) -> tuple[Any, Array, Pull, Pull]:
            state, i, pulls, pull = carry
            if withhold := getattr(self.steps, "withhold", None):
                state = withhold(self._at(known, done, take(coins, i)), state, pull)
            pulls = jax.tree.map(lambda column, value: put(column, i, value), pulls, pull)
            return state, i + 1, pulls, next_pull(state, i + 1)

        start = state, jnp.int32(0), given, next_pull(state, jnp.int32(0))
        return lax.while_loop(lambda c: (c[1] < size) & (c[3].arm != NO_ARM), one, start)[:3]

    def report(self, known: Any, done: Array, state: Any) -> Any:
        return self.steps.report(self._at(known, done), state)

    def _at(self, known: dict[str, Any], pulls: Any, coin: Any = 0.0) -> Context:
        sizes: Any = {"n": self.n, "horizon": self.horizon, "fan_out": self.style.fan_out}
        moment: Any = {"pulls": jnp.int32(pulls), "coin": jnp.float32(coin)}
        return Context(layout=self.style.layout, bounded=self.bounded, **sizes, **moment, **known)


def _call(method: Any, *arguments: Any) -> Any:
    """Run a method of a `_LoneTrial`, always on the CPU: one trial cannot repay an accelerator."""
    leaves, structure = jax.tree.flatten(arguments)
    with method.__self__.style.scope(), on_the_cpu():
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        return _compiled(method.__self__, method.__name__, structure, shapes)(*arguments)


@functools.lru_cache(maxsize=64)
def _compiled(trial: _LoneTrial, name: str, structure: Any, shapes: tuple[Any, ...]) -> Any:
    method, arguments = getattr(trial, name), structure.unflatten(shapes)

    def in_a_batch(*arguments: Any) -> Any:  # for the axis that `repeat_while` needs
        batch = jax.vmap(lambda: method(*arguments), axis_name=TRIAL_AXIS, axis_size=1)()
        return jax.tree.map(lambda leaf: leaf[0], batch)

    if not trial.style.one_kernel:
        return jax.jit(in_a_batch).lower(*arguments).compile()
    if name in ("observe", "choose"):
        return _kernel.compiled_kernel(
            jax.jit(functools.partial(_kernel.as_one_kernel, method)).lower(*arguments)
        )
    return jax.jit(method).lower(*arguments).compile(_kernel.ONCE)


class Replay:
    """Follows a log with the functions, draws and coins of the simulator's trial 0."""

    def __init__(self, setup: dict[str, Any], n: int) -> None:
        self.algorithm = rebuilt(setup["algorithm"], setup["settings"])
        self._setup, self._n, self._saved = setup, n, 0
        self._frame_around(0.0)
        self._start(_kernel.ONE_KERNEL)

    def catch_up(self, database: sqlite3.Connection) -> None:
        self._in_any_style(lambda: self._follow(database))

    def choose(
        self, database: sqlite3.Connection, pending: list[tuple[int, int]], count: int
    ) -> list[tuple[int, int]]:
        """Up to `count` (arm, tag) pairs of distinct arms, none of which is `pending`."""

        def work() -> list[tuple[int, int]]:
            self._follow(database)
            (done, state), chosen = self._position, []
            for start in range(0, len(pending) + count, _CHUNK):
                given, _ = _padded(pending[start : start + _CHUNK], 2)
                size = np.int32(min(_CHUNK, len(pending) + count - start))
                inputs = state, self._known, np.int32(done), self._coins(done + start), given, size
                state, made, pulls = _call(self._trial.choose, *inputs)
                chosen += np.stack(pulls, axis=1)[: int(made)].tolist()
                if int(made) < size:
                    break
            return [(arm, tag) for arm, tag in chosen[len(pending) :]]

        return self._in_any_style(work)

    def report(self) -> Any:
        done, state = self._position
        return jax.device_get(_call(self._trial.report, self._known, np.int32(done), state))

    def save_if_due(self, database: sqlite3.Connection) -> None:
        """Cache the state, so that a long log opens quickly."""
        done, state = self._position
        if done - self._saved >= _SNAPSHOT_EVERY:
            np.savez(buffer := io.BytesIO(), *jax.tree.leaves(state))
            database.execute("DELETE FROM snapshot")
            database.execute(
                "INSERT INTO snapshot VALUES (?, ?, ?)", [_SOFTWARE, done, buffer.getvalue()]
            )
            self._saved = done

    def _start(self, style: _kernel.Style) -> None:
        steps, setup = steps_of(self.algorithm), self._setup
        assert steps is not None
        horizon, bounded = (
            steps.horizon(self._n, setup["max_observations"]),
            setup["reward_range"] is not None,
        )
        self._trial = _LoneTrial(steps, self._n, horizon, bounded, style)
        state = _call(self._trial.start, self._known, np.uint32(setup["seed"]))
        self._position = 0, state  # observations, state

    def _in_any_style(self, work: Callable[[], Result]) -> Result:
        def attempt(style: _kernel.Style) -> Result:
            if style != self._trial.style:
                self._start(style)
            return work()

        return _kernel.or_in_step(attempt, self._trial.style)

    def _follow(self, database: sqlite3.Connection) -> None:
        total = _database.observed(database)
        self._frame_around(
            _database.one(database, "SELECT reward FROM observations WHERE number = 1") or 0.0
        )
        if total - self._position[0] >= _SNAPSHOT_EVERY:
            self._restore(database, total)
        log = database.execute(
            "SELECT arm, tag, reward FROM observations JOIN requests USING (ticket) "
            "WHERE number > ? ORDER BY number",
            [self._position[0]],
        )
        while rows := log.fetchmany(_CHUNK):
            (done, state), (pulls, table) = self._position, _padded(rows, 3)
            rewards = self.frame.inward(table[:, 2]).astype(np.float32)
            inputs = (
                self._known,
                np.int32(done),
                self._coins(done),
                pulls,
                rewards,
                np.int32(len(rows)),
            )
            self._position = done + len(rows), _call(self._trial.observe, state, *inputs)

    def _restore(self, database: sqlite3.Connection, total: int) -> None:
        """Jump to the cached state, if it is intact and this very software made it."""
        query = "SELECT observations, state FROM snapshot WHERE software = ?"
        done, blob = database.execute(query, [_SOFTWARE]).fetchone() or (0, b"")
        if not self._position[0] < done <= total:
            return
        try:
            stored = list(np.load(io.BytesIO(blob)).values())
        except (ValueError, EOFError, zipfile.BadZipFile):
            return
        leaves, structure = jax.tree.flatten(self._position[1])
        if [(x.shape, x.dtype) for x in stored] == [(x.shape, x.dtype) for x in leaves]:
            self._position, self._saved = (done, jax.tree.unflatten(structure, stored)), done

    def _frame_around(self, first_reward: float) -> None:
        sigma, span = np.array(self._setup["sigma"]), self._setup["reward_range"]
        typical = self.algorithm.params.get("threshold", sum(span) / 2 if span else first_reward)
        self.frame = _world.frame_for(self.algorithm, typical, float(sigma.max()))
        self._known = _world.known_to(self.algorithm, self.frame, sigma, span)

    def _coins(self, first: int) -> np.ndarray:
        block, offset = divmod(first, _world.BLOCK)
        blocks = np.arange(block, block + _CHUNK // _world.BLOCK + 1, dtype=np.int32)
        with on_the_cpu():
            coins = _blocks_of_coins(np.uint32(self._setup["seed"]), blocks)
        return np.ravel(coins)[offset : offset + _CHUNK]


@jax.jit
def _blocks_of_coins(seed: Array, blocks: Array) -> Array:
    return jax.vmap(_world.coins, (None, 0))(_world.streams(seed, jnp.int32(0)).coins, blocks)


def _padded(rows: list[Any], width: int) -> tuple[Pull, np.ndarray]:
    """[_CHUNK] pulls, and the [_CHUNK, width] table of rows that begin with an arm and a tag."""
    table = np.full((_CHUNK, width), float(NO_ARM))
    table[: len(rows)] = np.reshape(rows, (-1, width))
    return Pull(*table[:, :2].T.astype(np.int32)), table
