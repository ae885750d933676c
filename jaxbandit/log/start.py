"""From the arguments of `Experiment.create` to the first entries of its log."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxbandit import _checks
from jaxbandit._catalog import check_storable
from jaxbandit._noise import Noise, Source, resolve
from jaxbandit._version import __version__
from jaxbandit.arms import MAX_ARMS, Arms, unknown_arms
from jaxbandit.exceptions import SetupWarning, warn
from jaxbandit.log.design import MAX_OBSERVATIONS, Design, DesignOptions, texts
from jaxbandit.log.ledger import Entry
from jaxbandit.protocol import Algorithm, objective_of, traits_of

_USUAL_LIMIT_WITH_BRACKETS = 10**7  # observations: brackets take room in proportion to the limit


def first_entries(
    algorithm: Algorithm,
    arms: Arms | Iterable[Any],
    options: DesignOptions,
    revise: Callable[[Design], Design] | None = None,
) -> list[Entry]:
    """Check everything, and give the entry that creates an experiment and any of its pilot."""
    if isinstance(arms, str | os.PathLike):
        raise ValueError("arms must be labels or Arms, such as read_arms(path)")
    check_storable(algorithm)
    labels = texts(arms.labels if isinstance(arms, Arms) else arms)
    controls, items = texts(options.reference), texts(options.items)
    positive = _positive_controls(options, controls)
    n = len(labels) - sum(map({*controls, *positive}.__contains__, labels))
    if not n:
        raise ValueError("arms is empty: it needs at least one label that is not a reference")
    objective_of(algorithm).check_arms(n)
    noise = _known_noise(arms, len(labels), options)
    labels, noise = _with_controls_once(labels, noise, controls)
    noise = dataclasses.replace(noise, has_reference=bool(controls), items_run_out=bool(items))
    algorithm, noise, _ = resolve(algorithm, noise)

    limit, capacity, rounds = options.max_observations, options.capacity, options.rounds
    if limit is None:
        limit = (
            _USUAL_LIMIT_WITH_BRACKETS if traits_of(algorithm).has_brackets else MAX_OBSERVATIONS
        )
    design = Design(
        algorithm=algorithm.name,
        settings=algorithm.settings,
        sigma=None if noise.sigma is None else noise.sigma.tolist(),
        reward_range=noise.reward_range,
        noise_is_estimated=noise.source is Source.ESTIMATED,
        seed=_checks.integer("seed", options.seed, 0, 2**32 - 1),
        max_observations=_checks.integer("max_observations", limit, 1, MAX_OBSERVATIONS),
        version=__version__,
        capacity=n if capacity is None else _checks.integer("capacity", capacity, n, MAX_ARMS),
        reference=list(dict.fromkeys(controls)),
        positive=positive,
        rounds=None if rounds is None else _checks.integer("rounds", rounds),
        items=items,
        shares_items=bool(items) and objective_of(algorithm).may_share_items,
        uses_variance=True,
        digest=options.digest,
        columns=dict(options.columns or {}),
    )
    design = revise(design) if revise else design
    if design.capacity > n:
        _check_room(design, algorithm)
    if options.items is not None and (not items or controls or algorithm.withhold is None):
        culprit = "a reference" if controls else algorithm.name
        raise ValueError(f"items cannot be used with {culprit}" if items else "items is empty")

    if controls:
        _warn_if_controls_would_be_hits(design)

    labels += sorted(set(controls).difference(labels), key=controls.index)
    labels += sorted(set(positive).difference(labels), key=positive.index)
    measured: list[Entry] = []
    if options.pilot is not None:
        from jaxbandit.log import _pilot  # which loads pandas

        design, measured = _pilot.with_pilot(_pilot.read(options.pilot), design, labels)
    return [{"kind": "create", "setup": dataclasses.asdict(design), "label": labels}, *measured]


def _positive_controls(options: DesignOptions, reference: list[str]) -> list[str]:
    positive = list(dict.fromkeys(texts(options.positive)))
    if positive and not reference:
        raise ValueError("positive needs a reference: Z' compares the two kinds of control")
    if both := [label for label in positive if label in reference]:
        raise ValueError(f"{both[0]!r} cannot be both a reference and a positive control")
    return positive


def _known_noise(arms: Arms | Iterable[Any], n: int, options: DesignOptions) -> Noise:
    """What the user stated or, failing that, what `arms` tell."""
    if options.sigma is not None or options.reward_range is not None:
        checked = unknown_arms(n, sigma=options.sigma, reward_range=options.reward_range)
        return Noise(Source.STATED, checked.sigma, checked.reward_range)
    return Noise.measured(arms) if isinstance(arms, Arms) else Noise()


def _with_controls_once(
    labels: list[str], noise: Noise, controls: list[str]
) -> tuple[list[str], Noise]:
    """A pilot has a row for each well of a control, and those rows are one reference."""
    first = {control: labels.index(control) for control in controls if control in labels}
    kept = [place for place, label in enumerate(labels) if first.get(label, place) == place]
    if noise.sigma is not None and noise.sigma.ndim:
        noise = dataclasses.replace(noise, sigma=noise.sigma[kept])
    return [labels[place] for place in kept], noise


def _check_room(design: Design, algorithm: Algorithm) -> None:
    """Refuse a `capacity` for an algorithm that cannot leave arms out until they are added."""
    traits, objective = design.traits, design.objective
    compares_all = objective.epsilon is not None or objective.k is not None
    is_rigid = algorithm.withhold is None or traits.needs_own_pull_order or traits.has_brackets
    if is_rigid or compares_all:
        raise ValueError(
            f"capacity cannot be used with {algorithm.name}, which needs all its arms from the "
            "start; empirical_bayes and evalue_search can leave room for more"
        )
    if np.ndim(design.sigma or 0):
        raise ValueError("capacity needs one sigma for all arms")


def _warn_if_controls_would_be_hits(design: Design) -> None:
    objective = design.objective
    if objective.threshold and not objective.two_sided and objective.is_beyond(np.zeros(1))[0]:
        warn(
            "the threshold is compared with an arm's mean minus the reference's, so at "
            f"{objective.threshold:g} an arm that is just like the reference counts as a "
            f"discovery. If that is not meant, give {-objective.threshold:g}",
            SetupWarning,
        )
