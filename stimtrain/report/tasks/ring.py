"""The ring: whether a bump holds, and the protocol's Fourier modes."""

import numpy as np
from matplotlib.axes import Axes

from stimtrain.monitoring.pictures import RATE, Picture, Scale
from stimtrain.report import drawing
from stimtrain.report.drawing import BLUE, DASHED, GREEN, RED
from stimtrain.report.replay import Replay
from stimtrain.report.tasks import analyses

CUES = ((0, BLUE), (1 / 3, GREEN), (2 / 3, RED))  # in turns


def bumps(ax: Axes, replay: Replay) -> None:
    n = replay.task["n_excitatory"]
    cues = replay.task["inputs"][[round(turn * n) for turn, _ in CUES]]
    during = replay.settle(replay.weights, cues)
    after = replay.settle(replay.weights, 0 * cues, start=during)
    degrees = np.degrees(replay.task["angles"][:n])
    for cue, (turn, shade) in enumerate(CUES):
        ax.plot(degrees, during[cue, :n], color=shade, label=f"cue near {360 * turn:.0f}°")
        ax.plot(degrees, after[cue, :n], color=shade, **DASHED)
    ax.set(xlabel="neuron's angle (degrees)", ylabel=f"rate ({RATE})", xticks=range(0, 361, 90))


def fourier_modes(ax: Axes, stimulation: np.ndarray) -> None:
    amplitudes = analyses.fourier_amplitudes(stimulation)
    cycles, modes = amplitudes.shape
    scale = Scale.positive(f"amplitude ({RATE})", amplitudes[:, 1:])
    extent = (0, cycles, -0.5, modes - 0.5)
    drawing.image(ax, Picture(amplitudes.T[::-1], scale, "cycle", "mode k (waves per turn)", extent))
    ax.plot(np.arange(cycles) + 0.5, analyses.mean_mode(amplitudes), color=BLUE, label="mean k, by power")
