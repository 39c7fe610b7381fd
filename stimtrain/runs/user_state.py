"""What belongs to the user and not to a run, and so must not travel with a run's folder."""

import hashlib
import logging
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from platformdirs import user_state_path

log = logging.getLogger(__name__)

STATE_VARIABLE = "STIMTRAIN_STATE_DIR"
USER_ID = os.getuid() if hasattr(os, "getuid") else 0  # as `stat` reports on Windows


def state_folder(name: str) -> Path:
    """Return a folder that only this user can read or write, and make it if need be.

    It is `name` under $STIMTRAIN_STATE_DIR, or else under the system's place for such state
    (~/.local/state/stimtrain on Linux). If that cannot be written, as with a read-only home, it is
    among the temporary files instead, and lasts only as long as they do.
    """
    with suppress(OSError, RuntimeError):  # RuntimeError: the user has no home
        root = os.environ.get(STATE_VARIABLE) or user_state_path("stimtrain", appauthor=False)
        return _made_private(Path(root).expanduser().absolute() / name)
    return _made_private(Path(tempfile.gettempdir(), f"stimtrain-{USER_ID}-{name}"))


def vouch_for(stored: dict[str, Any]) -> None:
    """Note that the user wrote or allowed this content of a config.yaml, wherever it is moved."""
    try:
        _mark(stored).touch()
    except OSError as error:
        log.warning("Cannot note that this run is yours, so resuming it will need trust=true: %s", error)


def is_vouched_for(stored: dict[str, Any]) -> bool:
    with suppress(OSError):
        return _mark(stored).exists()
    return False


def _mark(stored: dict[str, Any]) -> Path:
    return (
        state_folder("trusted") / hashlib.sha256(yaml.safe_dump(stored, sort_keys=False).encode()).hexdigest()
    )


def _made_private(folder: Path) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.lstat()
    # Among the temporary files, someone else may have made the folder first, or a link in its place.
    if not (stat.S_ISDIR(status.st_mode) and status.st_uid == USER_ID and os.access(folder, os.W_OK)):
        raise PermissionError(
            f"{folder} is not this user's to write: set ${STATE_VARIABLE} to a folder that is"
        )
    folder.chmod(0o700)
    return folder
