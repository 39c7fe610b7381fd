"""The way into the library, and the running of a setup, which the command shares."""

import logging
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from stimtrain.control.base import Controller
from stimtrain.control.lookahead import Lookahead
from stimtrain.errors import InputError
from stimtrain.estimation.base import Estimator
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.monitoring.progress import LogLines, for_terminal
from stimtrain.monitoring.tensorboard import Board
from stimtrain.rig.handover import Handover
from stimtrain.rig.limits import Limits
from stimtrain.rig.trial import Clock
from stimtrain.runs import resuming
from stimtrain.runs.run_folder import RunFolder
from stimtrain.runs.writer import RunWriter
from stimtrain.tasks.base import Task
from stimtrain.tissue.base import Noise, Tissue
from stimtrain.tissue.electrodes import Electrodes
from stimtrain.training.loop import run_loop
from stimtrain.training.observer import Interruption, Observer, Observers
from stimtrain.training.result import Result
from stimtrain.training.run import Run
from stimtrain.training.setup import Setup

log = logging.getLogger(__name__)

Settings = TypeVar("Settings", Clock, Limits)


def train(
    task: Task,
    tissue: Tissue | Handover,
    *,
    controller: Controller | None = None,
    estimator: Estimator | None = None,
    rule: PlasticityRule | None = None,
    electrodes: Electrodes | None = None,
    noise: Noise | None = None,
    clock: Clock | Mapping[str, float] | None = None,
    limits: Limits | Mapping[str, float | None] | None = None,
    cycles: int | None = None,
    minutes: float | None = None,
    effort: str = "quick",
    stop_when_learned: bool = True,
    upkeep: int = 0,
    upkeep_stimulation: bool = True,
    seed: int = 0,
    device: str = "cpu",
    folder: str | Path | None = None,
    resume: bool = False,
    report: bool = True,
) -> Result:
    """Teach `tissue` the task by stimulation alone.

    Args:
        controller: by default `Lookahead()`. Like the estimator, it serves one run only.
        estimator: by default `TrackingEstimator()`.
        rule: the plasticity that the tissue is assumed to follow; by default the task's own.
        electrodes: by default one for each neuron, over the task's own range.
        noise: what to expect of the recordings and the stimulation; by default none.
        clock: how long cycles and probes last: a `Clock`, or a mapping of its fields.
        limits: hard limits on all that is sent, and on the rates: `Limits`, or a mapping of its fields.
        cycles: the budget; by default the task's own.
        minutes: a budget of tissue time, probes and upkeep included, which is never overspent.
        effort: "thorough" lets the look-ahead plan for longer, also while each stimulus is being held.
        upkeep: how many cycles to hold the task for once it is learned, beyond the budget of cycles.
        upkeep_stimulation: if false, the tissue rests during those cycles instead.
        folder: where to store the run. With None, nothing is stored.
        resume: go on with the run in `folder`, if it holds one. Pass objects built as they were for its
            start; only `cycles`, `minutes`, `device` and `limits.allow_runaway` may differ.
        report: draw report.html in `folder`.

    Raises:
        InputError: before any stimulation, with every problem found.
        TissueError: the tissue raised, returned no recording, or stayed above `limits.rate`. The run is
            saved, as it is on Ctrl-C.
    """
    if resume and folder is None:
        raise InputError("resume=True needs the folder of the run")
    setup = Setup(
        task=task,
        tissue=tissue,
        controller=controller or Lookahead(),
        estimator=estimator or TrackingEstimator(),
        rule=rule or task.physics.rule,
        electrodes=electrodes or Electrodes(task.n_neurons, task.physics.stimulation_range),
        noise=noise or Noise(),
        clock=_settings(Clock, clock),
        limits=_settings(Limits, limits),
        cycles=cycles,
        minutes=minutes,
        effort=effort,
        stop_when_learned=stop_when_learned,
        upkeep=upkeep,
        upkeep_stimulation=upkeep_stimulation,
        seed=seed,
        device=device,
        plasticity_seconds=resuming.stored_plasticity_seconds(folder if resume else None),
    )
    with nullcontext() if folder is None else RunFolder(folder).claim(resume) as claimed:
        return execute(setup, claimed, for_terminal(), report)


def execute(setup: Setup, folder: RunFolder | None, display: LogLines, report: bool) -> Result:
    """Take a run to its end. `folder` must be claimed; if it holds a checkpoint, the run goes on from it."""
    if folder is None:
        return _run(setup, None, None, display)
    checkpoint = folder.read_state(setup.device, setup.simulator)
    if checkpoint or (not setup.simulator and folder.journal(setup.task.n_neurons).read().trials):
        resuming.refuse_changes(folder, setup)
    result = resuming.finished_result(folder, setup) or _run(setup, folder, checkpoint, display)
    if report and not (folder.path / "report.html").exists():
        _write_report(folder)
    return replace(result, folder=folder.path)


def _run(
    setup: Setup, folder: RunFolder | None, checkpoint: dict[str, Any] | None, display: LogLines
) -> Result:
    """Run the loop with its observers attached: the run's folder, TensorBoard and the progress display."""
    interruption, journal = Interruption(), None
    observers: list[Observer] = [display, interruption]
    if isinstance(setup.tissue, Observer):
        observers.append(setup.tissue)
    if folder and not setup.simulator:
        resuming.refuse_cut_journal(folder, setup, checkpoint)
        journal = folder.journal(setup.task.n_neurons, setup.electrodes.width)
    if folder:
        board = Board(folder, checkpoint)
        writer = RunWriter(
            folder, resuming.fingerprint(setup), board.snapshot, lambda: interruption.requested
        )
        observers = [writer, board, *observers]
    observer = Observers(*observers)
    run = Run(setup, journal, checkpoint, observer.step)
    if isinstance(setup.tissue, Handover):
        setup.tissue.on_wait = observer.waiting
    with interruption, display:
        try:
            observer.began(run)
            result = run_loop(run, observer)
        except BaseException as error:
            cause = f"{type(error).__name__}: {error}" if isinstance(error, Exception) else None
            with suppress(OSError):  # the first error says more
                observer.ended(run, run.result("failed" if cause else "interrupted", error=cause), error)
            raise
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


def _settings(kind: type[Settings], given: Settings | Mapping[str, Any] | None) -> Settings:
    if isinstance(given, kind):
        return given
    names = [field.name for field in fields(kind)]
    if given is None or (isinstance(given, Mapping) and set(given) <= set(names)):
        return kind(**given or {})
    title = kind.__name__
    raise InputError(f"{title.lower()} must be a {title}, or a mapping of {', '.join(names)}; got {given!r}")
