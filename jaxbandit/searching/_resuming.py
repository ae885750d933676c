"""The experiment behind a search: a new one, or the one that the same call left in a file."""

from __future__ import annotations

import dataclasses
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxbandit.exceptions import SetupWarning, warn
from jaxbandit.log.design import Design, DesignOptions
from jaxbandit.protocol import Algorithm
from jaxbandit.searching._candidates import LabelledValues
from jaxbandit.searching._fingerprint import VERSION, Fingerprint
from jaxbandit.searching.session import SearchSession

_EAGER_SECONDS = 2.0
PYTHON = "{}.{}".format(*sys.version_info)


class StoredContents(NamedTuple):
    """A digest of each candidate and item, as `Design.digest` holds them."""

    version: int
    candidates: list[str]
    items: list[str]
    python: str | None = None  # whose bytecode they cover; version 1 did not say

    @classmethod
    def of(cls, design: Design, path: Any) -> StoredContents:
        if design.digest is None:
            raise ValueError(f"{path} is an experiment that was not started by search")
        if (stored := json.loads(design.digest))["version"] > VERSION:
            raise ValueError(
                f"{path} is a search of version {stored['version']}: upgrade jaxbandit"
            )
        return cls(**stored)


class Contents:
    """A search's candidates and items, and their fingerprints.

    The candidates' are taken at once, since a candidate may be edited before its scores are reused.
    Items may be many and large, so theirs wait until they are needed, as do those of any candidates
    that could not be read within a moment.
    """

    def __init__(self, candidates: LabelledValues, items: LabelledValues | None) -> None:
        self.candidates, self.items = candidates, items
        self._taken: dict[tuple[str, int], list[tuple[str, list[str], bool]]] = {}
        deadline = time.monotonic() + _EAGER_SECONDS
        while time.monotonic() < deadline and self._take_next(candidates, VERSION):
            pass

    def stored(self, version: int = VERSION) -> StoredContents:
        groups = self._digests(self.candidates, version), self._digests(self.items, version)
        return StoredContents(version, *groups, PYTHON)

    def unreadable(self) -> list[str]:
        """A sentence on each value that cannot be read in full. A file needs a name for it."""
        doubts = []
        for group in filter(None, (self.candidates, self.items)):
            for index, (_, unread, _) in enumerate(self._fingerprints(group, VERSION)):
                if not unread:
                    continue
                doubts.append(
                    f"{group.describe(index)} is or holds a {unread[0]} that cannot be read"
                )
                if group.names is None:
                    remedy = "give labels, or " if group.noun == "candidate" else "give "
                    raise ValueError(
                        f"{doubts[-1]}, so a resumed search could not recognise it: {remedy}the "
                        f"{group.noun}s as a dict from names to {group.noun}s"
                    )
        return doubts

    def with_code(self, group: LabelledValues) -> list[int]:
        """The positions of the values that hold functions."""
        found = self._fingerprints(group, VERSION)
        return [index for index, (*_, has_code) in enumerate(found) if has_code]

    def _digests(self, group: LabelledValues | None, version: int) -> list[str]:
        """A value that cannot be read in full goes by its name too, or else by its address."""
        if group is None:
            return []
        names = group.names or [str(id(value)) for value in group.values]
        return [
            Fingerprint((name, digest)).digest if unread else digest
            for name, (digest, unread, _) in zip(
                names, self._fingerprints(group, version), strict=True
            )
        ]

    def _fingerprints(self, group: LabelledValues, version: int) -> list[Any]:
        while self._take_next(group, version):
            pass
        return self._taken[group.noun, version]

    def _take_next(self, group: LabelledValues, version: int) -> bool:
        """Take a group's next fingerprint, and say whether there was one to take."""
        taken = self._taken.setdefault((group.noun, version), [])
        if len(taken) == len(group.values):
            return False
        found = Fingerprint(group.values[len(taken)], version)
        taken.append((found.digest, found.unread, found.has_code))
        return True


def session_for(
    path: str | os.PathLike[str] | None,
    algorithm: Algorithm,
    contents: Contents,
    options: DesignOptions,
    revise: Callable[[Design], Design],
) -> SearchSession:
    """A new session, whose design `revise` completes; or the one that this call left at `path`."""
    labels, items = contents.candidates.labels(), contents.items
    if items:
        options = dataclasses.replace(options, items=items.names or range(len(items.values)))
    if path is None:
        return SearchSession.create(None, algorithm, labels, options, revise)
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must name a file, got {path!r}")
    doubts = []
    if unread := contents.unreadable():
        more = f" (and so for {len(unread) - 1:,} more)" if unread[1:] else ""
        doubts.append(f"{unread[0]}{more}, so a change to that part would go unnoticed")
    if not Path(path).expanduser().exists():
        digest = json.dumps(contents.stored()._asdict(), separators=(",", ":"))
        options = dataclasses.replace(options, digest=digest)
        return SearchSession.create(path, algorithm, labels, options, revise)

    session = SearchSession.open(path)
    stored = StoredContents.of(session.design, path)
    now = contents.stored(stored.version)
    if stored.python not in (None, PYTHON) and _match_code_by_name(session, contents, stored, now):
        doubts.append(
            f"{path} was started on Python {stored.python}, so its functions are compared by name "
            "alone, and a change to one would go unnoticed"
        )
    wanted = SearchSession.create(None, algorithm, labels, options, revise).design
    changes = [
        _change("candidates", contents.candidates, stored.candidates, now.candidates),
        _change("items", items, stored.items, now.items),
    ]
    if named := "; ".join(filter(None, [*changes, *_other_settings(session.design, wanted)])):
        raise ValueError(
            f"{path} holds another search: {named}. Undo that, or use a new path, with this one "
            "as reuse= to keep the scores that still apply"
        )
    for doubt in doubts:
        warn(doubt, SetupWarning)
    return session


def _match_code_by_name(
    session: SearchSession, contents: Contents, stored: StoredContents, now: StoredContents
) -> bool:
    """Give values that hold functions their stored digests, if their names are unchanged."""
    with session.transaction(write=False) as ledger:
        labels, is_any = list(ledger.labels), False
    groups = [(contents.candidates, labels, stored.candidates, now.candidates)]
    if contents.items:
        groups.append((contents.items, list(session.design.items), stored.items, now.items))
    for group, old_names, before, digests in groups:
        is_numbered = group.noun == "item" and not group.names
        names = [*map(str, range(len(digests)))] if is_numbered else group.labels()
        for index in contents.with_code(group):
            if old_names[index : index + 1] == [names[index]]:
                digests[index], is_any = before[index], True
    return is_any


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
            "noisy": design.noisy,
            **(design.settings if stored.algorithm == wanted.algorithm else {}),
        }

    before, now = stated(stored), stated(wanted)
    for name in stored.traits.former_settings.keys() - before.keys():
        now.pop(name, None)  # The release that began it had no such keyword, and its way stays.
    return [
        f"its {name} is {before.get(name)}, not {now.get(name)}"
        for name in before | now
        if before.get(name) != now.get(name)
    ]
