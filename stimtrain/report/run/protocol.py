"""What was applied and recorded, as rasters of neurons against cycles."""

import numpy as np
from matplotlib.axes import Axes

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import FULL, Html
from stimtrain.report.drawing.style import FAINT, GREEN, HEAT, RATE, Scale, largest
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.timeline import cycle_axis

THINNEST_BAND, GAP = 0.09, 0.04  # as shares of all neurons


def raster(
    replay: Replay, values: np.ndarray, scale: Scale, populations: dict[str, np.ndarray], chart: Chart
) -> Chart:
    """Draw `values` [cycles, neurons or electrodes] on `chart`, with one band for each population."""
    top, middles = 0.0, []
    for members in populations.values():
        bottom = top + max(len(members) / values.shape[1], THINNEST_BAND)
        chart.image(values[:, members].T, scale, (0, replay.n_cycles, bottom, top))
        middles.append((top + bottom) / 2)
        top = bottom + GAP
    chart.axes.set_ylim(top - GAP, 0)
    chart.categories("y", middles, [f"{len(members)} {name}" for name, members in populations.items()])
    if replay.upkeep_from is not None:
        chart.axes.axvline(replay.upkeep_from, color=GREEN, linewidth=2)
        chart.name("training ends", GREEN)
    return chart


def stimulation_raster(
    replay: Replay, width: int = FULL, height: int | None = None, axes: Axes | None = None
) -> Chart:
    scale = Scale.signed(f"stimulation ({RATE})", np.array(replay.run.stimulation_range))
    rows, groups = (
        ("electrodes", replay.electrodes()) if replay.has_array else ("neurons", replay.populations())
    )
    chart = cycle_axis(replay.n_cycles, rows, width, height, 96, axes)
    return raster(replay, replay.run.stimulation, scale, groups, chart)


def stimulation(replay: Replay) -> Html | None:
    if not replay.n_cycles:
        return None
    cycle = f"in each cycle of {replay.run.cycle_seconds:g} s"
    caption = (
        f"What each electrode delivered {cycle}."
        if replay.has_array
        else f"What each neuron received {cycle}: red drives it and blue holds it down. E is excitatory "
        "and I inhibitory."
    )
    return stimulation_raster(replay).card("The protocol", caption)


def recordings(replay: Replay) -> Html | None:
    if not replay.n_cycles:
        return None
    scale = Scale(f"rate ({RATE})", 0, largest(replay.run.rates), HEAT)
    chart, gaps = cycle_axis(replay.n_cycles, "neurons", FULL, left=96), np.isnan(replay.run.rates).mean()
    if gaps:
        chart.axes.set_facecolor(FAINT)  # a gap is transparent
        chart.name(f"not recorded ({gaps:.1%})", FAINT, "block")
    return raster(replay, replay.run.rates, scale, replay.populations(), chart).card(
        "Rates under stimulation",
        "What was recorded while the protocol ran. These rates drive the plasticity.",
    )
