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
from jaxbandit.engine.job import build
from jaxbandit.engine.kernel import as_one_kernel
from jaxbandit.engine.step import Lane, Trial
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
    fan_out: int | str | None = None,
) -> Trace:
    """Replay trial number `trial` of `simulate(..., seed=seed)`, keeping up to 10⁷ pulls."""
    pulls = _checks.integer("pulls", pulls, maximum=MAX_PULLS)
    job = build([(algorithm, arms)], jax.default_backend(), pulls=pulls, seed=seed, fan_out=fan_out)
    (group,), trial = job.groups, _checks.integer("trial", trial, 0, 2**31 - 1)
    program = group.program

    def replay(_: None, first: Trial, lanes: Lane, tables: Array) -> tuple[Any, ...]:
        keys = world.streams(lanes.seed[0], lanes.trial[0])
        blocks = jnp.arange(-(-pulls // world.BLOCK), dtype=jnp.int32)
        noise = jax.vmap(program.sampler.noise, (None, 0))(keys.rewards, blocks).reshape(-1)[:pulls]
        coins = jax.vmap(world.coins, (None, 0))(keys.coins, blocks).reshape(-1)[:pulls]
        step = jax.vmap(program.step, (0, 0, *[None] * 5), axis_name=TRIAL_AXIS)

        def one_pull(trials: Trial, inputs: tuple[Array, ...]) -> tuple[Trial, Any]:
            made, *randomness = inputs
            trials, (pull, reward) = step(trials, lanes, tables, made, jnp.int32(0), *randomness)
            return trials, (pull.arm, reward, trials.recommended)

        last, log = lax.scan(one_pull, first, (jnp.arange(pulls, dtype=jnp.int32), noise, coins))
        return last, jax.tree.map(jnp.ravel, log), coins

    def run(lanes: Lane, tables: Array) -> tuple[Any, ...]:
        first = program.start(lanes, jnp.array([pulls]))
        inputs = None, first, lanes, tables
        last, log, coins = as_one_kernel(replay, *inputs) if program.one_kernel else replay(*inputs)
        ends = first.state, last.stopped_at, program.report(last, lanes, jnp.int32(pulls))
        return log, coins, jax.tree.map(lambda x: x[0], ends)

    (pulled, rewards, recommended), coins, (state, stopped_at, report) = jax.device_get(
        jax.jit(run)(group.lanes(group.cells, np.array([trial], np.int32)), group.tables)
    )
    rewards = job.cells[0].frame.outward(rewards)
    return Trace(pulled, rewards, coins, recommended, int(stopped_at), report, state)
