"""Runs the loop with its observers attached: the run's folder, TensorBoard and the progress display."""

import errno
import logging
from contextlib import suppress
from dataclasses import replace

from stimtrain.monitoring.progress import LogLines
from stimtrain.monitoring.tensorboard import Board
from stimtrain.rig.durable import write_error
from stimtrain.rig.handover import Handover
from stimtrain.runs.resuming import fingerprint, finished_result, refuse_changes, refuse_cut_journal
from stimtrain.runs.run_folder import RunFolder
from stimtrain.runs.writer import RunWriter
from stimtrain.training.loop import run_loop
from stimtrain.training.observer import Interruption, Observer, Observers
from stimtrain.training.result import Result
from stimtrain.training.run import Run
from stimtrain.training.setup import Setup

log = logging.getLogger(__name__)

DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def execute(setup: Setup, folder: RunFolder | None, display: LogLines, report: bool) -> Result:
    """Take a run to its end. `folder` must be claimed; if it holds a checkpoint, the run goes on from it."""
    interruption = Interruption()
    watching = [setup.tissue] if isinstance(setup.tissue, Observer) else []
    if folder is None:
        observer = Observers(display, interruption, *watching)
        return _observed(Run(setup, progress=observer.step), observer, display, interruption)
    checkpoint, parts = folder.read_state(setup.device, setup.simulator), fingerprint(setup)
    if checkpoint or (not setup.simulator and folder.journal(setup.task.n_neurons).read().trials):
        refuse_changes(folder, setup, parts)
    if not (result := finished_result(folder, setup)):
        if not setup.simulator:
            refuse_cut_journal(folder, setup, checkpoint)
        board = Board(folder, checkpoint)
        writer = RunWriter(folder, parts, board.snapshot, lambda: interruption.requested)
        observer = Observers(writer, board, display, interruption, *watching)
        journal = None if setup.simulator else folder.journal(setup.task.n_neurons, setup.electrodes.width)
        result = _observed(
            Run(setup, journal, checkpoint, observer.step), observer, display, interruption, folder
        )
    if report and not (folder.path / "report.html").exists():
        _write_report(folder)
    return replace(result, folder=folder.path)


def _observed(
    run: Run,
    observer: Observer,
    display: LogLines,
    interruption: Interruption,
    folder: RunFolder | None = None,
) -> Result:
    if isinstance(run.setup.tissue, Handover):
        run.setup.tissue.on_wait = observer.waiting
    with interruption, display:
        try:
            observer.began(run)
            result = run_loop(run, observer)
        except BaseException as error:
            failure = error
            if folder and isinstance(error, OSError) and error.errno in DISK_FAULTS:
                failure = write_error(error, folder.path)
            cause = f"{type(failure).__name__}: {failure}" if isinstance(failure, Exception) else None
            with suppress(OSError):  # the first error says more
                observer.ended(run, run.result("failed" if cause else "interrupted", error=cause), failure)
            if failure is error:
                raise
            raise failure from None
        observer.ended(run, result, None)
    interruption.check()
    return result


def _write_report(folder: RunFolder) -> None:
    try:
        from stimtrain.report.page import write_run_report

        write_run_report(folder.path)
    except OSError as error:
        log.error("The run is stored, but not its report: %s", error)
    except Exception:
        log.exception("The run is stored, but its report could not be drawn.")
