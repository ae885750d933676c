"""From the arguments of `Experiment.create` to the first entries of its log."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxbandit import _checks
from jaxbandit._version import __version__
from jaxbandit.arms import MAX_ARMS, Arms, unknown_arms
from jaxbandit.engine._world import may_share_items
from jaxbandit.live._ledger import Entry
from jaxbandit.live._setup import MAX_OBSERVATIONS, Setup, algorithm_called, texts
from jaxbandit.protocol import FREE_OF_SIGMA, Algorithm, needs_stated_noise


def first_entries(
    algorithm: Algorithm,
    arms: Arms | Iterable[Any],
    *,
    sigma: Any = None,
    reward_range: tuple[float, float] | None = None,
    reference: Any = None,
    pilot: Any = None,
    capacity: int | None = None,
    rounds: int | None = None,
    seed: int = 0,
    max_observations: float | None = None,
    items: Iterable[Any] | None = None,
    digest: str | None = None,
) -> list[Entry]:
    if isinstance(arms, str | os.PathLike):
        raise ValueError("arms must be labels or Arms, such as read_arms(path)")
    algorithm_called(
        getattr(algorithm, "name", repr(algorithm)), getattr(algorithm, "settings", {})
    )
    is_estimate = False
    if isinstance(arms, Arms) and sigma is reward_range is None:
        is_estimate = arms._noise_is_estimated and needs_stated_noise(algorithm)
        if is_estimate or not arms._noise_is_estimated:
            sigma, reward_range = arms.sigma, arms.reward_range
    labels, controls = texts(arms.labels if isinstance(arms, Arms) else arms), texts(reference)
    n = len(labels) - sum(map(set(controls).__contains__, labels))
    if not n:
        raise ValueError("arms is empty: it needs at least one label that is not a reference")
    is_stated = sigma is not None or reward_range is not None
    noise = unknown_arms(len(labels), sigma if is_stated else 1, reward_range, None, None, "")
    algorithm = _with_its_evalue(algorithm, is_stated, bool(controls))
    uses_sigma = is_stated and algorithm.options.get("evalue") not in FREE_OF_SIGMA
    if max_observations is None:  # Brackets take room in proportion to it.
        max_observations = 10**7 if "first_bracket" in algorithm.options else MAX_OBSERVATIONS
    setup = Setup(
        algorithm=algorithm.name,
        settings=algorithm.settings,
        sigma=noise.sigma.tolist() if uses_sigma else None,
        reward_range=noise.reward_range,
        noise_is_estimated=is_estimate,
        seed=_checks.integer("seed", seed, 0, 2**32 - 1),
        max_observations=_checks.integer("max_observations", max_observations, 1, MAX_OBSERVATIONS),
        version=__version__,
        capacity=n if capacity is None else _checks.integer("capacity", capacity, n, MAX_ARMS),
        reference=list(dict.fromkeys(controls)),
        rounds=None if rounds is None else _checks.integer("rounds", rounds),
        items=texts(items),
        shares_items=items is not None and may_share_items(algorithm),
        digest=digest,
    )
    if algorithm.needs_range and setup.reward_range is None:
        raise ValueError(f"reward_range is needed by the bound of {algorithm.name}")
    if not is_stated and needs_stated_noise(algorithm):
        other = "search without epsilon" if setup.certifies else "use evalue_search as it comes"
        raise ValueError(
            f"sigma or reward_range is needed: {algorithm.name} rests its guarantee on it. State "
            f"one, or {other}"
        )
    if setup.capacity > n:
        _check_room(setup, algorithm)
    if items is not None and (not setup.items or controls or algorithm.withhold is None):
        culprit = "a reference" if controls else algorithm.name
        raise ValueError(
            f"items cannot be used with {culprit}" if setup.items else "items is empty"
        )
    labels += sorted(set(controls).difference(labels), key=controls.index)
    measured: list[Entry] = []
    if pilot is not None:
        from jaxbandit.live import _pilot

        setup, measured = _pilot.taken_in(_pilot.read(pilot), setup, labels)
    return [{"kind": "create", "setup": dataclasses.asdict(setup), "label": labels}, *measured]


def _with_its_evalue(algorithm: Algorithm, is_stated: bool, has_reference: bool) -> Algorithm:
    evalue = algorithm.options.get("evalue")
    if has_reference and evalue not in ("auto", "reference"):
        raise ValueError("reference needs discovery.evalue_search, with its evalue left at 'auto'")
    if evalue == "reference" and not has_reference:
        raise ValueError("evalue='reference' needs a reference: the label of a control")
    if evalue != "auto" or (is_stated and not has_reference):
        return algorithm
    chosen = "reference" if has_reference else "symmetric"
    return algorithm_called(algorithm.name, algorithm.settings | {"evalue": chosen})


def _check_room(setup: Setup, algorithm: Algorithm) -> None:
    if algorithm.withhold is None or setup.is_scripted or setup.has_brackets or setup.certifies:
        raise ValueError(
            f"capacity cannot be used with {algorithm.name}, which needs all its arms from the "
            "start; empirical_bayes and evalue_search can leave room for more"
        )
    if np.ndim(setup.sigma or 0):
        raise ValueError("capacity needs one sigma for all arms")
