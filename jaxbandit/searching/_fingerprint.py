"""A digest of any Python object that is the same in every process.

It follows the object's contents, as `copy.deepcopy` would, and never its address or its hash.
What it gives is stored with a search, so a change to it needs a new `VERSION`.
"""

from __future__ import annotations

import collections
import copyreg
import dataclasses
import functools
import hashlib
import itertools
import pathlib
import sys
import types
from typing import Any

import numpy as np

VERSION = 2  # Version 1 did not read the file that a path names.
_PLAIN = (type(None), type(...), bool, int, float, complex, str)
_CONTAINERS = (list, tuple, set, frozenset, dict, collections.OrderedDict)
_CODE = "co_code", "co_consts", "co_names", "co_argcount", "co_kwonlyargcount"


class Fingerprint:
    """Of one object.

    Attributes:
        digest: 16 hexadecimal digits.
        unread: The types of the parts, such as connections, of which it holds only the type.
        has_code: Whether it covers bytecode, which differs between versions of Python.
    """

    def __init__(self, thing: Any, version: int = VERSION) -> None:
        self._version, self.has_code = version, False
        self.unread: list[str] = []
        # By id. Each object is kept, so that its id is not used again.
        self._seen: dict[int, tuple[Any, bytes]] = {}
        self._depth = 0
        try:
            digest = self._of(thing)
        except Exception:  # It is nested too deeply, or its own code refuses to show a part.
            self.unread, digest = [type(thing).__name__], _joined(_name(type(thing)))
        self.digest = digest.hex()[:16]

    def _of(self, thing: Any) -> bytes:
        if type(thing) in _PLAIN:
            return _joined(ascii(thing))
        if type(thing) is bytes:
            return _joined("bytes", thing)
        if id(thing) not in self._seen:
            self._depth += 1
            self._seen[id(thing)] = thing, _joined(f"the object at depth {self._depth}")
            self._seen[id(thing)] = thing, self._of_parts(thing)
            self._depth -= 1
        return self._seen[id(thing)][1]

    def _of_parts(self, thing: Any) -> bytes:
        if isinstance(thing, np.number | np.bool_ | np.str_) and type(thing.item()) in _PLAIN:
            return self._of(thing.item())
        if type(thing) in _CONTAINERS:
            parts = [*map(self._of, thing.items() if isinstance(thing, dict) else thing)]
            is_unordered = type(thing) in (set, frozenset, dict)
            return _joined(type(thing).__name__, *(sorted(parts) if is_unordered else parts))
        self.has_code |= isinstance(thing, types.CodeType)
        if isinstance(thing, pathlib.Path) and self._version > 1:
            return _joined("path", self._of(thing.as_posix()), _file_digest(thing))
        if (known := _known_parts(thing)) is not None:
            return self._of(known)
        unread = len(self.unread)
        if (copied := _copied_parts(thing)) is not None:
            digest = self._of(copied)
            if len(self.unread) == unread or _is_record(thing):
                return digest
        # What holds a lock or a socket is a client or the like, whose other parts change with use.
        self.unread[unread:] = [type(thing).__name__]
        return _joined(_name(type(thing)))


def _file_digest(path: pathlib.Path) -> bytes:
    """Of a file's contents. It is empty for a folder, or for what cannot be read."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError:
        return b""


def _known_parts(thing: Any) -> tuple[Any, ...] | None:
    """Of what cannot be copied, or is copied by name, or in a form that varies between versions."""
    if isinstance(thing, types.FunctionType):
        defaults = thing.__defaults__, thing.__kwdefaults__
        return "function", _name(thing), thing.__code__, defaults, thing.__closure__
    if isinstance(thing, types.CodeType):
        return "code", *(getattr(thing, field) for field in _CODE)
    if isinstance(thing, types.CellType):
        return ("cell",) if thing == types.CellType() else ("cell", thing.cell_contents)
    if isinstance(thing, types.MethodType):
        return "method", thing.__func__, thing.__self__
    if isinstance(thing, types.ModuleType):
        return "module", thing.__name__
    if isinstance(thing, type):
        return "class", _name(thing), _written_here(thing)
    if isinstance(thing, set | frozenset):
        return "set", type(thing), set(thing), getattr(thing, "__dict__", None)
    if (pd := sys.modules.get("pandas")) and isinstance(thing, pd.Series | pd.DataFrame):
        return "table", [axis.tolist() for axis in thing.axes], thing.to_numpy(object)
    jax = sys.modules.get("jax")
    if type(thing) is np.ndarray or (jax and isinstance(thing, jax.Array)):
        if jax and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
            return "key", str(thing.dtype), jax.random.key_data(thing)
        array = np.asarray(thing)
        values = array.tolist() if array.dtype.hasobject else array.tobytes()
        return "array", str(array.dtype), array.shape, values
    if callable(thing) and "__wrapped__" in getattr(thing, "__dict__", ()):  # a cache, or `jit`
        library = type(thing).__module__.partition(".")[0].removesuffix("lib")
        if library in ("functools", "jax") and not isinstance(thing, functools.partial):
            return "wrapper", library, thing.__wrapped__
    return None


def _written_here(kind: type) -> dict[str, Any]:
    """The methods and constants of a class whose name may stand for several, as in a notebook."""
    if kind.__module__ != "__main__" and "<locals>" not in kind.__qualname__:
        return {}
    return {
        name: member
        for name, member in vars(kind).items()
        if (name == "__call__" or not name.startswith("_"))
        and isinstance(member, (types.FunctionType, *_PLAIN))
    }


def _copied_parts(thing: Any) -> tuple[Any, ...] | None:
    """What a copy of it would be built from; or None if it has none, or nothing but its address."""
    if type(thing) is object:
        return None
    reducer = copyreg.dispatch_table.get(type(thing))
    try:
        recipe: Any = reducer(thing) if reducer else thing.__reduce_ex__(4)
    except Exception:  # Each library refuses in a way of its own.
        return None
    if isinstance(recipe, str):
        return "global", getattr(thing, "__module__", None), recipe
    maker, arguments, state, *members = [*recipe, None][:5]
    is_plain_maker = isinstance(maker, types.FunctionType) and maker.__closure__ is None
    added = [*itertools.chain.from_iterable(filter(None, members))]
    return "object", _name(maker) if is_plain_maker else maker, arguments, state, added


def _is_record(thing: Any) -> bool:
    kinds = tuple, list, dict, functools.partial, types.SimpleNamespace
    return isinstance(thing, kinds) or dataclasses.is_dataclass(thing)


def _name(named: Any) -> str:
    return f"{named.__module__}.{named.__qualname__}"


def _joined(kind: str, *parts: bytes) -> bytes:
    return hashlib.sha256(b"\0".join([kind.encode(), *parts])).digest()
