"""The paper's closed loop: plan a stimulus, apply it, estimate again. And the verdict at its end."""

import logging
from contextlib import suppress

import torch

from stimtrain.model.fixed_point import PRECISE, count_unconverged
from stimtrain.model.rollout import trajectory
from stimtrain.rig.gate import EPISODES, OutOfTime, Runaway, StopRun
from stimtrain.rig.runaway import IGNITED
from stimtrain.training.observer import Observer
from stimtrain.training.result import Result, ignition_forecast
from stimtrain.training.run import NoFurtherProgress, Run
from stimtrain.training.schedule import Phase

log = logging.getLogger(__name__)

WATCHED_MINUTES, WATCHED_STEPS = 60.0, 20  # of rest, for ignition


def run_loop(run: Run, observer: Observer) -> Result:
    """Train until the task is learned or a budget is spent. All storing and showing is the observer's."""
    try:
        with count_unconverged() as run.measurements.unconverged:
            run.catch_up()
            if not run.has_estimate or run.estimator.survey_is_due:
                run.survey()
                run.record_accuracy_before()
                _review(run, observer)
            run.reserve(run.setup.criteria[0].upkeep(run.estimator.belief()))
            while phase := run.next_phase():
                observer.cycle_begins(run, phase)
                cycle(run, phase)
                _review(run, observer, phase)
    except StopRun as stop:
        run.stopped_by = stop
    run.milestones.endings += run.has_estimate and ran_its_course(run)
    observer.settled(run, is_last=True)  # first, so that an extended run bears no other trace of ending here
    has_episodes = run.has_estimate and run.setup.criteria[0].episode_count("after")
    success, reason = conclude_by_episodes(run, observer) if has_episodes else conclude(run)
    if run.has_estimate:
        observer.measured(run.measurements.measure_last())
    return run.result("finished", success, reason)


def cycle(run: Run, phase: Phase) -> None:
    """Run one cycle of the three steps."""
    # 1. Choose the stimulus whose plasticity takes the estimated network towards the task.
    stimulation = run.choose_stimulus(phase)

    # 2. Hold it on the tissue while the synapses change.
    with run.gate.phase(phase.name), run.controller_at_work(phase):
        rates = run.channels.stimulate(stimulation)
    if phase.is_planned:
        run.controller.observe(rates)

    # 3. Probe the tissue, and revise the estimate. The gate may have added cycles to quiet the tissue.
    run.feed.deliver()
    if run.estimator.survey_is_due:
        run.survey()


def _review(run: Run, observer: Observer, phase: Phase | None = None) -> None:
    """After the survey or a cycle: see whether the task is learned, and report."""
    run.check_learned()
    observer.measured(run.measurements.measure(phase))
    observer.settled(run)


def conclude_by_episodes(run: Run, observer: Observer) -> tuple[bool, str | None]:
    """Let the tissue play the task's episodes, which have the last word. Kept tasks must pass after them."""
    (new, *others), marks, shortfall = run.setup.criteria, run.milestones, None
    try:
        if ran_its_course(run):
            _play(run, observer)
            shortfall = new.shortfall(run.measurements.history.trials)
    except StopRun as stop:
        run.stopped_by = stop
    run.is_confirmed &= not others
    passes, reason = conclude(run)
    success = ran_its_course(run) and not shortfall and (passes or not others)
    marks.learned_at, marks.learned_lost_at = (marks.learned_at or run.gate.cycles) if success else None, None
    run.measurements.judged_on, run.confirmed_at = EPISODES, None
    return success, None if success else shortfall or reason or str(run.stopped_by)


def _play(run: Run, observer: Observer) -> None:
    """Between two episodes comes the upkeep that the task asks for, as far as the budget has room."""
    new, gate, marks = run.setup.criteria[0], run.gate, run.milestones
    run.reserve()
    for number in range(count := new.episode_count("after")):
        affordable = gate.seconds_left / run.schedule.seconds_per_cycle / (count - number)
        upkeep = int(min(new.upkeep(run.estimator.belief()), affordable)) if number else 0
        with suppress(OutOfTime):
            for left in range(upkeep, 0, -1):
                marks.upkeep_from = gate.cycles if marks.upkeep_from is None else marks.upkeep_from
                observer.cycle_begins(run, phase := Phase("upkeep", left))
                cycle(run, phase)
                observer.measured(run.measurements.measure(phase))
        run.play("after", number)


