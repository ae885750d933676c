"""The experiment behind a search: a new one, or the one that the same call left in a file."""

from __future__ import annotations

import dataclasses
import json
import os
import warnings
from pathlib import Path
from typing import Any

from jaxbandit.live.design import Design, DesignOptions
from jaxbandit.live.session import Session
from jaxbandit.protocol import Algorithm
from jaxbandit.searching._candidates import LabelledValues
from jaxbandit.searching._fingerprint import VERSION, Fingerprint


def session_for(
    path: str | os.PathLike[str] | None,
    algorithm: Algorithm,
    candidates: LabelledValues,
    items: LabelledValues | None,
    options: DesignOptions,
) -> Session:
    """A new session, or the one at `path` if that was started by the same call."""
    labels = candidates.labels()
    if items:
        options = dataclasses.replace(options, items=items.names or range(len(items.values)))
    if path is None:
        return Session.create(None, algorithm, labels, options)
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must name a file, got {path!r}")
    groups = {"candidates": candidates, "items": items}
    doubts: list[str] = []
    digests = {key: _digests(group, doubts) for key, group in groups.items()}
    if not Path(path).expanduser().exists():
        digest = json.dumps({"version": VERSION, **digests}, separators=(",", ":"))
        return Session.create(path, algorithm, labels, dataclasses.replace(options, digest=digest))

    session = Session.open(path)
    if session.design.digest is None:
        raise ValueError(f"{path} is an experiment that was not started by search")
    if (stored := json.loads(session.design.digest))["version"] > VERSION:
        raise ValueError(f"{path} is a search of version {stored['version']}: upgrade jaxbandit")
    wanted = Session.create(None, algorithm, labels, options).design
    changes = [_change(key, groups[key], stored[key], digests[key]) for key in groups]
    if named := "; ".join(filter(None, [*changes, *_other_settings(session.design, wanted)])):
        raise ValueError(f"{path} holds another search: {named}. Undo that, or use a new path")
    if doubts:
        warnings.warn(f"{doubts[0]}, so a change to that part would go unnoticed", stacklevel=3)
    return session


def _digests(group: LabelledValues | None, doubts: list[str]) -> list[str]:
    """A digest of each value. One that cannot be read in full needs a name to stand for it."""
    if group is None:
        return []
    digests = []
    for index, value in enumerate(group.values):
        if (found := Fingerprint(value)).unread:
            doubt = f"{group.describe(index)} is or holds a {found.unread[0]} that cannot be read"
            if group.names is None:
                remedy = "give labels, or " if group.noun == "candidate" else "give "
                raise ValueError(
                    f"{doubt}, so path could not tell it from another: {remedy}the "
                    f"{group.noun}s as a dict from names to {group.noun}s"
                )
            doubts.append(doubt)
            found = Fingerprint((group.names[index], found.digest))
        digests.append(found.digest)
    return digests


def _change(
    plural: str, group: LabelledValues | None, before: list[str], now: list[str]
) -> str | None:
    """How the candidates or items differ from those that were stored, in words; or None."""
    if before == now:
        return None
    if group is None or len(before) != len(now):
        return f"it has {len(before):,} {plural}, not {len(now):,}"
    if sorted(before) == sorted(now):
        return f"its {plural} are in another order"
    first, *others = (i for i, digest in enumerate(now) if digest != before[i])
    more = f", and {len(others):,} more" if others else ""
    return f"{group.describe(first)} has changed{more}"


def _other_settings(stored: Design, wanted: Design) -> list[str]:
    def stated(design: Design) -> dict[str, Any]:
        return {
            "algorithm": design.algorithm,
            "reward_range": design.reward_range and tuple(design.reward_range),
            "sigma": design.sigma if design.resolved.noise.states_sigma else None,
            "seed": design.seed,
            **(design.settings if stored.algorithm == wanted.algorithm else {}),
        }

    before, now = stated(stored), stated(wanted)
    return [
        f"its {name} is {before.get(name)}, not {now.get(name)}"
        for name in before | now
        if before.get(name) != now.get(name)
    ]
