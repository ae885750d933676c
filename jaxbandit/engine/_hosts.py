"""Several processes under `jax.distributed`: each runs a share, and all get the whole."""

from __future__ import annotations

import io
from typing import Self

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit.engine._rows import Rows, merged

_REASON_BYTES = 1000


def share(cells: int, trials: int) -> NDArray[np.bool_]:
    """[cells, trials] which are this process's. Asking for more trials moves none."""
    turn = np.add.outer(np.arange(cells, dtype=np.int32), np.arange(trials, dtype=np.int32))
    return turn % jax.process_count() == jax.process_index()


class OtherHostError(RuntimeError):
    """Another process of the run has failed."""


class Lockstep:
    """A context in which all processes meet at each call of `anywhere`, and once more on leaving.

    A process that raises an exception in it goes to one last meeting, where the others raise
    `OtherHostError`. They would otherwise wait there for ever.
    """

    def __init__(self) -> None:
        self._others_expect_us = True  # false once a meeting has failed or has reported a failure

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._others_expect_us:
            self._meet(False, False, error)

    def anywhere(self, unfinished: bool, interrupted: bool) -> tuple[bool, bool]:
        """Whether some process is unfinished, and whether some process was interrupted."""
        return self._meet(unfinished, interrupted, None)

    def union(self, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Where some process's `mask` is true."""
        if jax.process_count() == 1:
            return mask
        from jax.experimental.multihost_utils import process_allgather

        self._meet(False, False, None)  # in case a process has failed on its way here
        bits = np.bitwise_or.reduce(process_allgather(np.packbits(mask)))
        return np.unpackbits(bits, count=mask.size).reshape(mask.shape).astype(bool)

    def _meet(
        self, unfinished: bool, interrupted: bool, error: BaseException | None
    ) -> tuple[bool, bool]:
        if jax.process_count() == 1:
            return unfinished, interrupted
        from jax.experimental.multihost_utils import process_allgather

        self._others_expect_us = False
        reason = b"" if error is None else repr(error).encode(errors="replace")[:_REASON_BYTES]
        own = bytes([unfinished, interrupted]) + reason.ljust(_REASON_BYTES, b"\0")
        everyone = process_allgather(np.frombuffer(own, np.uint8))  # [processes, bytes]
        failed = np.flatnonzero(everyone[:, 2])
        if len(failed) and error is None:
            text = everyone[failed[0], 2:].tobytes().rstrip(b"\0").decode(errors="replace")
            raise OtherHostError(f"the run stopped, as process {failed[0]} raised {text}")
        self._others_expect_us = not len(failed)
        return bool(everyone[:, 0].any()), bool(everyone[:, 1].any())


def gather(pieces: list[Rows]) -> list[Rows]:
    """The rows of all processes. Every process must call this."""
    if jax.process_count() == 1:
        return pieces
    from jax.experimental.multihost_utils import process_allgather

    # As bytes, because the shares differ in shape, and JAX would narrow their 64-bit fields.
    buffer = io.BytesIO()
    fields = {f"{i}/{k}": v for i, rows in enumerate(merged(pieces)) for k, v in rows.items()}
    np.savez(buffer, **fields)  # type: ignore[arg-type]
    own = np.frombuffer(buffer.getvalue(), np.uint8)
    sizes = process_allgather(np.uint32(own.size))
    shares = process_allgather(np.pad(own, (0, int(sizes.max()) - own.size)))
    everyone: dict[tuple[int, str], Rows] = {}
    for process, (packed, size) in enumerate(zip(shares, sizes, strict=True)):
        for path, values in np.load(io.BytesIO(packed[:size].tobytes())).items():
            piece, name = path.split("/")
            everyone.setdefault((process, piece), {})[name] = values
    return list(everyone.values())
