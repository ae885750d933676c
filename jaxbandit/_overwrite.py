"""Never writing over work that cannot be made again."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import BinaryIO

from jaxbandit._files import CHECKPOINT, RESULT, own_kind, written_whole
from jaxbandit.tables.filled_plates import IsTold, reason_to_keep


def replacing(
    path: str | os.PathLike[str], *, checkpoint: bool = False, is_told: IsTold | None = None
) -> contextlib.AbstractContextManager[BinaryIO]:
    """`written_whole`, but it refuses what `check_replaceable` does."""
    check_replaceable(path, checkpoint=checkpoint, is_told=is_told)
    return written_whole(path)


def check_replaceable(
    path: str | os.PathLike[str], *, checkpoint: bool = False, is_told: IsTold | None = None
) -> None:
    """Raise an OSError if `path` is an experiment, a checkpoint, a plate with answers, or no file.

    They are known by their content, whatever their name. Only the writer of a checkpoint, having
    read it, may replace it: it passes `checkpoint=True`. A plate may be replaced once all its
    answers are in an experiment, which passes `is_told` to show that.
    """
    target = Path(path).expanduser()
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(f"{path} cannot be written: it is a folder, a pipe or a device")
    if kind := own_kind(target):
        if kind != (CHECKPOINT if checkpoint else RESULT):
            rule = (
                "which a checkpoint never replaces" if kind == RESULT else "which is never replaced"
            )
            raise FileExistsError(f"{path} is {kind}, {rule}: choose another name")
    elif reason := reason_to_keep(target, is_told):
        raise FileExistsError(f"{path} {reason}")
