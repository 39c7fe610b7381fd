"""What happens after the last cycle: the verdict, its reason, and the last measurements."""

import logging

from stimtrain.rig.gate import OutOfTime, StopRun
from stimtrain.tasks.classification import Classification
from stimtrain.training import accuracy
from stimtrain.training.parts import parts_of
from stimtrain.training.run import AtItsBest, Run
from stimtrain.training.stopping.forecast import minutes_to_ignition

log = logging.getLogger(__name__)


def conclude(run: Run) -> tuple[bool, str | None]:
    """Return whether the task is learned as the run ends, and if not, why."""
    if not run.has_estimate:
        return False, _reason(run)
    if isinstance(run.stopped_by, AtItsBest):
        _look_once_more(run)
    success = run.measurements.judge()
    if success is None and not run.stopped_by:  # the tissue keeps its weights to itself
        try:
            was_learned = run.milestones.learned_at is not None
            success = run.is_confirmed or (was_learned and run.confirm(last=True))
        except StopRun as stop:
            run.stopped_by = type(stop)(f"{stop} before the task could be confirmed again")
    if _ran_its_course(run):
        _record_last_accuracy(run)
    run.ignites_in = minutes = minutes_to_ignition(run.bench, run.estimator)
    if minutes is not None and run.channels.ignited_at is None:
        log.warning("At rest, the tissue is forecast to ignite and fire by itself in %.0f minutes.", minutes)
    return (True, None) if success else (False, _reason(run))


def _look_once_more(run: Run) -> None:
    """A run that is stopped in mid-plan may have had no look since its estimate came to pass."""
    try:
        if run.confirm(last=True):
            run.is_confirmed, run.stopped_by, run.milestones.learned_at = True, None, run.gate.cycles
    except StopRun as stop:
        run.stopped_by = stop


def _ran_its_course(run: Run) -> bool:
    """Say whether no fault ended the run."""
    return run.stopped_by is None or isinstance(run.stopped_by, OutOfTime | AtItsBest)


def _record_last_accuracy(run: Run) -> None:
    """Spend the time that was kept back for a classification. The estimator hears of none of it."""
    run.feed.is_closed, run.gate.reserved = True, 0.0
    try:
        if run.test.trials and run.looked_at == run.gate.cycles:
            run.measurements.history.trials |= accuracy.as_arrays("training", run.test.trials)
        else:
            run.record_accuracy("training")
        run.record_accuracy("test")
    except StopRun as stop:
        log.warning("The last trials of the classification could not be recorded: %s.", stop)


def _reason(run: Run) -> str:
    learned_at, measurements, task = run.milestones.learned_at, run.measurements, parts_of(run.setup.task)[0]
    if run.stopped_by:
        reason = str(run.stopped_by)
    elif learned_at is None:
        reason = run.schedule.spent_budget()
    else:
        reason = f"it counted as learned at cycle {learned_at}, but fails the final test"
    if run.objection and _ran_its_course(run):
        reason += f": {run.objection}"
    if measurements.lasting[0] is not None:
        reason += f"; it lasts for only {measurements.lasting[0]:g} minutes of rest"
    if isinstance(task, Classification) and len(measurements.history.trials.get("training/rows", ())):
        cycles, scores = measurements.history.scalars()["metrics/accuracy"]
        source = "estimate" if measurements.judged_on == "probes" else "simulator"
        reason += (
            f"; the recorded accuracy is {measurements.metrics['accuracy']:.2f}, with {task.accuracy:g} "
            f"asked for, and the best by the {source} was {scores.max():.2f}, at cycle "
            f"{cycles[scores.argmax()]}"
        )
    if run.channels.ignited_at is not None:
        reason += f"; the tissue ignited at cycle {run.channels.ignited_at}"
    return reason
