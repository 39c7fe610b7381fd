"""What the estimator found out about each cell, and how well it predicts new recordings."""

import math

import numpy as np
from matplotlib.axes import Axes

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import FULL, HALF, THIRD, Html, count
from stimtrain.report.drawing.pictures import evenly
from stimtrain.report.drawing.style import (
    BLUE,
    FAINT,
    GREEN,
    HEAT,
    INK,
    ORANGE,
    RATE,
    RED,
    SOFT,
    Scale,
    largest,
)
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.timeline import curves
from stimtrain.training.diagnostics import CellMap, Predictions

MOST_DOTS, MOST_NAMED, MOST_LINKS = 1500, 15, 2000
HEIGHT = 320
FAINTEST_STRAY = 0.02  # of the median gain


def cards(replay: Replay) -> list[Html | None]:
    """Return a card for each thing that the estimator's diagnostics hold."""
    run, found = replay.run, list[Html | None]()
    if replay.has_array and "reach" in run.diagnostics:
        found += reach(replay)
    elif cells := CellMap.of(run.diagnostics):
        truth = CellMap.of(run.diagnostics, "true_reach")
        found += [gain_map(replay, cells), gains(replay, cells, truth), stray_light(cells, truth)]
    if predictions := Predictions.of(run.diagnostics):
        found += [predicted_against_recorded(replay, predictions), explained_variance(replay)]
    return [*found, bursts(replay), drift(replay)]


def reach_chart(replay: Replay, key: str = "reach", width: int = HALF, axes: Axes | None = None) -> Chart:
    found = replay.run.diagnostics
    cells, electrodes = found[key].shape
    chart = Chart("electrode", "channel", width, HEIGHT, left=56, axes=axes)
    scale = Scale("reach", 0, largest(found.get("true_reach", found["reach"])), HEAT)
    chart.image(found[key], scale, (-0.5, electrodes - 0.5, cells - 0.5, -0.5))
    for axis in "xy":
        chart.whole_numbers(axis)
    return chart


def reach(replay: Replay) -> list[Html]:
    """What an array's electrodes reach, beside the truth if a simulator has it."""
    found = replay.run.diagnostics
    has_truth, deaf = "true_reach" in found, int(np.sum(found.get("deaf", 0)))
    caption = (
        "The current that each cell gets from a unit of each electrode's amplitude, by the recordings. "
        f"{count(deaf, 'channel')} of {replay.n_neurons} can be driven by no electrode."
    )
    cards = [
        reach_chart(replay, width=THIRD if has_truth else FULL).card("The reach that was found", caption)
    ]
    if not has_truth:
        return cards
    caption = "The simulator's own, which the estimator never sees."
    cards.append(reach_chart(replay, "true_reach", THIRD).card("The true reach", caption))
    chart = Chart("true reach", "estimated reach", THIRD, HEIGHT)
    true, estimated = found["true_reach"].ravel(), found["reach"].ravel()
    shown = np.argsort(np.maximum(true, np.abs(estimated)))[-MOST_DOTS:]
    chart.line([0, true.max()], [0, true.max()], FAINT, "perfect match", dashed=True, linewidth=1)
    chart.dots(true[shown], estimated[shown], BLUE, size=3)
    return [*cards, chart.card("Reach, pair by pair", "Each dot is one electrode and one cell.")]


def bursts(replay: Replay) -> Html | None:
    return curves(
        replay,
        {"twin/burst_share": None},
        "share of probes",
        "Bursts",
        "The share of the probes so far that fell in a network burst, and so say little of the stimulus.",
        levels=[(0, None)],
        width=HALF,
    )


def drift(replay: Replay) -> Html | None:
    return curves(
        replay,
        {"twin/drift": None},
        f"change of bias ({RATE})",
        "Drift",
        "How far the cells' estimated biases have moved since the survey, as a root mean square.",
        levels=[(0, None)],
        width=HALF,
    )


def gain_map(replay: Replay, cells: CellMap) -> Html:
    n = len(cells.gains)
    columns = 10 * math.ceil(math.sqrt(n) / 10)
    grid = np.pad(cells.gains, (0, -n % columns), constant_values=np.nan).reshape(-1, columns)
    chart = Chart("channel: row plus column", "", THIRD, HEIGHT, left=44)
    extent = (-0.5, columns - 0.5, columns * (len(grid) - 0.5), -columns / 2)
    chart.image(grid, Scale("gain", 0, largest(cells.gains), HEAT), extent)
    rows = columns * evenly(len(grid), 10)
    chart.categories("y", rows, [str(first) for first in rows])
    chart.whole_numbers("x")
    deaf = np.flatnonzero(cells.deaf)
    chart.dots(deaf % columns, deaf - deaf % columns, BLUE, "deaf", size=100 / columns)
    names = replay.task.get("cell_names") or range(n)
    listed = ", ".join(str(names[cell]) for cell in deaf[:MOST_NAMED]) + ", …" * (len(deaf) > MOST_NAMED)
    return chart.card(
        "Map of the gains",
        "The current that each cell gets from a unit of its own stimulation, which is 1 in the model. "
        + (f"Deaf channels: {listed}." if len(deaf) else "No cell is deaf."),
    )