def conclude(run: Run) -> tuple[bool, str | None]:
    """Return whether the task is learned as the run ends, and if not, why."""
    if not run.has_estimate:
        return False, _reason(run)
    if isinstance(run.stopped_by, NoFurtherProgress):
        _test_once_more(run)
    success = run.measurements.judge()
    if success is None and not run.stopped_by:  # the tissue keeps its weights to itself
        try:
            was_learned = run.milestones.learned_at is not None
            success = run.is_confirmed or (was_learned and run.confirm(last=True))
        except StopRun as stop:
            run.stopped_by = type(stop)(f"{stop} before the task could be confirmed again")
    if ran_its_course(run):
        _record_last_accuracy(run)
    is_left_ignited = run.setup.limits.allow_runaway and run.gate.rest.runaways
    if not (is_left_ignited or isinstance(run.stopped_by, Runaway)):
        run.ignites_in = _minutes_to_ignition(run)
    if run.ignites_in is not None:
        log.warning(ignition_forecast(run.ignites_in))
    new, trials = run.setup.criteria[0], run.measurements.history.trials
    if success and not new.episode_count("after") and (shortfall := new.shortfall(trials)):
        return False, shortfall
    return (True, None) if success and not isinstance(run.stopped_by, Runaway) else (False, _reason(run))


def _test_once_more(run: Run) -> None:
    """A run that is stopped in mid-plan may have had no test since its estimate came to pass."""
    try:
        if run.confirm(last=True):
            run.is_confirmed, run.stopped_by, run.milestones.learned_at = True, None, run.gate.cycles
    except StopRun as stop:
        run.stopped_by = stop


def ran_its_course(run: Run) -> bool:
    """Say whether no fault ended the run."""
    return run.stopped_by is None or isinstance(run.stopped_by, OutOfTime | NoFurtherProgress)


def _record_last_accuracy(run: Run) -> None:
    """Spend the time that was kept back for the last trials. The estimator hears of none of it."""
    run.feed.is_closed, run.gate.reserved = True, 0.0
    try:
        run.record_accuracy("training")
        run.record_accuracy("test")
    except StopRun as stop:
        log.warning("The last trials could not be recorded: %s.", stop)


@torch.no_grad()
def _minutes_to_ignition(run: Run) -> float | None:
    """Return when the resting tissue is forecast to fire on by itself, if that is within an hour."""
    belief, cycles = run.estimator.belief(), 60 * WATCHED_MINUTES / run.setup.clock.cycle_seconds
    rest = belief.network.weights.new_zeros(WATCHED_STEPS + 1, run.setup.electrodes.width)
    durations = [0.0] + [cycles / WATCHED_STEPS] * WATCHED_STEPS
    for step, state in enumerate(
        trajectory(belief.network.with_solver(PRECISE), belief.rule, rest, durations)
    ):
        if (state.rates > IGNITED).sum() > 1:
            return WATCHED_MINUTES * step / WATCHED_STEPS
    return None


def _reason(run: Run) -> str:
    learned_at, measurements = run.milestones.learned_at, run.measurements
    if run.stopped_by:
        reason = str(run.stopped_by)
    elif learned_at is None:
        reason = run.schedule.spent_budget()
    else:
        reason = f"it counted as learned at cycle {learned_at}, but fails the final test"
    if run.objection and ran_its_course(run):
        reason += f": {run.objection}"
    if measurements.lasting[0] is not None:
        reason += f"; it lasts for only {measurements.lasting[0]:g} minutes of rest"
    if runaways := run.gate.rest.runaways:
        reason += f"; the tissue ignited at cycle {runaways[0]}"
    return reason
