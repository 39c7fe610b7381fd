"""What belongs to the user and not to a run, and so must not travel with a run's folder."""

import hashlib
import logging
import os
from contextlib import suppress
from pathlib import Path

from platformdirs import user_state_path

log = logging.getLogger(__name__)

STATE_VARIABLE = "STIMTRAIN_STATE_DIR"
_FAULTS = (OSError, RuntimeError)  # the latter if the user has no home


def remember(subject: str, key: bytes, content: bytes = b"") -> None:
    """Keep `content` where only this user can read or write. If that fails, the run goes on without it."""
    try:
        file = _file(subject, key)
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        file.parent.chmod(0o700)
        file.touch(0o600)
        file.write_bytes(content)
    except _FAULTS as error:
        advice = f"Set ${STATE_VARIABLE} to a folder that you can write to"
        log.warning("Resuming this run will need trust=true or a new token (%s). %s.", error, advice)


def recall(subject: str, key: bytes) -> bytes | None:
    """Return what `remember` kept, or None."""
    with suppress(*_FAULTS):
        return _file(subject, key).read_bytes()
    return None


def _file(subject: str, key: bytes) -> Path:
    root = os.environ.get(STATE_VARIABLE) or user_state_path("stimtrain", appauthor=False)
    return Path(root).expanduser() / subject / hashlib.sha256(key).hexdigest()
