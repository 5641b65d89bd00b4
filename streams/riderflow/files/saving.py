"""Giving a file its name only once it is whole, so that a full disk or a kill leaves no part of one."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def draft_of(target: Path) -> Iterator[Path]:
    """A path to write to. If all goes well its file takes the place of `target`, and otherwise it is deleted."""
    target = target.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent} to write {target.name} in")
    with TemporaryDirectory(prefix="riderflow-draft-", dir=target.parent) as folder:
        yield (draft := Path(folder, target.name))
        _to_disk(draft)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    with suppress(OSError):  # not every system can do this for a folder
        _to_disk(target.parent, os.O_RDONLY)


def save(target: Path, data: bytes) -> None:
    # A pipe or a device cannot be replaced, nor can a file in a folder that is not ours to change.
    if target.exists() and not (target.is_file() and os.access(target.resolve().parent, os.W_OK)):
        target.write_bytes(data)
        return
    with draft_of(target) as draft:
        draft.write_bytes(data)


def _to_disk(path: Path, mode: int = os.O_RDWR) -> None:
    """Some file systems report a full disk only now."""
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
