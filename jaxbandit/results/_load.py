"""From a file back to results."""

from __future__ import annotations

import os
from typing import Any

from jaxbandit.results import _storage
from jaxbandit.results._discovery import DiscoveryResult
from jaxbandit.results._good_arm import GoodArmResult
from jaxbandit.results._sweep import Sweep
from jaxbandit.results.records import GoodArmRecord


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `GoodArmResult`, `DiscoveryResult` or `Sweep` that `save` wrote to `path`.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, is not a result file, or is in a newer format.
    """
    axes, cells = _storage.read(path)
    results = [
        GoodArmResult(setup, record)
        if isinstance(record, GoodArmRecord)
        else DiscoveryResult(setup, record)
        for setup, record in cells
    ]
    return results[0] if axes is None else Sweep(axes, results)
