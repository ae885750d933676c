"""Algorithms that work on all n arms from the start."""

from jaxbandit import _checks, confidence
from jaxbandit._core.brackets import ONE_BRACKET
from jaxbandit.good_arm._certify import certifier
from jaxbandit.good_arm._search import (
    Search,
    as_algorithm,
    checked_params,
    checked_rule,
    only_the_bound,
)
from jaxbandit.protocol import Algorithm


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
    return _one_bracket("ucb", checked_params(delta, exploration), recommend, bound, minimize)


def uniform(
    *,
    delta: float = 0.05,
    recommend: str = "mean",
    bound: str | None = None,
    minimize: bool = False,
) -> Algorithm:
    """Pull the arms in turn, in a random order. The arguments are those of `ucb`."""
    return _one_bracket(
        "uniform", {"delta": _checks.probability("delta", delta)}, recommend, bound, minimize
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
    """
    params = checked_params(delta, exploration)
    if epsilon is None:
        return _one_bracket("lucb", params, recommend, bound, minimize)
    if params.pop("exploration") != 1:
        raise ValueError("exploration must be 1 when epsilon is given: the certificate needs it")
    params["epsilon"] = _checks.positive("epsilon", epsilon)
    return as_algorithm(
        "lucb",
        certifier(bound, params["delta"], checked_rule(recommend)),
        minimize,
        params=params,
        options={"recommend": recommend, "bound": bound},
        guarantee=f"The probability that it stops with an arm that is not {epsilon:g}-good is at "
        f"most {delta:g}.",
    )


def _one_bracket(
    sampling: str, params: dict[str, float], recommend: str, bound: str | None, minimize: bool
) -> Algorithm:
    bound = confidence.resolve(bound, params["delta"])
    return as_algorithm(
        sampling,
        Search(ONE_BRACKET, confidence.BOUNDS[bound], sampling, checked_rule(recommend)),
        minimize,
        params=params,
        options={"recommend": recommend, "bound": bound},
        guarantee=only_the_bound(params["delta"]),
    )