def gains(replay: Replay, cells: CellMap, truth: CellMap | None) -> Html:
    chart = Chart("true gain" if truth else "channel", "estimated gain", THIRD, HEIGHT)
    across = truth.gains if truth else np.arange(len(cells.gains))
    if truth:
        chart.line([0, across.max()], [0, across.max()], FAINT, "perfect match", dashed=True, linewidth=1)
    else:
        chart.whole_numbers("x")
    roles, none = replay.populations(), np.zeros(0, int)
    for label, members, shade in (
        ("other", replay.bulk, SOFT),
        ("input", roles.get("input", none), RED),
        ("output", roles.get("output", none), GREEN),
    ):
        chart.dots(across[members], cells.gains[members], shade, label)
    return chart.card(
        "Gains, cell by cell",
        "A weak input or output limits what can be taught."
        + " The true gains are the simulator's, which the estimator never sees." * bool(truth),
    )


def stray_light(cells: CellMap, truth: CellMap | None) -> Html:
    n, faintest = len(cells.gains), FAINTEST_STRAY * abs(float(np.median(cells.gains)))
    chart = Chart("stimulated channel", "cell that it also reaches", THIRD, HEIGHT, left=62)
    size = min(5.0, max(1.5, 400 / n))
    for label, source, shade, scale in (("true", truth, FAINT, 2), ("estimated", cells, ORANGE, 1)):
        if source:
            links = np.argwhere(np.abs(source.stray) > faintest)
            rows, columns = links[evenly(len(links), MOST_LINKS)].T
            chart.dots(columns, rows, shade, label, size * scale)
    chart.axes.set(xlim=(-1, n), ylim=(n, -1))
    chart.axes.grid(False)
    for axis in "xy":
        chart.whole_numbers(axis)
    sizes = np.abs(cells.stray[np.abs(cells.stray) > faintest])
    return chart.card(
        "Stray light",
        f"Stimulation that reaches another cell, above {FAINTEST_STRAY:.0%} of the median gain: "
        + (
            f"{count(len(sizes), 'pair')}, with a median of {np.median(sizes):.2g}."
            if len(sizes)
            else "none."
        ),
    )


def predicted_against_recorded(replay: Replay, predictions: Predictions) -> Html:
    clock, is_counted = replay.run.clock, replay.run.settings.get("noise.counting")
    factor, unit = (
        (clock.max_hertz * clock.probe_seconds, "spikes") if is_counted else (1.0, f"rate ({RATE})")
    )
    chart = Chart(f"predicted {unit}", f"recorded {unit}", HALF)
    predicted, recorded = factor * predictions.predicted, factor * predictions.recorded
    shown = np.argsort(predicted)[evenly(len(predicted), MOST_DOTS)]
    chart.dots(predicted[shown], recorded[shown], FAINT, "one cell in one probe", size=3)
    centres, means, deviations = factor * predictions.binned().T
    chart.axes.fill_between(
        centres, means - deviations, means + deviations, color=BLUE, alpha=0.15, linewidth=0
    )
    chart.line(centres, means, BLUE, "mean and standard deviation")
    chart.line([0, predicted.max()], [0, predicted.max()], INK, "perfect match", dashed=True, linewidth=1)
    ceiling = f"; Poisson noise would allow {predictions.explainable_variance(factor):.0%}" * bool(is_counted)
    return chart.card(
        "Predicted against recorded",
        f"The latest {count(len(replay.run.diagnostics['predicted']), 'probe')}, each predicted before it "
        f"was fitted. The predictions explain {predictions.explained_variance:.0%} of the variance{ceiling}.",
    )


def explained_variance(replay: Replay) -> Html | None:
    return curves(
        replay,
        {"calibration/explained_variance": None},
        "share of the variance",
        "Predictions over the run",
        "How much of the latest probes was predicted. Noise keeps it below 1, and more so for gentle probes.",
        levels=[(0, None), (1, None)],
        width=HALF,
    )
