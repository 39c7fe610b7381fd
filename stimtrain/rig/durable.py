"""Writing files so that a crash or a power cut leaves each either whole or as it was."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from stimtrain.errors import WriteError

PATIENCE = 5.0  # seconds to wait for another program to let go of a file


@contextmanager
def replacing(target: Path, mode: int = 0o666, *, patience: float = PATIENCE) -> Iterator[IO[bytes]]:
    """Yield a stream whose content becomes `target` once it is all on disk, with permissions `mode`."""
    draft = target.with_name(f".{target.name}.partial")
    with writing(target):
        make_folder(target.parent)
        try:
            draft.unlink(missing_ok=True)  # one that came with the folder may be a link to any file
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            rename(draft, target, patience)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Turn the system's errors into a `WriteError` that names `target`."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), str(target)) from None


def rename(draft: Path, target: Path, patience: float = PATIENCE) -> None:
    """Windows refuses while any program has either open, as viewers and virus scanners do for a moment."""
    deadline = time.monotonic() + patience
    while True:
        try:
            draft.replace(target)
            break
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.02)
    sync_folder(target.parent)


def make_folder(folder: Path) -> None:
    new = [level for level in (folder, *folder.parents) if not level.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for level in new:
        sync_folder(level.parent)


def sync_folder(folder: Path) -> None:
    """A new or renamed file survives a power cut only once its folder is on disk too."""
    with suppress(OSError):  # Windows and some network drives cannot sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
