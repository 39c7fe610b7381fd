"""The report's main figures, drawn on a matplotlib axis: `stimtrain.plot.accuracy(folder, ax)`.

Each takes a run's folder, its result or what `load_run` returns, and an axis, by default pyplot's current
one. It returns the axis, and raises `InputError` if the run holds no such figure.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from stimtrain.errors import InputError
from stimtrain.monitoring.pictures import calibration
from stimtrain.report import charts
from stimtrain.report.drawing import image
from stimtrain.report.replay import Replay
from stimtrain.report.tasks import association, classification, control, regression
from stimtrain.runs.stored_run import StoredRun, load_run
from stimtrain.training.result import Result

__all__ = ["accuracy", "confusion", "cost", "protocol", "reach", "responses", "returns", "values", "weights"]

Run = StoredRun | Result | str | Path


def cost(run: Run, ax: Axes | None = None) -> Axes:
    """Draw the task's cost and the regularization over the cycles."""
    return _draw(ax, charts.cost, _replay(run))


def protocol(run: Run, ax: Axes | None = None) -> Axes:
    """Draw what each neuron or electrode received in each cycle."""
    replay = _replay(run)
    if not replay.n_cycles:
        raise InputError(f"{replay.run.path} has had no cycle, so it has no protocol")
    return _draw(ax, charts.protocol, replay)


def weights(run: Run, ax: Axes | None = None) -> Axes:
    """Draw the final weights: a simulator's own, or else the estimate."""
    replay = _replay(run)
    return _draw(ax, charts.weights, replay, 0, f"weight ({replay.weights_source})")


def responses(run: Run, ax: Axes | None = None) -> Axes:
    """Draw an association's outputs over the cycles, or how each class's channels answer each class."""
    replay = _replay(run, "association", "classification", "control")
    return _draw(ax, association.traces if "lit" in replay.task else classification.responses, replay)


def accuracy(run: Run, ax: Axes | None = None) -> Axes:
    """Draw a classification's accuracy over the tissue's minutes."""
    return _draw(ax, classification.accuracy, _replay(run, "classification", "control"))


def confusion(run: Run, ax: Axes | None = None) -> Axes:
    """Draw how often each class of a classification was taken for each."""
    return _draw(ax, classification.confusion, _replay(run, "classification", "control"))


def returns(run: Run, ax: Axes | None = None) -> Axes:
    """Draw the return of each episode that a tissue played under `task=control`."""
    return _draw(ax, control.returns, _replay(run, "control"))


def values(run: Run, ax: Axes | None = None) -> Axes:
    """Draw a regression's answers in single trials."""
    return _draw(ax, regression.answers, _replay(run, "regression"))


def reach(run: Run, ax: Axes | None = None) -> Axes:
    """Draw the current that each cell gets from each electrode, as `estimator=twin` found it."""
    replay = _replay(run)
    if "reach" not in replay.run.diagnostics:
        raise InputError(f"the estimator of {replay.run.path} found no reach: use estimator=twin")
    return _draw(ax, image, calibration(replay.run.diagnostics)["reach"])


def _replay(run: Run, *kinds: str) -> Replay:
    source = run.folder if isinstance(run, Result) else run
    stored = load_run(source) if isinstance(source, str | Path) else source
    if not isinstance(stored, StoredRun):
        raise InputError("a figure is drawn from a run's folder: pass folder= to train")
    if not len(stored.snapshots):
        raise InputError(f"{stored.path} stopped before its first estimate, so there is nothing to draw")
    if kinds and stored.task["kind"] not in kinds:
        raise InputError(f"this figure is for task={' or '.join(kinds)}, unlike the run in {stored.path}")
    return Replay(stored)


def _draw(ax: Axes | None, chart: Callable[..., None], *data: Any) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    earlier_images = len(ax.images)
    chart(ax, *data)
    for drawn in ax.images[earlier_images:][:1]:
        ax.figure.colorbar(drawn, ax=ax, label=drawn.get_label())
    handles = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    for text in ax.legend(handles.values(), handles, fontsize="small").get_texts() if handles else ():
        text.set_parse_math(False)
    return ax
