"""What the good-arm factories share: checking their keywords, and describing the result."""

from collections.abc import Mapping
from typing import Any

from jaxbandit import _checks, confidence
from jaxbandit._core.steps import Steps
from jaxbandit.protocol import Algorithm


def checked_params(delta: float, exploration: float) -> dict[str, float]:
    return {
        "delta": _checks.probability("delta", delta),
        "exploration": _checks.positive("exploration", exploration),
    }


def described(
    name: str,
    steps: Steps,
    params: Mapping[str, float],
    options: Mapping[str, Any],
    guarantee: str,
    on_items: str | None = None,
    **flags: bool,
) -> Algorithm:
    """The `flags` are listed only when set: checkpoints know a run by its exact settings."""
    raised = {flag: True for flag, value in flags.items() if _checks.flag(flag, value)}
    bound = confidence.BOUNDS.get(options.get("bound") or "")
    if "minimize" in raised:
        guarantee, on_items = minimizing(guarantee), on_items and minimizing(on_items)
    return steps.algorithm(
        f"good_arm.{name}",
        params=params,
        options={**options, **raised},
        guarantee=guarantee,
        item_guarantee=on_items,
        needs_range=bound is not None and bound.needs_range,
    )


def minimizing(guarantee: str) -> str:
    return guarantee.replace("lower bound is below", "upper bound is above")


def only_the_bound(risk: float) -> str:
    """The guarantee of a configuration whose search is not analysed."""
    return (
        f"With probability at least {max(1 - risk, 0):.4g} the reported lower bound is below the "
        "recommended arm's mean at all times. Nothing is proven about how soon that arm is good."
    )
