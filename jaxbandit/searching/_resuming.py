"""The experiment behind a search: a new one, or the one that the same call left in a file."""

from __future__ import annotations

import json
import os
import warnings
from pathlib import Path
from typing import Any

from jaxbandit.live import Experiment
from jaxbandit.live._setup import Setup
from jaxbandit.protocol import Algorithm
from jaxbandit.searching._fingerprint import VERSION, Fingerprint
from jaxbandit.searching._things import Things


def experiment_for(
    path: str | os.PathLike[str] | None,
    algorithm: Algorithm,
    candidates: Things,
    items: Things | None,
    **options: Any,
) -> Experiment:
    """`options` are those of `Experiment.create`."""
    labels = candidates.labels()
    options["items"] = items and (items.names or range(len(items.values)))
    if path is None:
        return Experiment._create(None, algorithm, labels, **options)
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must name a file, got {path!r}")
    groups = {"candidates": candidates, "items": items}
    doubts: list[str] = []
    digests = {key: _digests(things, doubts) for key, things in groups.items()}
    if not Path(path).expanduser().exists():
        digest = json.dumps({"version": VERSION, **digests}, separators=(",", ":"))
        return Experiment._create(path, algorithm, labels, digest=digest, **options)

    experiment = Experiment(path)
    if experiment._setup.digest is None:
        raise ValueError(f"{path} is an experiment that was not started by search")
    if (stored := json.loads(experiment._setup.digest))["version"] > VERSION:
        raise ValueError(f"{path} is a search of version {stored['version']}: upgrade jaxbandit")
    wanted = Experiment._create(None, algorithm, labels, **options)._setup
    changes = [_change(key, groups[key], stored[key], digests[key]) for key in groups]
    if named := "; ".join(filter(None, [*changes, *_other_settings(experiment._setup, wanted)])):
        raise ValueError(f"{path} holds another search: {named}. Undo that, or use a new path")
    if doubts:
        warnings.warn(f"{doubts[0]}, so a change to that part would go unnoticed", stacklevel=3)
    return experiment


def _digests(things: Things | None, doubts: list[str]) -> list[str]:
    """What cannot be read to the end must have a name, which then stands for the rest."""
    if things is None:
        return []
    digests = []
    for index, value in enumerate(things.values):
        if (found := Fingerprint(value)).unread:
            doubt = f"{things.called(index)} is or holds a {found.unread[0]} that cannot be read"
            if things.names is None:
                remedy = "give labels, or " if things.noun == "candidate" else "give "
                raise ValueError(
                    f"{doubt}, so path could not tell it from another: {remedy}the "
                    f"{things.noun}s as a dict from names to {things.noun}s"
                )
            doubts.append(doubt)
            found = Fingerprint((things.names[index], found.digest))
        digests.append(found.digest)
    return digests


def _change(plural: str, things: Things | None, before: list[str], now: list[str]) -> str | None:
    if before == now:
        return None
    if things is None or len(before) != len(now):
        return f"it has {len(before):,} {plural}, not {len(now):,}"
    if sorted(before) == sorted(now):
        return f"its {plural} are in another order"
    first, *others = (i for i, digest in enumerate(now) if digest != before[i])
    more = f", and {len(others):,} more" if others else ""
    return f"{things.called(first)} has changed{more}"


def _other_settings(stored: Setup, wanted: Setup) -> list[str]:
    def stated(setup: Setup) -> dict[str, Any]:
        return {
            "algorithm": setup.algorithm,
            "reward_range": setup.reward_range and tuple(setup.reward_range),
            "sigma": setup.sigma if setup.states_sigma else None,
            "seed": setup.seed,
            **(setup.settings if stored.algorithm == wanted.algorithm else {}),
        }

    before, now = stated(stored), stated(wanted)
    return [
        f"its {name} is {before.get(name)}, not {now.get(name)}"
        for name in before | now
        if before.get(name) != now.get(name)
    ]
