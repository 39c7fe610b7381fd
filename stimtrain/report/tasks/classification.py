"""How well a classification is answered: its accuracy, its confusions and each class's responses."""

import numpy as np
from matplotlib.axes import Axes

from stimtrain.errors import InputError
from stimtrain.monitoring import pictures
from stimtrain.monitoring.pictures import RATE, class_means
from stimtrain.monitoring.summary import weighting
from stimtrain.report import drawing
from stimtrain.report.drawing import BLUE, DASHED, FAINT, GREEN, INK, ORANGE
from stimtrain.report.replay import Replay
from stimtrain.tasks.accuracy import logistic_accuracy as logistic_accuracy  # for the template

TRIALS = {"test": "held-out rows", "training": "training rows", "before": "training rows, before training"}
MOST_NAMED = 12
LETTERS_ACROSS = 60  # that fit under a chart


def last_trials(replay: Replay) -> str:
    """Return the key, in `StoredRun.answers`, of the last trials that were recorded."""
    for name in TRIALS:
        if len(replay.run.answers.get(f"{name}/labels", ())):
            return name
    raise InputError(f"{replay.run.path} has recorded no trials yet")


def score(ax: Axes, replay: Replay, name: str) -> None:
    """Draw the metric of that `name` over the minutes."""
    metrics, end = replay.result["metrics"], replay.result["tissue_minutes"]
    if logged := replay.scalars.get(f"metrics/{name}"):
        minutes = np.interp(logged[0], *replay.scalars["tissue/minutes"])
        ax.plot(minutes, logged[1], color=BLUE, label=f"training rows, {replay.score_source}")
        recorded = [metrics.get(each, np.nan) for each in (f"{name}_before", name)]
        drawing.dots(ax, minutes[[0, -1]], recorded, INK, "training rows, recorded", 7)
    if f"test_{name}" in metrics:
        middle, *interval = (metrics[f"test_{name}{part}"] for part in ("", "_low", "_high"))
        ax.plot([end, end], interval, color=ORANGE, linewidth=2.5)
        drawing.dots(ax, end, middle, ORANGE, "held-out rows, recorded, with 95% interval", 9)
    if "readout_accuracy" in metrics:
        ax.axhline(metrics["readout_accuracy"], color=INK, label="readout of the untrained tissue", **DASHED)
    ax.axhline(replay.task[name], color=GREEN, label="wanted", **DASHED)
    ax.set(xlabel="minutes of tissue time", xlim=(0, 1.03 * end or 1))


def accuracy(ax: Axes, replay: Replay) -> None:
    score(ax, replay, "accuracy")
    ax.axhline(1 / len(replay.task["names"]), color=FAINT, label="chance", **DASHED)
    ax.set(ylabel=f"accuracy ({weighting(replay.result)})", ylim=(0, 1.02))


def confusion(ax: Axes, replay: Replay) -> None:
    picture, names = pictures.confusion(replay.run.answers, last_trials(replay)), replay.task["names"]
    drawing.image(ax, picture)
    shares = picture.values
    drawing.categories(ax.xaxis, names, MOST_NAMED, LETTERS_ACROSS // min(len(names), MOST_NAMED))
    drawing.categories(ax.yaxis, names, MOST_NAMED)
    for row, column in np.argwhere(shares >= 0.005) if len(names) <= MOST_NAMED else ():
        shade = "white" if shares[row, column] > 0.5 else INK
        ax.text(column, row, f"{shares[row, column]:.0%}", color=shade, ha="center", va="center")


def responses(ax: Axes, replay: Replay) -> None:
    votes, labels = (replay.run.answers[f"{last_trials(replay)}/{key}"] for key in ("votes", "labels"))
    means, names = class_means(votes, labels), replay.task["names"]
    spreads, classes = np.sqrt((class_means(votes**2, labels) - means**2).clip(0)), np.arange(len(names))
    bars = {f"channels of {name}": np.full(len(names), k) for k, name in enumerate(names)}
    if len(names) > 4:
        rivals = np.where(np.eye(len(names), dtype=bool), -np.inf, means).argmax(1)
        bars = {"its own channels": classes, "its closest rival's": rivals}
    for k, (label, read) in enumerate(bars.items()):
        places, width = classes + 0.8 * ((k + 0.5) / len(bars) - 0.5), 0.75 / len(bars)
        ax.bar(places, means[classes, read], width, color=drawing.color(k), label=label)
        ax.errorbar(places, means[classes, read], spreads[classes, read], fmt="none", color=INK, linewidth=1)
    drawing.categories(ax.xaxis, names, MOST_NAMED, LETTERS_ACROSS // min(len(names), MOST_NAMED))
    ax.set(xlabel="class that was shown", ylabel=f"recorded rate ({RATE})", ylim=(0, None))
