"""Keeps a run on disk as it goes: its checkpoint, and the files that people read."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from stimtrain.errors import WriteError
from stimtrain.runs.activation_table import tabulate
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
        files: dict[str, Any] = {
            "run.json": about,
            "task.npz": arrays,
            "error.txt": None,
            "report.html": None,
        }
        if not (activation := run.setup.task.physics.activation).is_standard:
            files["activation.npz"] = tabulate(activation, run.setup.task.n_neurons)
        self._views.update(files)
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
            with suppress(OSError):  # the journal has every trial, and the first error says more
                self._write_checkpoint(run)
        self._write_files(run, result, warn=not isinstance(error, WriteError))
        if error and result.status == "failed":
            self._folder.write_traceback(error)

    def _write_checkpoint(self, run: Run) -> None:
        self._folder.write_state(run.snapshot() | self._extra_state(run))

    def _write_files(self, run: Run, result: Result, warn: bool = True) -> None:
        files, is_last = _protocol(result.stimulation, result.rates), result.status != "running"
        if run.measurements.network:
            files |= {
                "network.npz": run.measurements.network,
                "history.npz": run.measurements.history.arrays(),
            }
        if not self._views.update(files, is_last, warn) and result.status == "finished":
            result = replace(result, status="interrupted")  # so that resuming writes what is missing
        if not self._views.update({"result.json": result.summary()}, is_last, warn) and is_last:
            self._folder.overwrite_status("failed" if result.status == "failed" else "interrupted")


def _protocol(stimulation: np.ndarray, rates: np.ndarray) -> dict[str, dict[str, Any]]:
    return {"protocol.npz": {"stimulation": stimulation, "rates": rates}}
