"""The report's main figures, drawn on a matplotlib axis: `stimtrain.plot.accuracy(folder, ax)`.

Each takes a run's folder, its result or what `load_run` returns, and an axis, by default pyplot's current
one. It returns the axis, and raises `InputError` if the run holds no such figure.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes

from stimtrain.errors import InputError
from stimtrain.report.drawing.chart import Chart
from stimtrain.report.run import calibration, timeline
from stimtrain.report.run.protocol import stimulation_raster
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.weights import matrix_chart
from stimtrain.report.tasks import association, classification
from stimtrain.runs.stored_run import StoredRun, load_run
from stimtrain.training.result import Result

__all__ = ["accuracy", "confusion", "cost", "protocol", "reach", "responses", "weights"]

Run = StoredRun | Result | str | Path


def cost(run: Run, ax: Axes | None = None) -> Axes:
    """Draw the task's cost and the regularization over the cycles."""
    return _draw(timeline.cost_chart, _replay(run), ax)


def protocol(run: Run, ax: Axes | None = None) -> Axes:
    """Draw what each neuron or electrode received in each cycle."""
    replay = _replay(run)
    if not replay.n_cycles:
        raise InputError(f"{replay.run.path} has had no cycle, so it has no protocol")
    return _draw(stimulation_raster, replay, ax)


def weights(run: Run, ax: Axes | None = None) -> Axes:
    """Draw the final weights: a simulator's own, or else the estimate."""
    replay = _replay(run)
    return _draw(partial(matrix_chart, values=replay.weights), replay, ax)


def responses(run: Run, ax: Axes | None = None) -> Axes:
    """Draw an association's outputs over the cycles, or how each class's channels answer each class."""
    replay = _replay(run, "association", "classification")
    is_association = replay.task["kind"] == "association"
    return _draw(association.traces_chart if is_association else classification.responses_chart, replay, ax)


def accuracy(run: Run, ax: Axes | None = None) -> Axes:
    """Draw a classification's accuracy over the tissue's minutes."""
    return _draw(classification.accuracy_chart, _replay(run, "classification"), ax)


def confusion(run: Run, ax: Axes | None = None) -> Axes:
    """Draw how often each class of a classification was taken for each."""
    return _draw(classification.confusion_chart, _replay(run, "classification"), ax)


def reach(run: Run, ax: Axes | None = None) -> Axes:
    """Draw the current that each cell gets from each electrode, as `estimator=twin` found it."""
    replay = _replay(run)
    if "reach" not in replay.run.diagnostics:
        raise InputError(f"the estimator of {replay.run.path} found no reach: use estimator=twin")
    return _draw(calibration.reach_chart, replay, ax)


def _replay(run: Run, *kinds: str) -> Replay:
    source = run.folder if isinstance(run, Result) else run
    stored = load_run(source) if isinstance(source, str | Path) else source
    if not isinstance(stored, StoredRun):
        raise InputError("a figure is drawn from a run's folder: pass folder= to train")
    if not len(stored.snapshots):
        raise InputError(f"{stored.path} stopped before its first estimate, so there is nothing to draw")
    if kinds and stored.task["kind"] not in kinds:
        raise InputError(
            f"this figure is for task={' or '.join(kinds)}, and {stored.path} is of another task"
        )
    return Replay(stored)


def _draw(chart: Callable[..., Chart], replay: Replay, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    return chart(replay, axes=ax).with_legend()
