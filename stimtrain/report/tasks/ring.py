"""The ring: receptive fields, whether a bump holds, and the protocol's Fourier modes."""

import numpy as np
from matplotlib.axes import Axes

from stimtrain.monitoring.pictures import RATE, Picture, Scale, largest
from stimtrain.report import drawing
from stimtrain.report.drawing import BLUE, DASHED, GREEN, RED
from stimtrain.report.replay import Replay
from stimtrain.report.tasks import analyses

CUES = ((0, BLUE), (1 / 3, GREEN), (2 / 3, RED))  # in turns
CUE_KEYS = {f"cue near {360 * turn:.0f}°": ("solid", shade) for turn, shade in CUES}


def receptive_fields(replay: Replay) -> tuple[float, list[list[str]]]:
    """Return the highest rate, and each stage's response to `CUES` as polygons in which that rate is 100."""
    n, cues = replay.task["n_excitatory"], _cues(replay)
    rates = np.nan_to_num([replay.settle(matrix, cues)[:, :n] for matrix in replay.staged().values()])
    points = (100 * rates / largest(rates) * np.exp(-2j * np.pi * np.arange(n) / n)).tolist()
    return largest(rates), [
        [" ".join(f"{z.real:.1f},{z.imag:.1f}" for z in row) for row in at] for at in points
    ]


def bumps(ax: Axes, replay: Replay) -> None:
    n, cues = replay.task["n_excitatory"], _cues(replay)
    during = replay.settle(replay.weights, cues)
    after = replay.settle(replay.weights, 0 * cues, start=during)
    degrees = np.degrees(replay.task["angles"][:n])
    for cue, (label, (_, shade)) in enumerate(CUE_KEYS.items()):
        ax.plot(degrees, during[cue, :n], color=shade, label=label)
        ax.plot(degrees, after[cue, :n], color=shade, **DASHED)
    ax.set(xlabel="neuron's angle (degrees)", ylabel=f"rate ({RATE})", xticks=range(0, 361, 90))


def fourier_modes(ax: Axes, stimulation: np.ndarray) -> None:
    amplitudes = analyses.fourier_amplitudes(stimulation)
    cycles, modes = amplitudes.shape
    scale = Scale.positive(f"amplitude ({RATE})", amplitudes[:, 1:])
    extent = (0, cycles, -0.5, modes - 0.5)
    drawing.image(ax, Picture(amplitudes.T[::-1], scale, "cycle", "mode k (waves per turn)", extent))
    ax.plot(np.arange(cycles) + 0.5, analyses.mean_mode(amplitudes), color=BLUE, label="mean k, by power")


def _cues(replay: Replay) -> np.ndarray:
    return replay.task["inputs"][[round(turn * replay.task["n_excitatory"]) for turn, _ in CUES]]
