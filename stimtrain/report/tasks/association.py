"""An association's outputs, and how the bulk between its inputs and outputs comes to represent them."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from stimtrain.monitoring.pictures import GREYS, RATE, Scale, evenly
from stimtrain.report import drawing
from stimtrain.report.charts import timeline
from stimtrain.report.drawing import BLUE, DASHED, GREEN, INK, ORANGE, RED
from stimtrain.report.replay import MOST_PATTERNS, Replay, Series
from stimtrain.report.tasks import analyses
from stimtrain.report.tasks.analyses import ACTIVE
from stimtrain.tasks.association import DARK, LIT

INPUTS = Scale("input", 0, 1, (GREYS[0], RED))
TARGETS = Scale("target", 0, 1, (GREYS[0], GREEN))
MOST_COMPARED = 4  # inputs; every subset of them gets a bar
RANDOM_INPUTS, MOST_TRACES = 50, 80


def stage_cycles(replay: Replay, responses: np.ndarray) -> np.ndarray:
    """Return six cycles, closer together towards the end of training, where a planned protocol pays off."""
    last = len(responses) - 1
    end = last if replay.upkeep_from is None else min(last, replay.upkeep_from)
    progress = 1 - np.linspace(1, 0, 6 if end == last else 5) ** 1.7
    return np.unique([*np.round(end * progress).astype(int), last])


def traces(ax: Axes, replay: Replay) -> None:
    responses, lit = np.asarray(replay.run.responses), replay.task["lit"]
    timeline(ax, replay, f"rate ({RATE}, {replay.score_source})")
    cycles = evenly(len(responses), 200)
    for label, wanted, shade in (("should be dark", ~lit, ORANGE), ("should be lit", lit, INK)):
        rates = responses[cycles][:, wanted]
        shown = np.argsort(rates[-1])[evenly(rates.shape[1], MOST_TRACES)]  # with the best and the worst
        # As one path with gaps, many curves draw as fast as one.
        curves = np.pad(rates[:, shown].T, ((0, 0), (0, 1)), constant_values=np.nan)
        ax.plot(np.tile([*cycles, np.nan], len(shown)), curves.ravel(), color=shade, lw=0.6, label=label)
    for level in (LIT, DARK):
        ax.axhline(level, color=GREEN, label="pass marks", **DASHED)


def outside_subspace(replay: Replay) -> dict[str, Series]:
    task, rng, channels = replay.task, np.random.default_rng(0), replay.task["input_channels"]
    stimuli = np.zeros((2, RANDOM_INPUTS, task["inputs"].shape[1]))
    stimuli[0][:, channels] = task["amplitude"] * rng.integers(0, 2, (RANDOM_INPUTS, len(channels)))
    stimuli[1] = rng.dirichlet(np.ones(len(task["inputs"])), RANDOM_INPUTS) @ task["inputs"]
    outputs = replay.over_time(stimuli)[..., task["output_neurons"]]
    random, mixed = analyses.outside_subspace(outputs, task["lit"]).mean(-1).T
    cycles = replay.frame_cycles
    return {"random on/off inputs": (cycles, random), "mixtures of the task's inputs": (cycles, mixed)}


def self_overlap(replay: Replay) -> dict[str, Series]:
    overlaps = analyses.overlap(replay.bulk_rates, replay.bulk_rates[0]).T
    return {f"input {replay.task['names'][k]}": (replay.frame_cycles, q) for k, q in enumerate(overlaps)}


def active(ax: Axes, replay: Replay) -> None:
    _shares(ax, replay, "input", replay.task["names"][:MOST_PATTERNS], replay.bulk_rates[-1] > ACTIVE)


def separating(ax: Axes, replay: Replay) -> None:
    rates, names = replay.bulk_rates[-1], replay.task["names"][:MOST_COMPARED]
    sets = [chosen for size in range(2, len(names) + 1) for chosen in combinations(range(len(names)), size)]
    x_label = "set of inputs"
    if max(map(len, names)) > 1:
        x_label, names = "set of inputs, where a is the first", "abcd"
    labels = ["".join(names[k] for k in chosen) for chosen in sets]
    _shares(ax, replay, x_label, labels, np.array([analyses.separating(rates, chosen) for chosen in sets]))


def _shares(ax: Axes, replay: Replay, x_label: str, labels: list[str], counted: np.ndarray) -> None:
    """Draw the share of each type of bulk neuron that is `counted` [labels, bulk]."""
    inhibitory = replay.inhibitory[replay.bulk]
    types = (("excitatory", ~inhibitory, RED, -1), ("inhibitory", inhibitory, BLUE, 1))
    for label, members, shade, side in types:
        if members.any():
            places = np.arange(len(labels)) + 0.19 * side
            ax.bar(places, counted[:, members].mean(1), 0.36, color=shade, label=label)
    drawing.categories(ax.xaxis, labels, longest=60 // len(labels))
    ax.set(xlabel=x_label, ylabel="share of neurons", ylim=(0, 1))
