"""How a tissue played: its returns, and an episode beside its channels' activity."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from stimtrain.monitoring.pictures import RATE, Scale, evenly
from stimtrain.report import drawing
from stimtrain.report.drawing import BLUE, DASHED, FAINT, GREEN, INK, ORANGE
from stimtrain.report.replay import Replay
from stimtrain.tasks.control import returns as returns_of

MOST_FRAMES = 500


class Shown(NamedTuple):
    """An episode, ready to animate.

    Attributes:
        backdrop: [points], a line that stands still, as x + iy, and `frames` [frames, points] one that moves.
        rates: [actions, channels each, steps], as recorded.
    """

    backdrop: np.ndarray
    frames: np.ndarray
    rates: np.ndarray
    score: float


def returns(ax: Axes, replay: Replay) -> None:
    before, after = (returns_of(replay.run.answers, name) for name in ("before", "after"))
    drawing.dots(ax, np.arange(-len(before), 0), before, ORANGE, "before training", 8)
    drawing.dots(ax, np.arange(len(after)) + 1, after, BLUE, "after training", 8)
    ax.axhline(replay.task["teacher_return"], color=INK, label="teacher", **DASHED)
    ax.axhline(replay.task["min_return"], color=GREEN, label="wanted", **DASHED)
    ax.axhline(replay.task["random_return"], color=FAINT, label="random play", **DASHED)
    ax.set(xlabel="episode, counted from training", ylabel="return")
    ax.locator_params("x", integer=True)


def median_episodes(replay: Replay) -> dict[str, Shown]:
    """Return the episode of median return from `before` training and from `after`, if there is one."""
    answers, shown = replay.run.answers, {}
    for name in ("before", "after"):
        if played := returns_of(answers, name):
            key = f"{name}/episode_{np.argsort(played, kind='stable')[(len(played) - 1) // 2]}"
            seen = answers[f"{key}/observations"]
            lines = scene(replay, seen[evenly(len(seen), MOST_FRAMES)])
            rates = answers[f"{key}/readings"].transpose(1, 2, 0)
            shown[name] = Shown(*lines, rates, answers[f"{key}/rewards"].sum())
    return shown


def rate_scale(shown: dict[str, Shown]) -> Scale:
    return Scale.positive(f"rate ({RATE})", np.concatenate([each.rates.ravel() for each in shown.values()]))


def scene(replay: Replay, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lines that draw the observations `seen` [frames, features], within 1.5 by 1 of the origin.

    The classic environments are drawn as they look, and any other's observations as bars.
    """
    env = replay.task["env"].partition("-v")[0]
    if env == "CartPole":
        cart, pole = seen[:, :1] / 2 - 0.6j, 1.2j * np.exp(-1j * seen[:, 2:3])
        box = cart + np.array([0, -0.2, -0.2 - 0.15j, 0.2 - 0.15j, 0.2, 0])
        backdrop, frames = np.array([-1.4, 1.4]) - 0.78j, np.hstack([box, cart + pole])
    elif env == "Acrobot":
        turns = (seen[:, 0:4:2] + 1j * seen[:, 1:4:2]).cumprod(1)
        backdrop, frames = np.array([-1.4, 1.4]) + 0.45j, np.pad(-0.45j * turns, ((0, 0), (1, 0))).cumsum(1)
    elif env == "MountainCar":
        road, car = (1.5 * (x + 0.3) + 0.6j * np.sin(3 * x) for x in (np.linspace(-1.2, 0.6), seen[:, :1]))
        backdrop, frames = road, car + 0.09 * (1j + np.exp(2j * np.pi * np.linspace(0, 1, 9)))
    else:
        known, places = replay.task["features"], np.linspace(-1.3, 1.3, seen.shape[1])
        heights = 0.9 * np.tanh((seen - known.mean(0)) / (2 * known.std(0) + 1e-12))
        backdrop, frames = np.array([-1.4, 1.4]), places.repeat(3) + np.kron(heights, [0, 1j, 0])
    return backdrop, frames


def points(line: np.ndarray) -> str:
    """Return a `line` as SVG has it, in hundredths and with y downward."""
    return " ".join(f"{100 * point.real:.0f},{-100 * point.imag:.0f}" for point in line)
