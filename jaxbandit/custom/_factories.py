"""Algorithms from one function of the user's: an index of one arm, or scores for all arms."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxbandit import _checks, discovery, good_arm
from jaxbandit._core.brackets import KEYWORDS, PRESETS
from jaxbandit._core.capabilities import Index
from jaxbandit._core.steps import steps_of
from jaxbandit.custom._policy import Policy
from jaxbandit.engine.user_code import check_index
from jaxbandit.protocol import Algorithm, traits_of

_GOOD_ARM, _DISCOVERY = ("recommend", "minimize"), ("control", "bh_level", "greedy", "below")


def index_policy(
    index: Index,
    *,
    name: str = "index_policy",
    brackets: bool | str | Mapping[str, Any] = False,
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
            are negated with `minimize` or `below`, so that higher is always better. Rewards that
            lie over 8,192σ from 0 also have `params["center"]` taken off, which is otherwise 0.
        name: What summaries and plots call the algorithm.
        brackets: True or "practical", or "theory", to sample within the paper's brackets. A dict
            gives any of their keywords in `good_arm.infinite_ucb`: "preset", "first_bracket",
            "growth", "pace", "share", "draw", "stop_at_n" and "prune".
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
            "threshold". They are traced, so a sweep over them compiles once. One that the index
            never reads gets a warning.

    >>> index_policy(lambda arm, params: arm.mean + params["c"] / arm.count, name="mine", c=2)
    mine(c=2.0, delta=0.05, brackets=False, recommend='lower-bound', bound='lil')
    """
    choices = {"recommend": recommend, "control": control, "bh_level": bh_level, "greedy": greedy}
    given = _given(name, threshold, choices, {"minimize": minimize, "below": below})
    brackets, keywords = _bracket_keywords(brackets)
    built = _built(index, threshold, {**given, **keywords, "delta": delta, "bound": bound}, params)
    algorithm = _named(built, name, params, {"brackets": brackets})
    check_index(index, algorithm)
    return algorithm


