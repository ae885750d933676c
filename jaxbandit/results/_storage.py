"""The result file: an .npz archive of records under a JSON header.

docs/reference/formats.md describes it.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, assert_never

import numpy as np
from numpy.typing import NDArray

from jaxbandit._objective import PROTOCOL_SETTINGS, undeclared
from jaxbandit._overwrite import replacing
from jaxbandit.results.records import (
    RECORDS,
    DiscoveryRecord,
    Drawn,
    Events,
    GoodArmRecord,
    Record,
    RegretCurve,
    Setup,
    TopKRecord,
    objective_in,
)

FORMAT = "jaxbandit.results"
VERSION = 4
"""A file has the lowest version that can hold it, so that older releases open what they can."""

Axes = dict[str, list[Any]] | None  # None for a lone result
Cell = tuple[Setup, Record]
_FIRST_VERSIONS = {"good_arm": 1, "discovery": 1, "top_k": 4}  # that can hold each goal
_EVENT_FIELDS = ("last_recommended", "accepted", "last_selected")
_DAMAGE = (  # what zipfile, zlib, NumPy and json raise on bytes that they cannot follow
    ArithmeticError, AttributeError, EOFError, LookupError, OSError, RuntimeError, TypeError,
    ValueError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def write(path: str | os.PathLike[str], axes: Axes, cells: list[Cell]) -> None:
    arrays: dict[str, Any] = {}
    shared: dict[int, str] = {}  # by identity, so that cells with the same arms are hashed once

    def share(kind: str, values: NDArray[Any] | None) -> str | None:
        if values is None:
            return None
        if id(values) not in shared:
            stored = _encode(values.tolist()) if kind == "labels" else values
            shared[id(values)] = f"{kind}/{hashlib.sha256(stored.tobytes()).hexdigest()[:16]}"
            arrays[shared[id(values)]] = stored
        return shared[id(values)]

    entries, version = [], 1
    for i, (setup, record) in enumerate(cells):
        entry = {field.name: getattr(setup, field.name) for field in dataclasses.fields(setup)}
        entry |= {"means": share("means", setup.means), "labels": share("labels", setup.labels)}
        goal = next(name for name, kind in RECORDS.items() if isinstance(record, kind))
        version = max(version, _FIRST_VERSIONS[goal])
        present = {name: values for name, values in record._asdict().items() if values is not None}
        objective = objective_in(setup)
        if "lower_bound" in present and objective.seeks_low:
            present["upper_bound"], version = present.pop("lower_bound"), max(version, 2)
        if record.drawn is not None:
            drawn = present.pop("drawn")._asdict().items()
            present |= {f"drawn/{name}": values for name, values in drawn if values is not None}
        if setup.plate is None:
            del entry["plate"]
        if record.drawn is not None or record.counts is not None:
            version = max(version, 2)
        if setup.plate or objective.two_sided:
            version = max(version, 2)
        if record.regret is not None:
            present["regret/times"], present["regret/values"] = present.pop("regret")
            version = max(version, 3)
        if setup.pairing == "pull":
            del entry["pairing"]
        else:
            version = 4
        if setup.own_settings == _presumed_own(setup.settings):
            del entry["own_settings"]
        else:
            version = 4
        entries.append({"goal": goal, **entry, "arrays": list(present)})
        arrays |= {f"cells/{i}/{name}": np.asarray(values) for name, values in present.items()}
    header = _encode({"format": FORMAT, "version": version, "axes": axes, "cells": entries})

    with replacing(path) as file:
        np.savez_compressed(file, header=header, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Axes, list[Cell]]:
    problem = "is not a jaxbandit result file"
    with Path(path).expanduser().open("rb") as file:
        try:
            if file.read(4) == b"PK\x03\x04":
                file.seek(0)
                with np.load(file, allow_pickle=False) as archive:
                    header = _header(archive)
                    if header and header["version"] > VERSION:
                        problem = (
                            f"is in format {header['version']}, and this jaxbandit reads up to "
                            f"{VERSION}: upgrade jaxbandit"
                        )
                    elif header:
                        return _contents(header, archive)
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged or cut short: it cannot be loaded") from error
    raise ValueError(f"{path} {problem}")


def _header(archive: Mapping[str, NDArray[Any]]) -> dict[str, Any] | None:
    """The header, or None if this archive is someone else's."""
    if "header" not in archive or archive["header"].dtype != np.uint8:
        return None
    header = _decode(archive["header"])
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None


