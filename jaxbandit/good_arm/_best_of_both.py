"""Algorithm 3: recommend at all times, and stop with a certificate."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit import _checks, confidence
from jaxbandit._core import brackets
from jaxbandit.good_arm import _certify, _search
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Recommendation


class State(NamedTuple):
    search: _search.State
    lucb: _certify.State
    lucb_turn: Array  # [] bool
    final: Recommendation  # of no meaning until its `stopped` is true


@dataclasses.dataclass(frozen=True)
class _BestOfBoth:
    """A pull's tag is twice that of the algorithm that asked for it, plus one for LUCB."""

    search: _search.Search
    lucb: _certify.Certifier

    @property
    def bound(self) -> confidence.Bound:
        return self.search.bound

    def init(self, context: Context, key: Array) -> State:
        search_key, lucb_key = jax.random.split(key)
        lucb = self.lucb.init(context, lucb_key)
        nothing_yet = lucb.certificate._replace(arm=jnp.int32(NO_ARM))
        return State(self.search.init(context, search_key), lucb, jnp.bool_(False), nothing_yet)

    def select(self, context: Context, state: State) -> Pull:
        ours = self.search.select(context, state.search)
        theirs = self.lucb.select(context, state.lucb)
        arm = jnp.where(state.lucb_turn, theirs.arm, ours.arm)
        tag = jnp.where(state.lucb_turn, 2 * theirs.tag + 1, 2 * ours.tag)
        return Pull(jnp.where(state.final.stopped, NO_ARM, arm), tag)

    def observe(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        for_lucb = pull.tag % 2 == 1

        def own(asked: Array, arms: Array) -> Pull:
            slot = jnp.where(asked, pull.tag // 2, 0)
            return Pull(arms[slot], slot)

        ours, theirs = (
            own(~for_lucb, state.search.members.arm),
            own(for_lucb, state.lucb.search.members.arm),
        )
        search, _ = self.search.absorb(context, state.search, ours, reward, ~for_lucb)
        lucb = self.lucb.observe(context, state.lucb, theirs, reward, for_lucb)

        anytime, certified = self.search.report(context, search), lucb.certificate
        beats_it = anytime.lower_bound >= certified.lower_bound
        choice = _certify.frozen(anytime._replace(stopped=beats_it), certified)
        final = _certify.frozen(state.final, choice._replace(stopped=certified.stopped))
        return State(search, lucb, ~for_lucb, final)

    withhold = None  # its halves keep their own slots, so neither could mask the other's pull

    def report(self, context: Context, state: State) -> Recommendation:
        return _certify.frozen(state.final, self.search.report(context, state.search))


def best_of_both(
    epsilon: float,
    *,
    delta: float = 0.05,
    preset: str = "practical",
    first_bracket: int | None = None,
    share: bool | None = None,
    draw: str | None = None,
    stop_at_n: bool | None = None,
    prune: bool | None = None,
    bound: str | None = None,
    minimize: bool = False,
) -> Algorithm:
    """Algorithm 3: `infinite_ucb` and `lucb(epsilon)` take turns, each with its own samples.

    It recommends what `infinite_ucb` does until LUCB stops, and then whichever of their two arms
    has the higher lower bound. The arguments are theirs.
    """
    delta, epsilon = _checks.probability("delta", delta), _checks.positive("epsilon", epsilon)
    options = brackets.resolve(
        preset,
        first_bracket=first_bracket,
        share=share,
        draw=draw,
        stop_at_n=stop_at_n,
        prune=prune,
    )
    search = _search.Search(options, confidence.BOUNDS[confidence.resolve(bound, delta)], "ucb")
    return _search.as_algorithm(
        "best_of_both",
        _BestOfBoth(search, _certify.certifier(bound, delta)),
        minimize,
        params={"epsilon": epsilon, "delta": delta},
        options={**options, "bound": bound},
        guarantee=f"The probability that it stops with an arm that is not {epsilon:g}-good is at "
        f"most {min(3 * delta, 1):.4g}.",
    )
