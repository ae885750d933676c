"""The package's algorithms by name, and which to use when the user names none.

An algorithm is listed by being in the `__all__` of its goal's package, such as `good_arm`.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from jaxbandit import discovery, good_arm, top_k
from jaxbandit._core.steps import steps_of
from jaxbandit._goals import GOALS
from jaxbandit._objective import DEFAULT_DELTA
from jaxbandit.protocol import Algorithm, goal_of, objective_of, traits_of

Factory = Callable[..., Algorithm]


def factories(goal: str) -> dict[str, Factory]:
    """The factories for a goal such as "good_arm", by names such as "ucb"."""
    package = importlib.import_module(f"jaxbandit.{goal}") if goal in GOALS else None
    return {name: getattr(package, name) for name in package.__all__} if package else {}


def factory_of(name: str) -> Factory | None:
    """The factory of an algorithm's full name, such as "good_arm.ucb"; None for a user's own."""
    goal, _, short_name = name.partition(".")
    return factories(goal).get(short_name)


def rebuilt(name: str, settings: Mapping[str, Any]) -> Algorithm:
    """The algorithm that a name and settings stand for."""
    if (factory := factory_of(name)) is None:
        raise ValueError(f"algorithm must be one of jaxbandit's own, to be stored; got {name!r}")
    return factory(**settings)


def as_stored(name: str, settings: Mapping[str, Any]) -> Algorithm:
    """`rebuilt`, from a file. A keyword that its release lacked does what that release did."""
    former = traits_of(rebuilt(name, settings)).former_settings
    return rebuilt(name, {**former, **settings})


def is_as_built(algorithm: Algorithm) -> bool:
    """Whether it is one of the package's, so that its name and its settings say all about it."""
    steps, factory = steps_of(algorithm), factory_of(algorithm.name)
    if steps is None or factory is None:
        return False
    try:
        built = factory(**algorithm.settings)
    except (TypeError, ValueError):
        return False
    return steps in (steps_of(built), traits_of(built).for_graded_rewards)


def check_storable(algorithm: Any) -> None:
    """Refuse an algorithm that `rebuilt` would not give back, as a file holds no functions."""
    name = getattr(algorithm, "name", repr(algorithm))
    rebuilt(name, getattr(algorithm, "settings", {}))
    if not is_as_built(algorithm):
        raise ValueError(
            f"algorithm is called {name} but has been changed, and a search or an experiment "
            "runs only jaxbandit's own algorithms. To run yours on real rewards, use jb.stepper"
        )


def default_factory(
    *, discovers: bool, selects: bool = False, certifies: bool = False, on_items: bool = False
) -> Factory:
    """For arms beyond a threshold if it `discovers`, the best k if it `selects`, or else one."""
    if discovers:
        return discovery.evalue_search
    if selects:  # A search that does not certify follows the ranks, in place of equal shares.
        return top_k.certify if certifies else top_k.uniform
    if certifies:
        return good_arm.certify
    return good_arm.paired if on_items else good_arm.empirical_bayes


def default_algorithm(
    *,
    threshold: float | None = None,
    top: int | None = None,
    epsilon: float | None = None,
    minimize: bool = False,
    delta: float | None = None,
    on_items: bool = False,
) -> Algorithm:
    """`default_factory`'s algorithm, for the arguments that `search` and `plan` take."""
    if threshold is not None and epsilon is not None:
        raise ValueError("give epsilon to seek the best, or threshold to seek all beyond it")
    if threshold is not None and top is not None:
        raise ValueError("give top to seek the best few, or threshold to seek all beyond it")
    delta = DEFAULT_DELTA if delta is None else delta
    factory = default_factory(
        discovers=threshold is not None,
        selects=top is not None,
        certifies=epsilon is not None,
        on_items=on_items,
    )
    if threshold is not None:
        return factory(threshold, delta=delta, below=minimize)
    return factory(*(x for x in (top, epsilon) if x is not None), delta=delta, minimize=minimize)


def uniform_baseline(algorithm: Algorithm) -> Algorithm | None:
    """Equal shares for all arms, with the same objective; None for two sides, which it lacks."""
    objective = objective_of(algorithm)
    if objective.k is not None:
        return top_k.uniform(objective.k, minimize=objective.seeks_low)
    if not goal_of(algorithm).tests_arms:
        return good_arm.uniform(minimize=objective.seeks_low)
    if objective.two_sided or objective.threshold is None:
        return None
    control = "fdr" if objective.controls_fdr else "fwer"
    return discovery.uniform(
        objective.threshold, delta=objective.delta, control=control, below=objective.seeks_low
    )


def shortest_settings(algorithm: Algorithm) -> dict[str, Any]:
    """The fewest keywords from which its factory builds one of the package's algorithms."""
    settings = algorithm.settings
    for key in algorithm.settings:
        rest = {other: value for other, value in settings.items() if other != key}
        try:
            if rebuilt(algorithm.name, rest).settings == algorithm.settings:
                settings = rest
        except (TypeError, ValueError):  # The key has no default, or none that suits the others.
            continue
    return settings
