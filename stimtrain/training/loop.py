"""The paper's closed loop: plan a stimulus, apply it, and estimate the connectivity again."""

from stimtrain.model.fixed_point import count_unconverged
from stimtrain.rig.gate import StopRun
from stimtrain.training.ending import conclude, ran_its_course
from stimtrain.training.observer import Observer
from stimtrain.training.result import Result
from stimtrain.training.run import Run
from stimtrain.training.schedule import Phase


def run_loop(run: Run, observer: Observer) -> Result:
    """Train until the task is learned or a budget is spent. All storing and showing is the observer's."""
    try:
        with count_unconverged() as run.measurements.unconverged:
            run.catch_up()
            if not run.has_estimate or run.estimator.survey_is_due:
                run.survey()
                run.record_accuracy_before()
                _review(run, observer)
            while phase := run.next_phase():
                observer.cycle_begins(run, phase)
                cycle(run, phase)
                _review(run, observer, phase)
    except StopRun as stop:
        run.stopped_by = stop
    run.milestones.endings += run.has_estimate and ran_its_course(run)
    observer.settled(run, is_last=True)  # first, so that an extended run bears no other trace of ending here
    success, reason = conclude(run)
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
