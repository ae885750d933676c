"""The paper's algorithms for a good arm, and its baselines, each joined from a few pieces."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxbandit import _checks, confidence
from jaxbandit._claims import Claim, Promise
from jaxbandit._core import brackets
from jaxbandit._core.brackets import Brackets
from jaxbandit._core.capabilities import Index
from jaxbandit._core.steps import steps_of
from jaxbandit._text import chance
from jaxbandit._traits import Traits
from jaxbandit.confidence import BOUNDS
from jaxbandit.good_arm._best_of_both import BestOfBoth
from jaxbandit.good_arm._bracketed import BracketedSearch, Lucb, Ucb, Uniform
from jaxbandit.good_arm._lucb import StoppingLucb
from jaxbandit.good_arm._settings import bound_claim, checked_params, declared, good
from jaxbandit.protocol import Algorithm, objective_of, traits_of

_RECOMMEND_BY = {"mean": "mean", "lower-bound": "lower"}


def infinite_ucb(
    *,
    delta: float = 0.05,
    preset: str = "practical",
    first_bracket: int | None = None,
    growth: int = 2,
    pace: float | None = None,
    share: bool | None = None,
    draw: str | None = None,
    stop_at_n: bool | None = None,
    prune: bool | None = None,
    bound: str | None = None,
    exploration: float = 1.0,
    minimize: bool = False,
) -> Algorithm:
    """Algorithm 1: UCB within ever larger random brackets, taken in turn.

    Each round pulls the arm of one bracket with the largest mean + U(N, δ). The recommendation is
    the (arm, bracket r) pair with the largest mean - U(N, δ / (|A_r| r²)).

    Args:
        delta: The error probability δ.
        preset: "theory" is the algorithm as printed, and "practical" is the one of the paper's
            experiments. It decides first_bracket, share, draw, stop_at_n and prune where they are
            left at None.
        first_bracket: Arms in the first bracket (theory 2, practical 64).
        growth: Each bracket has this many times the arms of the one before: a whole number from 2.
        pace: After a bracket of M arms, the next opens in round M·log₂M / `pace`. None is the
            paper's pace of 1. It is traced, so a sweep over it compiles once.
        share: Whether brackets share an arm's samples (no, yes).
        draw: "independent" subsets, or "nested" prefixes of one permutation (in that order).
        stop_at_n: Whether the bracket of all n arms is the last (no, yes).
        prune: Whether to drop a bracket once a larger one has a better lower bound (no, yes).
        bound: A name in `confidence.BOUNDS`. By default "lil", or "stitched" for δ above 0.09.
        exploration: Multiplies the bonus U(N, δ) in sampling; lower bounds are not affected.
        minimize: Seek the lowest mean instead. Lower bounds then become upper bounds.

    >>> infinite_ucb(preset="theory", share=True).settings["first_bracket"]
    2
    """
    options = brackets.resolve(
        preset,
        first_bracket=first_bracket,
        share=share,
        draw=draw,
        stop_at_n=stop_at_n,
        prune=prune,
        growth=growth,
        pace=pace,
    )
    return _with_brackets(
        "infinite_ucb", Ucb(), options, checked_params(delta, exploration), bound, minimize
    )


def infinite_lucb(
    *,
    delta: float = 0.05,
    preset: str = "practical",
    first_bracket: int | None = None,
    growth: int = 2,
    pace: float | None = None,
    share: bool | None = None,
    draw: str | None = None,
    stop_at_n: bool | None = None,
    prune: bool | None = None,
    bound: str | None = None,
    exploration: float = 1.0,
    minimize: bool = False,
) -> Algorithm:
    """ILUCB: `infinite_ucb`, with the same arguments, but two pulls a round.

    It pulls the bracket's arm with the best mean, then its other arm with the highest upper bound.
    """
    options = brackets.resolve(
        preset,
        first_bracket=first_bracket,
        share=share,
        draw=draw,
        stop_at_n=stop_at_n,
        prune=prune,
        growth=growth,
        pace=pace,
    )
    return _with_brackets(
        "infinite_lucb", Lucb(), options, checked_params(delta, exploration), bound, minimize
    )


def best_of_both(
    epsilon: float,
    *,
    delta: float = 0.05,
    preset: str = "practical",
    first_bracket: int | None = None,
    growth: int = 2,
    pace: float | None = None,
    share: bool | None = None,
    draw: str | None = None,
    stop_at_n: bool | None = None,
    prune: bool | None = None,
    bound: str | None = None,
    share_samples: bool = False,
    minimize: bool = False,
) -> Algorithm:
    """Algorithm 3: `infinite_ucb` and `lucb(epsilon)` take turns.

    It recommends what `infinite_ucb` does until LUCB stops, and then whichever of their two arms
    has the higher lower bound. Each has its own samples, as printed; with `share_samples`, as the
    paper's footnote advises, each also learns from the other's. The other arguments are theirs.
    """
    delta, epsilon = _checks.probability("delta", delta), _checks.positive("epsilon", epsilon)
    options = brackets.resolve(
        preset,
        first_bracket=first_bracket,
        share=share,
        draw=draw,
        stop_at_n=stop_at_n,
        prune=prune,
        growth=growth,
        pace=pace,
    )
    anytime = BOUNDS[confidence.resolve(bound, delta)]
    shared = _checks.flag("share_samples", share_samples)
    search = BracketedSearch(Brackets.of(options), Ucb(), anytime, indexed=shared)
    return declared(
        "best_of_both",
        BestOfBoth(search, StoppingLucb.of(bound, shared=shared)),
        Traits(
            claim=_stopping_claim(epsilon, 3 * delta), has_brackets=True, needs_own_pull_order=True
        ),
        {"epsilon": epsilon, "delta": delta},
        {**options, "bound": bound},
        share_samples=shared,
        minimize=minimize,
    )


def ucb(
    *,
    delta: float = 0.05,
    recommend: str = "lower-bound",
    bound: str | None = None,
    exploration: float = 1.0,
    minimize: bool = False,
) -> Algorithm:
    """Pull every arm once, then always the one with the largest mean + U(N, δ).

    `recommend` is "lower-bound", for the largest mean - U(N, δ/n), or "mean". The other arguments
    are those of `infinite_ucb`.
    """
    return _one_bracket(
        "ucb", Ucb(), checked_params(delta, exploration), recommend, bound, minimize
    )


def uniform(
    *,
    delta: float = 0.05,
    recommend: str = "mean",
    bound: str | None = None,
    minimize: bool = False,
) -> Algorithm:
    """Pull the arms in turn, in a random order. The arguments are those of `ucb`."""
    return _one_bracket(
        "uniform",
        Uniform(),
        {"delta": _checks.probability("delta", delta)},
        recommend,
        bound,
        minimize,
    )


def lucb(
    epsilon: float | None = None,
    *,
    delta: float = 0.05,
    recommend: str = "mean",
    bound: str | None = None,
    exploration: float = 1.0,
    minimize: bool = False,
) -> Algorithm:
    """Each round, pull the arm with the best mean and its rival with the highest upper bound.

    Without `epsilon` it never stops, and takes upper bounds at δ as `ucb` does. With `epsilon` it
    stops once the rival's upper bound is less than ε above the leader's lower bound. Its bounds
    then hold for all arms together: by default Kalyanakrishnan et al.'s
    β(N, t) = σ·sqrt(2 ln(1.25·n·t⁴/δ) / N), or else the named `bound` at δ/n, which is tighter.

    With `epsilon=0` it stops only on the very best arm. If two arms tie for best, it never stops.
    """
    params = checked_params(delta, exploration)
    if epsilon is None:
        return _one_bracket("lucb", Lucb(), params, recommend, bound, minimize)
    if params.pop("exploration") != 1:
        raise ValueError("exploration must be 1 when epsilon is given: the certificate needs it")
    params["epsilon"] = _checks.not_negative("epsilon", epsilon)
    confidence.resolve(bound, params["delta"])
    steps = StoppingLucb.of(bound, _recommend_by(recommend))
    options = {"recommend": recommend, "bound": bound}
    traits = Traits(claim=_stopping_claim(epsilon, delta))
    return declared("lucb", steps, traits, params, options, minimize=minimize)


def sampled_by_index(index: Index | None, ucb: Algorithm) -> Algorithm:
    """`ucb` or `infinite_ucb` with a user's index, which leaves only the bound proven."""
    steps, traits, objective = steps_of(ucb), traits_of(ucb), objective_of(ucb)
    assert isinstance(steps, BracketedSearch)
    risk = 2 * objective.delta if traits.has_brackets else objective.delta
    traits = dataclasses.replace(traits, claim=bound_claim(risk, objective.seeks_low))
    return steps.with_index(index).algorithm(
        ucb.name,
        traits,
        params={name: x for name, x in ucb.params.items() if name != "exploration"},
        options=ucb.options,
        needs_range=ucb.needs_range,
    )


