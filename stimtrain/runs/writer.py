"""Keeps a run on disk as it goes: its checkpoint, and the files that people read."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from stimtrain.runs.run_folder import RunFolder
from stimtrain.runs.views import Views
from stimtrain.training.observer import Observer
from stimtrain.training.result import Result
from stimtrain.training.run import Run

CHECKPOINT_SECONDS = 5.0
LARGEST_SHARE = 0.02  # of the wall time that saving may take


class RunWriter(Observer):
    """Saves every few seconds, at the end, and whenever `is_urgent`.

    Args:
        extra_state: returns what other observers want kept in the checkpoint.
    """

    def __init__(
        self, folder: RunFolder, extra_state: Callable[[Run], dict[str, Any]], is_urgent: Callable[[], bool]
    ) -> None:
        self._folder, self._extra_state, self._is_urgent = folder, extra_state, is_urgent
        self._views, self._due = Views(folder), 0.0

    def began(self, run: Run) -> None:
        description = run.setup.task.describe()
        arrays = {key: value for key, value in description.items() if isinstance(value, np.ndarray)}
        task = {key: value for key, value in description.items() if key not in arrays}
        about = run.setup.describe() | {"task": task, "electrode_count": run.setup.electrodes.count}
        self._views.update({"run.json": about, "task.npz": arrays, "error.txt": None, "report.html": None})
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
            self._views.update(_protocol(*run.gate.arrays()))

    def ended(self, run: Run, result: Result, error: BaseException | None) -> None:
        if error and not run.setup.simulator:  # a simulation goes back to its last whole cycle instead
            self._write_checkpoint(run)
        self._write_files(run, result)
        if error and result.status == "failed":
            with suppress(OSError):  # the error itself is on its way to the user
                self._folder.write_traceback(error)

    def _write_checkpoint(self, run: Run) -> None:
        self._folder.write_state(run.snapshot() | self._extra_state(run))

    def _write_files(self, run: Run, result: Result) -> None:
        files, is_last = _protocol(result.stimulation, result.rates), result.status != "running"
        if run.measurements.network:
            files |= {
                "network.npz": run.measurements.network,
                "history.npz": run.measurements.history.arrays(),
            }
        if not self._views.update(files, is_last) and result.status == "finished":
            result = replace(result, status="interrupted")  # so that resuming writes what is missing
        self._views.update({"result.json": result.summary()}, is_last)


def _protocol(stimulation: np.ndarray, rates: np.ndarray) -> dict[str, dict[str, Any]]:
    return {"protocol.npz": {"stimulation": stimulation, "rates": rates}}