def _contents(
    header: dict[str, Any], archive: Mapping[str, NDArray[Any]]
) -> tuple[Axes, list[Cell]]:
    shared: dict[str | None, Any] = {None: None}
    cells = []
    for i, entry in enumerate(header["cells"]):
        for kind in ("means", "labels"):
            if (name := entry[kind]) not in shared:
                stored = archive[name]
                shared[name] = np.array(_decode(stored), object) if kind == "labels" else stored
                shared[name].flags.writeable = False
            entry[kind] = shared[name]
        entry["own_settings"] = tuple(entry.get("own_settings", _presumed_own(entry["settings"])))
        record = RECORDS[entry.pop("goal")]
        fields = dict.fromkeys(record._fields)
        for field in entry.pop("arrays"):
            stored = archive[f"cells/{i}/{field}"]
            fields[field] = Events(*stored) if field in _EVENT_FIELDS else stored
        if "drawn/event_mean" in fields:
            fields["drawn"] = Drawn._make(fields.pop(f"drawn/{x}", None) for x in Drawn._fields)
        if "regret/times" in fields:
            fields["regret"] = RegretCurve._make(
                fields.pop(f"regret/{x}") for x in RegretCurve._fields
            )
        if "upper_bound" in fields:
            fields["lower_bound"] = fields.pop("upper_bound")
        cells.append((Setup(**entry), record(**fields)))
    axes = header["axes"]
    if len(cells) != math.prod(map(len, (axes or {}).values())) or not all(map(_is_sound, cells)):
        raise ValueError("the arrays do not fit the header")
    return axes, cells


def _presumed_own(settings: Mapping[str, Any]) -> tuple[str, ...]:
    """`Setup.own_settings` in a file that does not list them, as none before format 4 does."""
    is_policy = "bound" in settings and settings.keys() & {"pull_each_once", "brackets"}
    return undeclared(settings, PROTOCOL_SETTINGS) if is_policy else ()


def _is_sound(cell: Cell) -> bool:
    """Whether the arrays have the shapes and ranges that the metrics index by."""
    setup, record = cell
    trials = len(record.stopped_at)
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        (setup.means, (setup.n,)),
        (setup.labels, (setup.n,)),
        (record.counts, (trials, setup.n)),
    ]
    ranges = [(record.stopped_at, setup.pulls + 1)]
    if isinstance(record, GoodArmRecord):
        events = record.last_recommended
        shapes += [(record.mean, (trials,)), (record.lower_bound, (trials,))]
        shapes.append((record.recommended, (trials, len(record.times))))
        ranges += [(record.recommended, setup.n), (record.times, setup.pulls + 1)]
    elif isinstance(record, DiscoveryRecord):
        events = record.accepted
        shapes += [(record.log_evalue, events.time.shape), (record.below, events.time.shape)]
    elif isinstance(record, TopKRecord):
        events, k = record.last_selected, objective_in(setup).k or 0
        shapes.append((record.selected, (trials, len(record.times), k)))
        shapes.append((record.best_means, (trials, k)))
        ranges += [(record.selected, setup.n), (record.times, setup.pulls + 1)]
    else:
        assert_never(record)
    if record.counts is not None:
        ranges.append((record.counts, setup.pulls + 1))
    if (drawn := record.drawn) is not None:
        *each_trial, event_mean, means = drawn
        shapes += [(np.asarray(values), (trials,)) for values in each_trial]
        shapes += [(event_mean, events.time.shape), (means, (trials, setup.n))]
    ranges += [(events.trial, trials), (events.arm, setup.n), (events.time, setup.pulls + 1)]
    return all(values is None or values.shape == shape for values, shape in shapes) and all(
        values.dtype.kind == "i" and ((values >= 0) & (values < end)).all()
        for values, end in ranges
    )


def _encode(value: Any) -> NDArray[np.uint8]:
    return np.frombuffer(json.dumps(value, default=_plain).encode(), np.uint8)


def _decode(stored: NDArray[np.uint8]) -> Any:
    return json.loads(stored.tobytes())


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise ValueError(f"settings must be JSON values to be saved, got {value!r}")
    return value.tolist()
