"""The paper's bracketed algorithms for an ε-good arm."""

from typing import Any

from jaxbandit import confidence
from jaxbandit._core import brackets
from jaxbandit.good_arm._search import Search, as_algorithm, checked_params, only_the_bound
from jaxbandit.protocol import Algorithm


def infinite_ucb(
    *,
    delta: float = 0.05,
    preset: str = "practical",
    first_bracket: int | None = None,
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
            experiments. It decides each of the next five choices that is left at None.
        first_bracket: Arms in the first bracket, a power of two (theory 2, practical 64).
        share: Whether brackets share an arm's samples (no, yes).
        draw: "independent" subsets, or "nested" prefixes of one permutation (in that order).
        stop_at_n: Whether the bracket of all n arms is the last (no, yes).
        prune: Whether to drop a bracket once a larger one has a better lower bound (no, yes).
        bound: A name in `confidence.BOUNDS`. By default "lil", or "stitched" for δ above 0.09.
        exploration: Multiplies the bonus U(N, δ) in sampling; lower bounds are not affected.

    >>> infinite_ucb(preset="theory", share=True).settings["first_bracket"]
    2
    """
    return _bracketed("ucb", **locals())


def infinite_lucb(
    *,
    delta: float = 0.05,
    preset: str = "practical",
    first_bracket: int | None = None,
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
    return _bracketed("lucb", **locals())


def _bracketed(
    sampling: str,
    delta: float,
    exploration: float,
    bound: str | None,
    minimize: bool,
    **choices: Any,
) -> Algorithm:
    params = checked_params(delta, exploration)
    delta = params["delta"]
    options = {**brackets.resolve(**choices), "bound": confidence.resolve(bound, delta)}
    guarantee = only_the_bound(2 * delta)
    if sampling == "ucb" and exploration == 1 and as_analysed(options, delta):
        guarantee = (
            f"For every ε, with probability at least {1 - 2 * delta:.4g} all recommendations are "
            "ε-good after a time whose mean is of the order of H_best·log H_best (Theorem 2)."
        )
    search = Search(options, confidence.BOUNDS[options["bound"]], sampling)
    return as_algorithm(
        f"infinite_{sampling}",
        search,
        minimize,
        params=params,
        options=options,
        guarantee=guarantee,
    )


def as_analysed(options: dict[str, Any], delta: float) -> bool:
    """Whether the paper's theorem covers these settings."""
    printed = all(options[name] == value for name, value in brackets.PRESETS["theory"].items())
    return printed and delta <= 0.025 and options["bound"] in ("lil", "stitched")