def _with_brackets(
    name: str,
    sampling: Ucb,
    options: Mapping[str, Any],
    params: dict[str, float],
    bound: str | None,
    minimize: bool,
) -> Algorithm:
    delta, bound = params["delta"], confidence.resolve(bound, params["delta"])
    is_as_printed = brackets.is_as_printed(options) and params["exploration"] == 1
    claim = bound_claim(2 * delta, minimize)
    if sampling == Ucb() and is_as_printed and delta <= 0.025 and bound in ("lil", "stitched"):
        claim = Claim(
            Promise.BOUND,
            2 * delta,
            f"For every ε, with probability at least {chance(2 * delta)} all recommendations are "
            "ε-good after some time (Theorem 2). If pulls are made one at a time, its mean is of "
            "the order of H·log H, where H is the difficulty that complexity.h_best computes.",
        )
    search = BracketedSearch(Brackets.of(options), sampling, BOUNDS[bound])
    traits = Traits(claim=claim, has_brackets=True)
    return declared(name, search, traits, params, {**options, "bound": bound}, minimize=minimize)


def _one_bracket(
    name: str,
    sampling: Ucb,
    params: dict[str, float],
    recommend: str,
    bound: str | None,
    minimize: bool,
) -> Algorithm:
    bound = confidence.resolve(bound, params["delta"])
    search = BracketedSearch(Brackets(), sampling, BOUNDS[bound], _recommend_by(recommend))
    options = {"recommend": recommend, "bound": bound}
    traits = Traits(claim=bound_claim(params["delta"], minimize))
    return declared(name, search, traits, params, options, minimize=minimize)


def _recommend_by(recommend: str) -> str:
    return _RECOMMEND_BY[_checks.choice("recommend", recommend, _RECOMMEND_BY)]


def _stopping_claim(epsilon: float, risk: float) -> Claim:
    return Claim(
        Promise.GOOD_ARM,
        min(risk, 1),
        f"The probability that it stops with an arm that is not {good(epsilon)} is at most "
        f"{min(risk, 1):.4g}.",
    )
