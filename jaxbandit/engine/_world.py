"""Arms as the compiled step sees them, and the randomness of a trial."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbandit._core.arrays import take
from jaxbandit._jax import on_the_cpu
from jaxbandit.arms import Arms
from jaxbandit.engine._kernel import ONCE
from jaxbandit.engine._users_code import sample_of
from jaxbandit.protocol import Algorithm, guarantee_on_items

BLOCK = 256
"""Pulls whose random numbers are drawn together. Changing it changes every result."""
_KEYS_A_CALL = 256
_SIGMA_RANGE = (1e-30, 1e30)


class Frame(NamedTuple):
    """The working frame: algorithms see sign · (reward - center)."""

    sign: float
    center: float

    def inward(self, value: Any) -> Any:
        return self.sign * (value - self.center)

    def outward(self, value: Any) -> Any:
        return self.sign * np.asarray(value, np.float64) + self.center


def negates(algorithm: Algorithm) -> bool:
    return bool(algorithm.options.get("below") or algorithm.options.get("minimize"))


def may_share_items(algorithm: Algorithm) -> bool:
    """In one order, an arm's rewards foretell another's, which proofs about the FDR exclude."""
    return algorithm.options.get("control") not in ("fdr", "fwer-fwpd")


def guarantee(algorithm: Algorithm, arms: Arms) -> str:
    run_out = arms.scores is not None and not arms.replace
    return guarantee_on_items(algorithm) if run_out else algorithm.guarantee


def frame_for(algorithm: Algorithm, typical_reward: float, sigma: float) -> Frame:
    """Center the rewards only where their offset would cost float32 precision."""
    if not _SIGMA_RANGE[0] <= sigma <= _SIGMA_RANGE[1]:
        raise ValueError(f"sigma must be in {list(_SIGMA_RANGE)}, for float32: rescale the rewards")
    center = float(np.float32(typical_reward)) if abs(typical_reward) > 64 * sigma else 0.0
    return Frame(-1.0 if negates(algorithm) else 1.0, center)


def known_to(
    algorithm: Algorithm,
    frame: Frame,
    sigma: NDArray[np.float64],
    reward_range: tuple[float, float] | None,
) -> dict[str, Any]:
    """The fields of a `Context` that stay fixed through a trial, as NumPy float32."""
    if algorithm.needs_range and reward_range is None:
        raise ValueError(f"bound of {algorithm.name} needs rewards in a known range")
    params = {
        name: np.float32(frame.inward(value) if name == "threshold" else value)
        for name, value in algorithm.params.items()
    }
    low, high = np.sort(frame.inward(np.array(reward_range or (-np.inf, np.inf)))).astype("f4")
    return {"params": params, "sigma": sigma.astype(np.float32), "low": low, "high": high}


class Streams(NamedTuple):
    """The keys of one trial. They depend on the seed and the trial's index alone."""

    init: Array
    rewards: Array
    coins: Array


def streams(words: Array) -> Streams:
    """From one trial's row of `key_words`."""
    return Streams(*(jax.random.wrap_key_data(row, impl="threefry2x32") for row in words))


