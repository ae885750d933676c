"""Candidates or items, from whatever holds them, each with a label."""

from __future__ import annotations

import collections
import functools
import itertools
import numbers
import os
import re
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxbandit._text import shorten
from jaxbandit.searching._fingerprint import Fingerprint

MAX_VALUES = 10**6
_LABEL_WIDTH = 200
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class LabelledValues(NamedTuple):
    """The candidates, or the items, of a search."""

    noun: str  # "candidate" or "item"
    values: list[Any]
    names: list[str] | None  # if the user gave any

    def labels(self) -> list[str]:
        """Their names, or else how they print. Those that would be alike get their positions."""
        return _distinct(self.names or [shorten(_shown(x), _LABEL_WIDTH) for x in self.values])

    def full_labels(self) -> list[str]:
        """The same, uncut, so that a table of scores tells a long prompt from its edited copy."""
        return _distinct(self.texts())

    def texts(self) -> list[str]:
        """Their names, or else how they print, even where two are alike."""
        return self.names or [*map(_shown, self.values)]

    def describe(self, index: int) -> str:
        """One of them as messages name it, such as "candidate 3 ('brief')"."""
        label = self.names[index] if self.names else _shown(self.values[index])
        return f"{self.noun} {index} ({shorten(label, 40)!r})"


def labelled(noun: str, source: Any, labels: Any = None) -> LabelledValues:
    """A dict's values, a table's rows, or whatever else `source` yields."""
    names: Any = None
    pd = sys.modules.get("pandas")
    if isinstance(source, Mapping):
        names, source = source.keys(), source.values()
    elif pd and isinstance(source, pd.DataFrame | pd.Series):
        names = None if pd.api.types.is_integer_dtype(source.index) else source.index
        if source.ndim == 2:  # As objects, or a row's integers would become floats.
            source = (row for _, row in source.astype(object).iterrows())
    elif hasattr(source, "iter_rows"):  # Polars' and Arrow's tables would yield their columns.
        source = source.iter_rows(named=True)
    elif hasattr(source, "to_pylist"):
        source = source.to_pylist()
    elif isinstance(source, set | frozenset):
        if labels is not None:
            raise ValueError(f"labels cannot be matched with a set of {noun}s, which has no order")
        source = sorted(source, key=lambda thing: Fingerprint(thing).digest)
    values = _listed(f"{noun}s", source)
    if labels is not None and len(names := _listed("labels", labels)) != len(values):
        raise ValueError(f"there are {len(names):,} labels for {len(values):,} {noun}s")
    return LabelledValues(noun, values, None if names is None else [*map(str, names)])


def grid_warning(source: Any, labels: Any) -> list[str]:
    """A warning if the candidates look like scikit-learn's grid of settings."""

    def is_axis(values: Any) -> bool:
        is_list = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) == 1
        return is_list and all(x is None or isinstance(x, str | numbers.Number) for x in values)

    if labels is not None or not isinstance(source, Mapping):
        return []
    if not all(isinstance(key, str) and is_axis(values) for key, values in source.items()):
        return []
    return [
        f"each of the dict's {len(source):,} lists is one candidate. If they are a grid of "
        "settings, pass its combinations, as sklearn.model_selection.ParameterGrid(grid) gives "
        "them. If not, labels=list(candidates) silences this."
    ]


def _distinct(labels: list[str]) -> list[str]:
    uses = collections.Counter(labels)
    return [x if x.strip() and uses[x] == 1 else f"#{i} {x}" for i, x in enumerate(labels)]


def _listed(argument: str, source: Any) -> list[Any]:
    if isinstance(source, str | bytes | os.PathLike):
        raise ValueError(f"{argument} must be a list or the like, not one string or path")
    try:
        each = iter(source)
    except TypeError:
        kind = type(source).__name__
        raise ValueError(f"{argument} must be a list or the like, got {kind}") from None
    if not (values := list(itertools.islice(each, MAX_VALUES + 1))):
        raise ValueError(f"{argument} is empty")
    if len(values) > MAX_VALUES:
        raise ValueError(f"there can be at most {MAX_VALUES:,} {argument}")
    return values


def _shown(thing: Any) -> str:
    """How it prints, with NumPy's numbers as plain numbers."""
    with np.printoptions(legacy="1.25"):
        return _printed(thing)


def _printed(thing: Any) -> str:
    if isinstance(thing, str):
        return str(thing)
    if isinstance(thing, functools.partial):
        arguments = [*map(repr, thing.args), *(f"{k}={v!r}" for k, v in thing.keywords.items())]
        return _ADDRESS.sub("", f"{_shown(thing.func)}({', '.join(arguments)})")
    if callable(thing) and hasattr(thing, "__name__"):
        return str(thing.__name__)
    if (pd := sys.modules.get("pandas")) and isinstance(thing, pd.Series):
        thing = thing.to_dict()
    return " ".join(_ADDRESS.sub("", str(thing)).split())
