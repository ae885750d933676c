"""What the good-arm factories share: checking their keywords, and declaring the result."""

from collections.abc import Mapping
from typing import Any

from jaxbandit import _checks, confidence
from jaxbandit._claims import Claim, Promise
from jaxbandit._core.steps import Steps
from jaxbandit._text import chance
from jaxbandit._traits import Traits
from jaxbandit.protocol import Algorithm


def checked_params(delta: float, exploration: float) -> dict[str, float]:
    return {
        "delta": _checks.probability("delta", delta),
        "exploration": _checks.positive("exploration", exploration),
    }


def declared(
    name: str,
    steps: Steps,
    traits: Traits,
    params: Mapping[str, float],
    options: Mapping[str, Any],
    **flags: bool,
) -> Algorithm:
    """The algorithm of the factory `name`, whose keywords are `params`, `options` and `flags`.

    A flag is listed among the settings only when it is set. Checkpoints know a run by its exact
    settings, so a new flag must not show in runs that do not use it.
    """
    raised = {flag: True for flag, value in flags.items() if _checks.flag(flag, value)}
    bound = confidence.BOUNDS.get(options.get("bound") or "")
    params, options = dict(params), dict(options)
    if "pace" in options:  # It comes with the other settings of brackets, but is traced.
        params["pace"] = options.pop("pace")
    return steps.algorithm(
        f"good_arm.{name}",
        traits,
        params=params,
        options={**options, **raised},
        needs_range=bound is not None and bound.needs_range,
    )


def bound_holds(minimize: bool) -> str:
    """The clause that every claim about the reported bound has."""
    side = "upper bound is above" if minimize else "lower bound is below"
    return f"the reported {side} the recommended arm's mean at all times"


def bound_claim(risk: float, minimize: bool) -> Claim:
    """The claim of an algorithm whose bound is valid, but whose speed is not analysed."""
    return Claim(
        Promise.BOUND,
        min(risk, 1),
        f"With probability at least {chance(risk)} {bound_holds(minimize)}. Nothing is "
        "proven about how soon that arm is good.",
    )


def good(epsilon: float) -> str:
    """What a claim calls an arm that is within `epsilon` of the best."""
    return f"{epsilon:g}-good" if epsilon else "the best"
