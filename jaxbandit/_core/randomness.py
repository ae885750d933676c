"""A trial's random numbers, which depend only on the seed, the trial's number and the pull.

    seed -> trial -> one of three streams -> block of 256 pulls -> pull

With `pairing="arm"`, the stream of rewards goes straight to an arm and that arm's own count.
Each arrow is one use of `threefry`. Stored results and experiments depend on this scheme.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbandit._core import threefry
from jaxbandit._core.threefry import Key

BLOCK = 256
"""Pulls that share a key. Changing it changes every result."""

OFFSETS = np.arange(BLOCK, dtype=np.int32)


class Streams(NamedTuple):
    """The keys of one trial."""

    init: Key
    rewards: Key
    coins: Key


def streams(words: Any) -> Streams:
    """A trial's keys, from its row of `key_words`."""
    return Streams(*((words[stream, 0], words[stream, 1]) for stream in range(3)))


def key_words(seed: int | NDArray[np.uint32], trials: NDArray[np.int32]) -> NDArray[np.uint32]:
    """[trials, 3, 2] the words of each trial's `Streams`. NumPy derives them, with no compiling."""
    trial = threefry.fold_in((np.uint32(0), np.asarray(seed, np.uint32)), trials)
    return np.stack(threefry.split(trial, np.arange(3)[:, None], 3)).T


def coins(block_key: Key, offsets: Any) -> Array:
    """Uniform numbers for the pulls at some `offsets` within a block."""
    return threefry.uniform(threefry.bits(block_key, offsets, BLOCK))


def coins_of_blocks(words: Any, blocks: Any) -> Array:
    """[blocks · BLOCK] the coins of the trial that has this row of `key_words`."""
    return coins(threefry.fold_in(streams(words).coins, blocks[:, None]), OFFSETS).ravel()