def key_words(seed: int, trials: NDArray[np.int32]) -> NDArray[np.uint32]:
    """[trials, 3, 2] their keys. Every program that derived its own would be slower to compile."""
    rows = np.resize(trials, (-(-len(trials) // _KEYS_A_CALL), _KEYS_A_CALL))
    return np.concatenate([_deriving()(np.uint32(seed), row) for row in rows])[: len(trials)]


@functools.cache
def _deriving() -> Any:
    def derive(seed: Array, trial: Array) -> Array:
        root = jax.random.wrap_key_data(jnp.stack([seed * 0, seed]), impl="threefry2x32")
        return jax.random.key_data(jax.random.split(jax.random.fold_in(root, trial), 3))

    with on_the_cpu():
        blank = np.uint32(0), np.zeros(_KEYS_A_CALL, np.int32)
        return jax.jit(jax.vmap(derive, (None, 0))).lower(*blank).compile(ONCE)


def coins(key: Array, block: Array) -> Array:
    """[BLOCK] uniform numbers, for pulls block · BLOCK onward."""
    return jax.random.uniform(jax.random.fold_in(key, block), (BLOCK,), jnp.float32)


def coins_of_blocks(words: Array, blocks: Array) -> Array:
    """[blocks · BLOCK] the coins of the trial that has this row of `key_words`."""
    return jax.vmap(coins, (None, 0))(streams(words).coins, blocks).ravel()


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Turns noise into rewards. Arms with equal samplers and table shapes share a program."""

    kind: str
    bounded: bool
    function: Callable[[Any, Any], Any] | None = None
    items: int = 0  # of a replay, whose `kind` is "resampled", "shared" or "unshared"

    @property
    def runs_out(self) -> bool:
        """Whether a pull's `noise` must be the item that `_items.Deal` gives."""
        return self.kind in ("shared", "unshared")

    def noise(self, key: Array, block: Array) -> Array:
        """[BLOCK] the randomness of a block of pulls."""
        if self.kind == "gaussian":
            return jax.random.normal(jax.random.fold_in(key, block), (BLOCK,), jnp.float32)
        if self.kind == "function":
            return jax.random.split(jax.random.fold_in(key, block), BLOCK)
        if self.kind == "resampled":
            key = jax.random.fold_in(key, block)
            return jax.random.randint(key, (BLOCK,), 0, self.items, jnp.int32)
        return coins(key, block)

    def own(self, table: Array, instance: Array, drawn: Array | None, arm: Array) -> list[Array]:
        """The entries of the stacked `table` [instances, columns, rows] that are an arm's own.

        Under a prior, `drawn` [n] is the trial's own first column.
        """
        count = {"gaussian": 2, "discrete": table.shape[1] // 2}.get(self.kind, 0)
        entries = [_entry(table, instance, column, arm) for column in range(count)]
        return entries if drawn is None else [take(drawn, arm), *entries[1:]]

    def reward(
        self, table: Array, instance: Array, own: list[Array], arm: Array, noise: Array
    ) -> Array:
        """A reward in the working frame."""
        common = functools.partial(_entry, table, instance, row=0)  # These stay in the cache.
        if self.function is not None:
            return (common(0) * (self.function(noise, arm) - common(1))).astype(jnp.float32)
        if self.items:  # A TPU would lay so large a table out afresh at each pull, to flatten it.
            return jax.lax.dynamic_slice(table, (instance, noise, arm), (1, 1, 1)).reshape(())
        if self.kind == "gaussian":
            return own[0] + own[1] * noise
        reward = common(2 * len(own))
        for rating in reversed(range(len(own))):
            reward = jnp.where(noise < own[rating], common(len(own) + rating), reward)
        return reward


def _entry(table: Array, instance: Array, column: int, row: Array | int) -> Array:
    return take(table.ravel(), (instance * table.shape[1] + column) * table.shape[2] + row)


def first_column(arms: Arms, frame: Frame, means: NDArray[np.floating]) -> NDArray[np.floating]:
    """What Gaussian or Bernoulli `means` are in the table that `prepare` makes."""
    return frame.inward(means) if arms.kind == "gaussian" else means


def prepare(algorithm: Algorithm, arms: Arms) -> tuple[Sampler, NDArray[np.float32], Frame]:
    """The arms' sampler, its table [columns, rows] and the frame that the table is in."""
    frame = frame_for(algorithm, _typical_reward(arms), float(arms.sigma.max()))
    if arms.function is not None:
        sampler = Sampler("function", arms.reward_range is not None, arms.function)
        return sampler, np.array([frame], np.float32).T, frame
    assert arms.means is not None
    if arms.scores is not None:
        shared = arms.shared and may_share_items(algorithm)
        kind = "resampled" if arms.replace else "shared" if shared else "unshared"
        table = frame.inward(np.vstack([arms.scores.T, arms.means])).astype(np.float32)
        return Sampler(kind, True, items=arms.scores.shape[1]), table, frame
    if arms.kind == "gaussian":
        columns = [frame.inward(arms.means), np.broadcast_to(frame.sign * arms.sigma, arms.n)]
        return Sampler("gaussian", False), np.stack(columns).astype(np.float32), frame
    if arms.probabilities is None:
        edges, values = arms.means[:, None], np.array([1.0, 0.0])
    else:
        edges, values = arms.probabilities.cumsum(1)[:, :-1], np.asarray(arms.values)
    rewards = np.broadcast_to(frame.inward(values), (arms.n, len(values)))
    return Sampler("discrete", True), np.vstack([edges.T, rewards.T]).astype(np.float32), frame


def _typical_reward(arms: Arms) -> float:
    if arms.function is not None:
        sample = sample_of(arms.function)
        if arms.means is None:
            return sample
    return float(np.median(np.asarray(arms.means)))
