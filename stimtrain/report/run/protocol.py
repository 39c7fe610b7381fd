"""What was applied and recorded, as rasters of neurons against cycles."""

import numpy as np

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import FULL, Html
from stimtrain.report.drawing.style import GREEN, HEAT, RATE, Scale, largest
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.timeline import cycle_axis

THINNEST_BAND, GAP = 0.09, 0.04  # as shares of all neurons


def raster(replay: Replay, values: np.ndarray, scale: Scale, width: int, height: int | None = None) -> Chart:
    """`values` [cycles, N], with one band for each population."""
    chart = cycle_axis(replay.n_cycles, "neurons", width, height, left=96)
    populations, top, middles = replay.populations(), 0.0, []
    for members in populations.values():
        bottom = top + max(len(members) / replay.n_neurons, THINNEST_BAND)
        chart.image(values[:, members].T, scale, (0, replay.n_cycles, bottom, top))
        middles.append((top + bottom) / 2)
        top = bottom + GAP
    chart.axes.set_ylim(top - GAP, 0)
    chart.categories("y", middles, [f"{len(members)} {name}" for name, members in populations.items()])
    if replay.upkeep_from is not None:
        chart.axes.axvline(replay.upkeep_from, color=GREEN, linewidth=2)
        chart.name("training ends", GREEN)
    return chart


def stimulation_raster(replay: Replay, width: int, height: int | None = None) -> Chart:
    scale = Scale.signed(f"stimulation ({RATE})", np.array(replay.run.stimulation_range))
    return raster(replay, replay.run.stimulation, scale, width, height)


def stimulation(replay: Replay) -> Html | None:
    if not replay.n_cycles:
        return None
    return stimulation_raster(replay, FULL).card(
        "The protocol",
        f"What each neuron received in each cycle of {replay.run.cycle_seconds:g} s: red drives it and blue "
        "holds it down. E is excitatory and I inhibitory.",
    )


def recordings(replay: Replay) -> Html | None:
    if not replay.n_cycles:
        return None
    scale = Scale(f"rate ({RATE})", 0, largest(replay.run.rates), HEAT)
    return raster(replay, replay.run.rates, scale, FULL).card(
        "Rates under stimulation",
        "What was recorded while the protocol ran. These rates drive the plasticity.",
    )
