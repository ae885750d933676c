"""An algorithm's state as a function of the log of observations."""

from __future__ import annotations

import functools
import io
import sqlite3
import zipfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit import discovery, good_arm
from jaxbandit._version import __version__
from jaxbandit.engine import kernel, world
from jaxbandit.live import _database
from jaxbandit.protocol import NO_ARM, TRIAL_AXIS, Algorithm, Context, Pull

_CHUNK = 1024  # pulls a call; fixed, so that each function compiles once
_SNAPSHOT_EVERY = 20_000
_SOFTWARE = f"jaxbandit {__version__}, jax {jax.__version__}"


def rebuilt(name: str, settings: dict[str, Any]) -> Algorithm:
    family, _, factory = name.partition(".")
    module = {"good_arm": good_arm, "discovery": discovery}.get(family)
    if module is None or factory not in module.__all__:
        raise ValueError(f"algorithm must be one of jaxbandit's own, to be stored; got {name!r}")
    return getattr(module, factory)(**settings)


def _as_lone_trial(function: Callable[..., Any], one_kernel: bool = False) -> Callable[..., Any]:
    """Compile a function of one trial. It needs the axis of trials, for `repeat_while`."""

    def run(*arguments: Any) -> Any:
        batch = jax.vmap(lambda: function(*arguments), axis_name=TRIAL_AXIS, axis_size=1)()
        return jax.tree.map(lambda leaf: leaf[0], batch)

    return jax.jit(functools.partial(kernel.as_one_kernel, run) if one_kernel else run)


class Replay:
    """Follows a log with the functions, draws and coins of the simulator's trial 0."""

    def __init__(self, setup: dict[str, Any], n: int) -> None:
        self.algorithm = algorithm = rebuilt(setup["algorithm"], setup["settings"])
        self._setup, self._saved = setup, 0
        self._streams = world.streams(jnp.uint32(setup["seed"]), jnp.int32(0))
        style = kernel.style(jax.default_backend(), True, n)
        self._context = functools.partial(
            Context,
            n=n,
            horizon=setup["max_observations"],
            fan_out=style.fan_out,
            bounded=setup["reward_range"] is not None,
        )
        self._observe = _as_lone_trial(self._observe_all, style.one_kernel)
        self._choose = _as_lone_trial(self._choose_all, style.one_kernel)
        self._report = _as_lone_trial(
            lambda known, done, state: algorithm.report(self._at(known, done), state)
        )
        self._frame_around(0.0)
        init = _as_lone_trial(lambda known, key: algorithm.init(self._at(known, 0), key))
        self._position = 0, init(self._known, self._streams.init)  # observations, state

    def catch_up(self, database: sqlite3.Connection) -> None:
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
            inputs = state, self._known, done, self._coins(done), pulls, rewards, len(rows)
            self._position = done + len(rows), self._observe(*inputs)

    def choose(self, pending: list[tuple[int, int]], count: int) -> list[tuple[int, int]]:
        """Up to `count` (arm, tag) pairs of distinct arms, none of which is `pending`."""
        (done, state), chosen = self._position, []
        for start in range(0, len(pending) + count, _CHUNK):
            given, _ = _padded(pending[start : start + _CHUNK], 2)
            size = min(_CHUNK, len(pending) + count - start)
            coins = self._coins(done + start)
            state, made, pulls = self._choose(state, self._known, done, coins, given, size)
            chosen += np.stack(pulls, axis=1)[: int(made)].tolist()
            if made < size:
                break
        return [(arm, tag) for arm, tag in chosen[len(pending) :]]

    def report(self) -> Any:
        done, state = self._position
        return jax.device_get(self._report(self._known, done, state))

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
        self.frame = world.frame_for(self.algorithm, typical, float(sigma.max()))
        self._known = world.known_to(self.algorithm, self.frame, sigma, span)

    def _coins(self, first: int) -> np.ndarray:
        block, offset = divmod(first, world.BLOCK)
        blocks = np.arange(block, block + _CHUNK // world.BLOCK + 1, dtype=np.int32)
        return np.ravel(_blocks_of_coins(self._streams.coins, blocks))[offset : offset + _CHUNK]

    def _at(self, known: dict[str, Any], pulls: Any, coin: Any = 0.0) -> Context:
        return self._context(pulls=jnp.int32(pulls), coin=jnp.float32(coin), **known)

    def _observe_all(
        self,
        state: Any,
        known: Any,
        done: Array,
        coins: Array,
        pulls: Pull,
        rewards: Array,
        size: Array,
    ) -> Any:
        def observe(i: Array, state: Any) -> Any:
            context, pull = self._at(known, done + i, coins[i]), Pull(pulls.arm[i], pulls.tag[i])
            return self.algorithm.observe(context, state, pull, rewards[i])

        return lax.fori_loop(0, size, observe, state)

    def _choose_all(
        self, state: Any, known: Any, done: Array, coins: Array, given: Pull, size: Array
    ) -> tuple[Any, Array, Pull]:
        """Withhold the `given` pulls, and fill the places after them with new ones."""

        def next_pull(state: Any, i: Array) -> Pull:
            fresh = self.algorithm.select(self._at(known, done, coins[i]), state)
            pairs = zip(given, fresh, strict=True)
            return Pull(*(jnp.where(given.arm[i] == NO_ARM, new, old[i]) for old, new in pairs))

        def take(carry: tuple[Any, Array, Pull, Pull]) -> tuple[Any, Array, Pull, Pull]:
            state, i, pulls, pull = carry
            if self.algorithm.withhold is not None:
                state = self.algorithm.withhold(self._at(known, done, coins[i]), state, pull)
            pulls = jax.tree.map(lambda column, value: column.at[i].set(value), pulls, pull)
            return state, i + 1, pulls, next_pull(state, i + 1)

        start = state, jnp.int32(0), given, next_pull(state, jnp.int32(0))
        return lax.while_loop(lambda c: (c[1] < size) & (c[3].arm != NO_ARM), take, start)[:3]


_blocks_of_coins = jax.jit(jax.vmap(world.coins, (None, 0)))


def _padded(rows: list[Any], width: int) -> tuple[Pull, np.ndarray]:
    """[_CHUNK] pulls, and the [_CHUNK, width] table of rows that begin with an arm and a tag."""
    table = np.full((_CHUNK, width), float(NO_ARM))
    table[: len(rows)] = np.reshape(rows, (-1, width))
    return Pull(*table[:, :2].T.astype(np.int32)), table
