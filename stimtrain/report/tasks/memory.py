"""A task in time: each class's recorded activity through the cue and the delay."""

import numpy as np
from matplotlib.axes import Axes

from stimtrain.monitoring.pictures import RATE
from stimtrain.report import drawing
from stimtrain.report.replay import Replay
from stimtrain.report.tasks.classification import accuracy as accuracy  # for the template
from stimtrain.report.tasks.classification import confusion as confusion

SHOWN_TRIALS = 6


def activity(ax: Axes, replay: Replay, name: str) -> None:
    """Draw the first trials under `name` as they followed each other."""
    votes, shown = (replay.run.answers[f"{name}/{part}"][:SHOWN_TRIALS] for part in ("votes", "rows"))
    task, seconds, length = replay.task, replay.run.clock.seconds(probes=1), votes.shape[1]
    edges = seconds * np.arange(len(shown) * length + 1)
    for trial, step in np.argwhere(task["trials"][shown].any(-1)):
        shade, start = drawing.color(task["labels"][shown[trial]]), edges[trial * length + step]
        ax.axvspan(start, start + seconds, color=shade, alpha=0.18, linewidth=0)
    for k, rates in enumerate(votes.reshape(-1, len(task["names"])).T):
        label = f"channels of {task['names'][k]}"
        ax.plot(edges, [*rates, rates[-1]], drawstyle="steps-post", color=drawing.color(k), label=label)
        drawing.dots(ax, edges[length::length] - seconds / 2, rates[length - 1 :: length], drawing.color(k))
    top = max(values[:SHOWN_TRIALS].max() for key, values in replay.run.answers.items() if "votes" in key)
    ax.set(xlabel="seconds", ylabel=f"recorded rate ({RATE})", xlim=(0, edges[-1]), ylim=(0, 1.05 * top or 1))
