"""One trial, pull by pull: for studying and testing an algorithm."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit.arms import Arms
from jaxbandit.engine import world
from jaxbandit.engine.step import FAN_OUT, Lane, Program, Trial
from jaxbandit.protocol import TRIAL_AXIS, Algorithm

MAX_PULLS = 10**7


class Trace(NamedTuple):
    """Everything that happened in one trial."""

    arms: NDArray[np.int32]  # [pulls]; -1 once there is nothing to pull
    rewards: NDArray[np.float64]  # [pulls]
    coins: NDArray[np.float32]  # [pulls] `Context.coin`
    recommended: NDArray[np.int32] | None  # [pulls] after each pull; None for discovery
    stopped_at: int  # or 0
    report: Any  # the last one, in the working frame
    initial_state: Any  # its layout is the algorithm's own affair, and may change


def trace(
    algorithm: Algorithm,
    arms: Arms,
    *,
    pulls: int,
    seed: int = 0,
    trial: int = 0,
    fan_out: int | None = None,
) -> Trace:
    """Replay trial number `trial` of `simulate(..., seed=seed)`, keeping up to 10⁷ pulls."""
    pulls = _checks.integer("pulls", pulls, maximum=MAX_PULLS)
    sampler, table, frame = world.prepare(algorithm, arms)
    program = Program(algorithm, sampler, arms.n, pulls, fan_out or FAN_OUT)
    lane = Lane(
        np.uint32(_checks.integer("seed", seed, 0, 2**32 - 1)),  # type: ignore[arg-type]
        np.int32(_checks.integer("trial", trial, 0, 2**31 - 1)),  # type: ignore[arg-type]
        np.int32(0),  # type: ignore[arg-type]
        world.known_to(algorithm, frame, arms.sigma, arms.reward_range),
    )

    def run(lanes: Lane, tables: Array) -> tuple[Any, ...]:
        keys = world.streams(lanes.seed[0], lanes.trial[0])
        blocks = jnp.arange(-(-pulls // world.BLOCK), dtype=jnp.int32)
        noise = jax.vmap(sampler.noise, (None, 0))(keys.rewards, blocks).reshape(-1)[:pulls]
        coins = jax.vmap(world.coins, (None, 0))(keys.coins, blocks).reshape(-1)[:pulls]
        step = jax.vmap(program.step, (0, 0, *[None] * 5), axis_name=TRIAL_AXIS)

        def one_pull(trials: Trial, inputs: tuple[Array, ...]) -> tuple[Trial, Any]:
            made, *randomness = inputs
            trials, (pull, reward) = step(trials, lanes, tables, made, jnp.int32(0), *randomness)
            return trials, (pull.arm, reward, trials.recommended)

        first = program.start(lanes, jnp.array([pulls]))
        last, log = lax.scan(one_pull, first, (jnp.arange(pulls, dtype=jnp.int32), noise, coins))
        ends = first.state, last.stopped_at, program.report(last, lanes, jnp.int32(pulls))
        return jax.tree.map(jnp.ravel, log), coins, jax.tree.map(lambda x: x[0], ends)

    (pulled, rewards, recommended), coins, (state, stopped_at, report) = jax.device_get(
        jax.jit(run)(jax.tree.map(lambda x: np.asarray(x)[None], lane), table[None])
    )
    return Trace(pulled, frame.outward(rewards), coins, recommended, int(stopped_at), report, state)
