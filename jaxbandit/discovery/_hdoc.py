"""HDoC (Kano et al. 2019): sample by UCB, and accept or discard by a wider bound."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit import _checks
from jaxbandit._core import tally
from jaxbandit._core.rows import put, take
from jaxbandit.discovery import _queue
from jaxbandit.protocol import Algorithm, Context, Discoveries, Pull, repeat_while

_DISCARDED = -1


class _State(NamedTuple):
    queue: _queue.Queue  # scored by the sampling index
    tallies: Array  # [n, 3] by slot
    verdicts: Array  # [n] int32 by slot: the pull of acceptance, _DISCARDED, or 0 while open
    epoch: Array  # [] int32; the index takes t to be 2**epoch


def _init(context: Context, key: Array) -> _State:
    queue, verdicts = _queue.start(context, key, math.inf), jnp.zeros(context.n, jnp.int32)
    first_epoch = context.n.bit_length()  # until then, unpulled arms go first whatever t is
    return _State(queue, tally.empty(context.n), verdicts, jnp.int32(first_epoch))


def _radius(sigma: Array, count: Array, level: Array) -> Array:
    return sigma * jnp.sqrt(2 * level / count.astype(jnp.float32))


def _index(seen: tally.Tally, sigma: Array, verdict: Array, epoch: Array) -> Array:
    index = seen.mean + _radius(sigma, seen.count, epoch.astype(jnp.float32) * math.log(2))
    return jnp.where(verdict == 0, index, -jnp.inf)


def _observe(context: Context, state: _State, pull: Pull, reward: Array) -> _State:
    tallies = tally.add(state.tallies, pull.tag, reward)
    seen, sigma = tally.read(tallies, pull.tag), context.sigma_of(pull.arm)
    level = math.log(4 * context.n) - jnp.log(context.params["delta"])
    width = _radius(sigma, seen.count, level + 2 * jnp.log(seen.count.astype(jnp.float32)))
    gap = seen.mean - context.params["threshold"]
    verdict = jnp.where(gap >= width, context.pulls + 1, jnp.int32(_DISCARDED) * (gap < -width))
    earlier = take(state.verdicts, pull.tag)
    verdicts = put(state.verdicts, pull.tag, jnp.where(earlier == 0, verdict, earlier))
    index = _index(seen, sigma, take(verdicts, pull.tag), state.epoch)

    def outdated(state: _State) -> Array:
        return (context.pulls + 1) >> state.epoch > 0

    def next_epoch(state: _State) -> _State:
        arms, epoch = state.queue.arms, state.epoch + outdated(state)
        indices = _index(tally.unpack(state.tallies), context.sigma_of(arms), state.verdicts, epoch)
        return state._replace(queue=_queue.build(context, arms, indices), epoch=epoch)

    state = _State(state.queue.rescore(pull.tag, index), tallies, verdicts, state.epoch)
    return repeat_while(outdated, next_epoch, state)


def _report(context: Context, state: _State) -> Discoveries:
    return Discoveries(state.queue.by_arm(jnp.maximum(state.verdicts, 0)), state.queue.empty)


def hdoc(threshold: float, *, delta: float = 0.05, below: bool = False) -> Algorithm:
    """Kano et al.'s HDoC, which stops once it has accepted or discarded every arm.

    It pulls every arm once, then the open one with the largest mean + σ·sqrt(2 ln t / N), where
    the number of the pull t is rounded up to a power of two. An arm is accepted or discarded once
    its mean is σ·sqrt(2 ln(4nN²/δ) / N) above or below the threshold.

    Args:
        threshold: Arms are sought whose means exceed it.
        delta: The error level δ.
        below: Seek means below the threshold instead.
    """
    delta = _checks.probability("delta", delta)
    return Algorithm(
        name="discovery.hdoc",
        goal="discovery",
        init=_init,
        select=_queue.select,
        observe=_observe,
        report=_report,
        withhold=_queue.withhold,
        params={"threshold": _checks.number("threshold", threshold), "delta": delta},
        options={"below": _checks.flag("below", below)},
        guarantee=f"The probability of ever making a false discovery is at most {delta:g}.",
    )
