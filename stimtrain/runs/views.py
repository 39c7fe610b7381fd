"""The files that are written for people and other programs. A run can go on, and be resumed, without them."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from stimtrain.runs.run_folder import RunFolder

log = logging.getLogger(__name__)

BRIEFLY = 0.1  # seconds to wait for a viewer while there is training to do


class Views:
    """Keeps what is to be written until it has been, since on Windows a viewer may hold a file for long."""

    def __init__(self, folder: RunFolder) -> None:
        self._patient, self._hurried = folder, RunFolder(folder.path, BRIEFLY)
        self._pending: dict[str, Mapping[str, Any] | None] = {}
        self._warned: set[str] = set()

    def update(
        self, contents: Mapping[str, Mapping[str, Any] | None], is_last: bool = False, warn: bool = True
    ) -> bool:
        """Write these .json and .npz files, and all that are overdue. Return whether none is left.

        A content of None removes its file.
        """
        self._pending |= contents
        folder = self._patient if is_last else self._hurried
        for name, content in list(self._pending.items()):
            write: Callable[..., None] = folder.write_json if name.endswith(".json") else folder.write_arrays
            try:
                if content is None:
                    (folder.path / name).unlink(missing_ok=True)
                else:
                    write(name, content)
                del self._pending[name]
            except OSError as error:
                if warn and (is_last or name not in self._warned):
                    advice = "Once it can be, resume the run." if is_last else "Training goes on."
                    log.warning(
                        "%s could not be updated (%s). %s", folder.path / name, error.strerror, advice
                    )
                self._warned.add(name)
        return not self._pending
