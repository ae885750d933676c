"""Several processes under `jax.distributed`: each runs a share, and all get the whole."""

from __future__ import annotations

import io

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit.engine._rows import Rows, merged


def share(cells: int, trials: int) -> NDArray[np.bool_]:
    """[cells, trials] which are this process's. Asking for more trials moves none."""
    turn = np.add.outer(np.arange(cells, dtype=np.int32), np.arange(trials, dtype=np.int32))
    return turn % jax.process_count() == jax.process_index()


def anywhere(*flags: bool) -> list[bool]:
    """Whether each flag is set in some process. Every process must call this."""
    if jax.process_count() == 1:
        return list(flags)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(np.array(flags)).any(axis=0).tolist()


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