def policy(
    score: Index,
    *,
    name: str = "policy",
    brackets: bool | str | Mapping[str, Any] = False,
    pull_each_once: bool = True,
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
    """Pull every arm once, then always the one with the highest of `score(arms, params)`.

    All n arms are scored at every pull, so a pull costs O(n). Among more than about a hundred arms,
    prefer `index_policy` if an arm's score depends only on its own count and mean.

    The scores decide only what is pulled: recommendations and discoveries rest on the package's own
    confidence bounds. Ties are broken in an order that is drawn once for each trial.

    Args:
        score: A function that JAX can trace, and that gives [n] numbers. `arms.count`, `.mean`,
            `.variance` and `.sigma` are [n] float32, with the arms in the order that you gave them.
            `.low` and `.high` are the rewards' range, `.pulls` is the total so far, and `.key` is a
            JAX key that is fresh at each pull. All are in your own units, even with `minimize` or
            `below`: it is for `score` to favour low means. The variance divides by the count.
        name: What summaries and plots call the algorithm.
        brackets: As in `index_policy`. The highest score in the bracket whose turn it is then
            wins. Where brackets share no samples, `arms` has only those of that bracket.
        pull_each_once: If false, `score` chooses from the start. An arm with no pulls then has a
            count, a mean and a variance of 0.
        threshold: Discover the arms above it, in place of recommending one. An arm that has been
            accepted is pulled no more.
        delta: The error probability of those bounds.
        bound: A name in `confidence.BOUNDS`, for those bounds.
        recommend: The arm with the best "lower-bound" (the default) or "mean".
        minimize: Recommend the lowest mean, and measure regret against it.
        control: With a threshold: "fwer" by default, which is proven for any scores, or "fdr".
        bh_level: For "fdr", as in `discovery.infinite_ucb`.
        greedy: For brackets with a threshold, as in `discovery.infinite_ucb`.
        below: Seek means below the threshold.
        **params: Numbers, which `score` finds in its `params` beside "delta" and any "threshold".
            They are traced, so a sweep over them compiles once. One that `score` never reads gets
            a warning when the policy is run.

    >>> policy(lambda arms, params: arms.mean + params["c"] / arms.count, name="mine", c=2)
    mine(c=2.0, delta=0.05, pull_each_once=True, recommend='lower-bound', bound='lil')
    """
    if not callable(score):
        raise ValueError(f"score must be a function of (arms, params), got {score!r}")
    choices = {"recommend": recommend, "control": control, "bh_level": bh_level, "greedy": greedy}
    if greedy is not None and brackets is False:  # It is then a number of the user's own.
        params["greedy"] = choices.pop("greedy")  # type: ignore[assignment]
    given = _given(name, threshold, choices, {"minimize": minimize, "below": below})
    brackets, keywords = _bracket_keywords(brackets)
    built = _built(None, threshold, {**given, **keywords, "delta": delta, "bound": bound}, params)
    judge, once = steps_of(built), _checks.flag("pull_each_once", pull_each_once)
    assert judge is not None
    options = {"brackets": brackets} if brackets else {}  # Stored files know a run by its settings.
    steps = Policy(judge, score, once, has_brackets=bool(brackets))
    return _named(steps.in_place_of(built), name, params, {**options, "pull_each_once": once})


def _bracket_keywords(brackets: Any) -> tuple[Any, dict[str, Any]]:
    """The argument `brackets` as the settings list it, and as keywords of `infinite_ucb`."""
    if isinstance(brackets, Mapping):
        if unknown := [name for name in brackets if name not in KEYWORDS]:
            raise ValueError(f"brackets may hold {', '.join(KEYWORDS)}; got {unknown[0]!r}")
        plain = {name: x.item() if hasattr(x, "item") else x for name, x in brackets.items()}
        return plain or "practical", {"preset": "practical", **plain}
    if isinstance(brackets, str):
        return brackets, {"preset": _checks.choice("brackets", brackets, PRESETS)}
    if not isinstance(brackets, bool | np.bool_):
        raise ValueError(
            f"brackets must be True, False, a preset's name, or a dict such as "
            f"{{'first_bracket': 8, 'growth': 4}}; got {brackets!r}"
        )
    return ("practical", {"preset": "practical"}) if brackets else (False, {})


def _built(
    index: Index | None, threshold: float | None, settings: dict[str, Any], params: dict[str, float]
) -> Algorithm:
    """The package's algorithm that samples by `index`; with None, the one that judges a policy."""
    built = _search(index, settings) if threshold is None else _screen(index, threshold, settings)
    if "pace" not in params:
        return built
    if built.params.get("pace", params["pace"]) != params["pace"]:
        raise ValueError("pace is given both in brackets and as a number of your own: rename yours")
    if "pace" in built.params:
        return built
    steps: Any = steps_of(built)
    unpaced = dataclasses.replace(steps.brackets, reads_pace=False)
    return dataclasses.replace(steps, brackets=unpaced).in_place_of(built)


def _given(
    name: str, threshold: float | None, choices: dict[str, Any], flags: dict[str, bool]
) -> dict[str, Any]:
    """The keywords that were given, once they are known to suit the goal."""
    if not isinstance(name, str) or not name or name.startswith(("good_arm.", "discovery.")):
        raise ValueError(f"name must be some text, and not that of a built-in, got {name!r}")
    given = {key: value for key, value in choices.items() if value is not None}
    given |= {key: True for key, value in flags.items() if _checks.flag(key, value)}
    for key in given:
        if key in (_DISCOVERY if threshold is None else _GOOD_ARM):
            side = "needs a" if threshold is None else "is for a good arm, so it takes no"
            raise ValueError(f"{key} {side} threshold")
    return given


def _named(
    built: Algorithm, name: str, params: dict[str, float], options: dict[str, Any]
) -> Algorithm:
    """The algorithm under the user's name, with the user's keywords as its settings."""
    numbers = {key: _checks.number(key, value) for key, value in params.items()} | {**built.params}
    keywords = (*_GOOD_ARM, *_DISCOVERY, "bound")
    options |= {key: value for key, value in built.options.items() if key in keywords}
    own = tuple(key for key in params if key not in built.params)
    traits = dataclasses.replace(traits_of(built), users_params=own)
    return dataclasses.replace(built, name=name, params=numbers, options=options, _traits=traits)


def _search(index: Index | None, settings: dict[str, Any]) -> Algorithm:
    bracketed = "preset" in settings
    if bracketed and settings.pop("recommend", "lower-bound") != "lower-bound":
        raise ValueError("recommend must be 'lower-bound' with brackets, which are compared by it")
    ucb = good_arm.infinite_ucb(**settings) if bracketed else good_arm.ucb(**settings)
    return good_arm.sampled_by_index(index, ucb)


def _screen(index: Index | None, threshold: float, settings: dict[str, Any]) -> Algorithm:
    _checks.choice("control", settings.setdefault("control", "fwer"), ("fwer", "fdr"))
    bracketed = "preset" in settings
    if "greedy" in settings and not bracketed:
        raise ValueError("greedy needs brackets, among which it chooses")
    factory: Callable[..., Algorithm] = discovery.infinite_ucb if bracketed else discovery.ucb
    ucb = factory(threshold, **settings)
    return discovery.sampled_by_index(index, ucb)
