"""Keeps a run on disk as it goes: its checkpoint, and the files that people read."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from stimtrain.errors import WriteError
from stimtrain.rig.gate import EPISODES
from stimtrain.runs.run_folder import RunFolder
from stimtrain.runs.stored_run import tabulate
from stimtrain.training.observer import Observer
from stimtrain.training.result import Result
from stimtrain.training.run import Run

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 5.0
LARGEST_SHARE = 0.02  # of the wall time that saving may take
BRIEFLY = 0.1  # seconds to wait for a viewer while there is training to do


class RunWriter(Observer):
    """Saves every few seconds, at the end, and whenever `is_urgent`.

    The run goes on without the files that people read, since on Windows a viewer may hold one for long.

    Args:
        fingerprint: of the run's parts, before it has used them.
        extra_state: returns what other observers want kept in the checkpoint.
    """

    def __init__(
        self,
        folder: RunFolder,
        fingerprint: dict[str, str],
        extra_state: Callable[[Run], dict[str, Any]],
        is_urgent: Callable[[], bool],
    ) -> None:
        self._folder, self._fingerprint = folder, fingerprint
        self._extra_state, self._is_urgent, self._due = extra_state, is_urgent, 0.0
        self._pending: dict[str, Mapping[str, Any] | None] = {}  # by file; None removes it
        self._warned: set[str] = set()

    def began(self, run: Run) -> None:
        setup, description = run.setup, run.setup.task.describe()
        arrays = {key: value for key, value in description.items() if isinstance(value, np.ndarray)}
        task = {key: value for key, value in description.items() if key not in arrays}
        about = {"task": task, "electrode_count": setup.electrodes.count, "fingerprint": self._fingerprint}
        self._pending |= {"run.json": setup.describe() | about, "task.npz": arrays}
        self._pending |= {"error.txt": None, "report.html": None}
        if not (activation := setup.task.physics.activation).is_standard:
            self._pending["activation.npz"] = tabulate(activation, setup.task.n_neurons)
        self._write_files(run, run.result("running"))

    def settled(self, run: Run, is_last: bool = False) -> None:
        started = time.monotonic()
        if is_last:
            if run.has_estimate or not run.setup.simulator:
                self._write_checkpoint(run)
        elif started >= self._due or self._is_urgent():
            self._write_checkpoint(run)
            self._write_files(run, run.result("running"))
            now = time.monotonic()
            self._due = now + max(CHECKPOINT_SECONDS, (now - started) / LARGEST_SHARE)
        elif not run.setup.simulator:
            self._update(_protocol(*run.gate.arrays()))

    def ended(self, run: Run, result: Result, error: BaseException | None) -> None:
        if error and not run.setup.simulator:  # a simulation goes back to its last whole cycle instead
            with suppress(OSError):  # the journal has every trial, and the first error says more
                self._write_checkpoint(run)
        elif not run.setup.simulator and EPISODES in run.gate.seconds_by_phase:
            with suppress(OSError):
                self._note_episodes(run)
        self._write_files(run, result, warn=not isinstance(error, WriteError))
        if error and result.status == "failed":
            self._folder.write_traceback(error)

    def _write_checkpoint(self, run: Run) -> None:
        self._folder.write_state(run.snapshot() | self._extra_state(run))

    def _note_episodes(self, run: Run) -> None:
        """They came after the last checkpoint, and an extended run would charge them to its budget."""
        if state := self._folder.read_state():
            state["record"]["milestones"]["survey_probes"] = run.milestones.survey_probes
            self._folder.write_state(state | {"seconds_by_phase": run.gate.seconds_by_phase})

    def _write_files(self, run: Run, result: Result, warn: bool = True) -> None:
        files, is_last = _protocol(result.stimulation, result.rates), result.status != "running"
        if run.measurements.network:
            files["network.npz"] = run.measurements.network
            files["history.npz"] = run.measurements.history.arrays()
        if not self._update(files, is_last, warn) and result.status == "finished":
            result = replace(result, status="interrupted")  # so that resuming writes what is missing
        if not self._update({"result.json": result.summary()}, is_last, warn) and is_last:
            self._folder.overwrite_status("failed" if result.status == "failed" else "interrupted")

    def _update(self, files: Mapping[str, Any], is_last: bool = False, warn: bool = True) -> bool:
        """Write these .json and .npz files, and all that are overdue. Return whether none is left."""
        self._pending |= files
        folder = self._folder if is_last else RunFolder(self._folder.path, BRIEFLY)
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


def _protocol(stimulation: np.ndarray, rates: np.ndarray) -> dict[str, dict[str, Any]]:
    return {"protocol.npz": {"stimulation": stimulation, "rates": rates}}
