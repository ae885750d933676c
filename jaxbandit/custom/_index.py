"""The package's UCB algorithms, with a user's index in place of the upper bound."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxbandit import _checks, discovery, good_arm
from jaxbandit._core.brackets import PRESETS
from jaxbandit._core.steps import Index
from jaxbandit.engine.user_code import check_index
from jaxbandit.protocol import Algorithm

_GOOD_ARM, _DISCOVERY = ("recommend", "minimize"), ("control", "bh_level", "greedy", "below")


def index_policy(
    index: Index,
    *,
    name: str = "index_policy",
    brackets: bool | str = False,
    threshold: float | None = None,
    delta: float = 0.05,
    bound: str | None = None,
    recommend: str | None = None,
    minimize: bool = False,
    control: str | None = None,
    bh_level: str | None = None,
    greedy: float | None = None,
    below: bool = False,
    **params: float,
) -> Algorithm:
    """Pull every arm once, then always the one with the highest `index(arm, params)`.

    A pull costs O(log n). The index decides only what is pulled: recommendations and discoveries
    rest on the package's own confidence bounds.

    Args:
        index: A function that JAX can trace, and that gives one number. `arm` has the float32
            scalars `count`, `mean` and `sigma`, and the rewards' range as `low` and `high`. They
            are in the working frame: negated with `minimize` or `below`, so that higher is always
            better, and shifted towards 0 if the rewards lie more than 64σ from it.
        name: What summaries and plots call the algorithm.
        brackets: True or "practical", or "theory", to sample within the paper's brackets.
        threshold: Discover the arms above it, in place of recommending one.
        delta: The error probability of those bounds.
        bound: A name in `confidence.BOUNDS`, for those bounds.
        recommend: "lower-bound" by default, or without brackets "mean", as in `good_arm.ucb`.
        minimize: Seek the lowest mean.
        control: With a threshold: "fwer" by default, which is proven for any index, or "fdr".
        bh_level: For "fdr", as in `discovery.infinite_ucb`.
        greedy: For brackets with a threshold, as in `discovery.infinite_ucb`.
        below: Seek means below the threshold.
        **params: Numbers, which the index finds in its `params` beside "delta" and any
            "threshold". They are traced, so a sweep over them compiles once.

    >>> index_policy(lambda arm, params: arm.mean + params["c"] / arm.count, name="mine", c=2)
    mine(c=2.0, delta=0.05, brackets=False, recommend='lower-bound', bound='lil')
    """
    if not isinstance(name, str) or not name or name.startswith(("good_arm.", "discovery.")):
        raise ValueError(f"name must be some text, and not that of a built-in, got {name!r}")
    choices = {"recommend": recommend, "control": control, "bh_level": bh_level, "greedy": greedy}
    given: dict[str, Any] = {key: value for key, value in choices.items() if value is not None}
    flags = {"minimize": minimize, "below": below}
    given |= {key: True for key, value in flags.items() if _checks.flag(key, value)}
    for key in given:
        if key in (_DISCOVERY if threshold is None else _GOOD_ARM):
            side = "needs a" if threshold is None else "is for a good arm, so it takes no"
            raise ValueError(f"{key} {side} threshold")
    if isinstance(brackets, str):
        given["preset"] = brackets = _checks.choice("brackets", brackets, PRESETS)
    elif _checks.flag("brackets", brackets):
        given["preset"] = brackets = "practical"

    given |= {"delta": delta, "bound": bound}
    built = _search(index, given) if threshold is None else _screen(index, threshold, given)
    numbers = {key: _checks.number(key, value) for key, value in params.items()} | {**built.params}
    check_index(index, numbers)
    keywords = (*_GOOD_ARM, *_DISCOVERY, "bound")
    options = {key: value for key, value in built.options.items() if key in keywords}
    options = {"brackets": brackets or False, **options}
    return dataclasses.replace(built, name=name, params=numbers, options=options)


def _search(index: Index, settings: dict[str, Any]) -> Algorithm:
    bracketed = "preset" in settings
    if bracketed and settings.pop("recommend", "lower-bound") != "lower-bound":
        raise ValueError("recommend must be 'lower-bound' with brackets, which are compared by it")
    ucb = good_arm.infinite_ucb(**settings) if bracketed else good_arm.ucb(**settings)
    return good_arm.sampled_by_index(index, ucb)


def _screen(index: Index, threshold: float, settings: dict[str, Any]) -> Algorithm:
    _checks.choice("control", settings.setdefault("control", "fwer"), ("fwer", "fdr"))
    bracketed = "preset" in settings
    if "greedy" in settings and not bracketed:
        raise ValueError("greedy needs brackets, among which it chooses")
    factory: Callable[..., Algorithm] = discovery.infinite_ucb if bracketed else discovery.ucb
    ucb = factory(threshold, **settings)
    return discovery.sampled_by_index(index, ucb)
