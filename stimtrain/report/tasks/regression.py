"""How well a regression is answered: its R2 over the minutes, and its single trials."""

import numpy as np
from matplotlib.axes import Axes

from stimtrain.report import drawing
from stimtrain.report.drawing import BLUE, DASHED, FAINT, INK, ORANGE
from stimtrain.report.replay import Replay
from stimtrain.report.tasks.classification import TRIALS, last_trials, score
from stimtrain.tasks.explained import ridge_r2 as ridge_r2  # for the template

SHADES = {"before": FAINT, "training": BLUE, "test": ORANGE}


def r2(ax: Axes, replay: Replay) -> None:
    score(ax, replay, "r2")
    ax.axhline(0, color=FAINT, label="always the mean label", **DASHED)
    ax.set(ylabel="R²", ylim=(max(ax.get_ylim()[0], -2.2), 1.05))


def answers(ax: Axes, replay: Replay) -> None:
    """Against the feature if there is only one, and else against the label."""
    task, trials, last = replay.task, replay.run.answers, last_trials(replay)
    is_curve = task["features"].shape[1] == 1
    for name in dict.fromkeys(name for name in ("before", last) if f"{name}/rows" in trials):
        features = task["test_features" if name == "test" else "features"][trials[f"{name}/rows"], 0]
        places = features if is_curve else trials[f"{name}/labels"]
        drawing.dots(ax, places, trials[f"{name}/answers"], SHADES[name], TRIALS[name])
    places = task["features"][:, 0] if is_curve else task["labels"]
    ax.plot(np.sort(places), task["labels"][places.argsort()], color=INK, label="label", linewidth=1)
    ax.set(xlabel=(task["titles"] or ["feature"])[0] if is_curve else "label", ylabel="the tissue's answer")
