"""An operator's suspensions, kept over restarts as empty files beside the audit log."""

import os
from pathlib import Path

_PREFIX = "suspended-v1-"


def read_suspensions(directory: Path) -> frozenset[str]:
    return frozenset(path.name.removeprefix(_PREFIX) for path in directory.glob(f"{_PREFIX}*"))


def write_suspension(directory: Path, partner: str, suspended: bool) -> None:
    path = directory / f"{_PREFIX}{partner}"
    if suspended:
        path.touch()
    else:
        path.unlink(missing_ok=True)
    folder = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(folder)  # else a power cut could lift the suspension
    finally:
        os.close(folder)
