"""How well a classification is answered: its accuracy, its confusions and each class's responses."""

from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.axes import Axes

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import HALF, Html, card, count, table
from stimtrain.report.drawing.pictures import evenly
from stimtrain.report.drawing.style import ACTIVITY, BLUE, FAINT, GREEN, INK, ORANGE, RATE, Scale, color
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.timeline import curves
from stimtrain.tasks.baseline import logistic_accuracy
from stimtrain.tasks.votes import highest_poisson, mean_votes

HEIGHT = 320
MOST_NAMED, MOST_ROWS = 12, 500
LETTERS_ACROSS = 60  # that fit under a chart


@dataclass(frozen=True)
class Trials:
    """The last trials of a run, or for want of any the last weights' responses to training rows."""

    labels: np.ndarray  # [trials]
    votes: np.ndarray  # [trials, classes], the mean rate of each class's channels
    answers: np.ndarray  # [trials, classes], the chance of each
    source: str

    @classmethod
    def of(cls, replay: Replay) -> "Trials":
        task, recorded = replay.task, replay.run.answers
        for name, kind in (("test", "held-out"), ("training", "training")):
            if trials := len(recorded.get(f"{name}/labels", ())):
                labels, votes, answers = (
                    recorded[f"{name}/{part}"] for part in ("labels", "votes", "answers")
                )
                return cls(labels, votes, answers, f"{count(trials, 'recorded trial')} of {kind} rows")
        rows, channels = evenly(len(task["labels"]), MOST_ROWS), torch.as_tensor(task["class_channels"])
        means = mean_votes(torch.as_tensor(replay.settle(replay.weights, task["inputs"][rows])), channels)
        chances = highest_poisson(means * task["exposure"] * channels.shape[1])
        source = f"the model's responses to {count(len(rows), 'training row')}, with the last weights"
        return cls(task["labels"][rows], means.numpy(), chances.numpy(), source)

    def by_label(self, values: np.ndarray) -> np.ndarray:
        """Return the mean [classes, ...] of `values` over each class's trials, or NaN if it had none."""
        members = np.eye(self.votes.shape[1])[self.labels].T
        with np.errstate(invalid="ignore"):
            return members @ values / members.sum(1, keepdims=True)


def cards(replay: Replay) -> list[Html | None]:
    trials, task = Trials.of(replay), replay.task
    return [
        accuracy_chart(replay).card(
            "Accuracy",
            "The share of single trials in which the right class's channels count the most spikes. A "
            "controller that plans ahead may let it fall on the way.",
        ),
        confusion_chart(replay, trials).card(
            "Confusion matrix", f"The share of each class's trials that got each answer, in {trials.source}."
        ),
        responses_chart(replay, trials).card(
            "Each class's responses",
            f"The mean rate of each class's {count(task['class_channels'].shape[1], 'channel')}, with its "
            f"standard deviation over {trials.source}.",
        ),
        comparison(replay),
    ]


def accuracy_chart(replay: Replay, axes: Axes | None = None) -> Chart:
    scalars, result = replay.run.scalars, replay.run.result
    chart = Chart("minutes of tissue time", "accuracy of single trials", HALF, HEIGHT, axes=axes)
    source = "predicted by the estimate" if replay.run.weights is None else "in the simulated tissue"
    metrics, end = result.get("metrics") or {}, result["tissue_minutes"]
    if "metrics/accuracy" in scalars:
        cycles, values = scalars["metrics/accuracy"]
        minutes = np.interp(cycles, *scalars["tissue/minutes"])
        chart.line(minutes, values, BLUE, f"training rows, {source}")
        for at, metric in ((0, "accuracy_before"), (-1, "accuracy")):
            if metrics.get(metric) is not None:
                chart.dots([minutes[at]], [metrics[metric]], INK, "training rows, recorded", 7)
    if metrics.get("test_accuracy") is not None:
        interval = [metrics["test_accuracy_low"], metrics["test_accuracy_high"]]
        chart.line([end, end], interval, ORANGE, linewidth=2.5)
        chart.dots([end], [metrics["test_accuracy"]], ORANGE, "held-out rows, with the 95% interval", 9)
    chart.level(replay.task["accuracy"], "wanted", GREEN)
    chart.level(1 / len(replay.task["names"]), "chance", FAINT)
    chart.axes.set(xlim=(0, 1.03 * end or 1), ylim=(0, 1.02))
    return chart


def confusion_chart(replay: Replay, trials: Trials | None = None, axes: Axes | None = None) -> Chart:
    trials, names = trials or Trials.of(replay), replay.task["names"]
    shares, n = trials.by_label(trials.answers), len(names)
    chart = Chart("the tissue's answer", "true class", HALF, HEIGHT, left=124, axes=axes)
    chart.image(shares, Scale("share", 0, 1, ACTIVITY), (-0.5, n - 0.5, n - 0.5, -0.5))
    _name_classes(chart, "xy", names)
    for row, column in np.argwhere(shares >= 0.005) if n <= MOST_NAMED else ():
        shade = "white" if shares[row, column] > 0.5 else INK
        chart.axes.text(column, row, f"{shares[row, column]:.0%}", color=shade, ha="center", va="center")
    return chart


def responses_chart(replay: Replay, trials: Trials | None = None, axes: Axes | None = None) -> Chart:
    trials, names = trials or Trials.of(replay), replay.task["names"]
    means, n = trials.by_label(trials.votes), len(names)
    spreads = np.sqrt((trials.by_label(np.square(trials.votes)) - np.square(means)).clip(0))
    chart = Chart("class that was shown", f"rate ({RATE})", HALF, axes=axes)
    if n <= 4:
        bars = [(f"channels of {name}", color(k), means[:, k], spreads[:, k]) for k, name in enumerate(names)]
    else:
        rival = np.where(np.eye(n, dtype=bool), -np.inf, means).argmax(1)
        bars = [
            (label, shade, means[range(n), group], spreads[range(n), group])
            for label, shade, group in (
                ("its own channels", BLUE, range(n)),
                ("its closest rival's", FAINT, rival),
            )
        ]
    for k, (label, shade, heights, errors) in enumerate(bars):
        places, width = np.arange(n) + 0.8 * ((k + 0.5) / len(bars) - 0.5), 0.75 / len(bars)
        chart.axes.bar(places, heights, width, color=shade, yerr=errors, error_kw={"lw": 1, "ecolor": INK})
        chart.name(label, shade, "block")
    _name_classes(chart, "x", names)
    chart.axes.set_ylim(bottom=0)
    return chart


def comparison(replay: Replay) -> Html:
    task, metrics = replay.task, replay.run.result.get("metrics") or {}
    held_out = _percent(metrics.get("test_accuracy"))
    if held_out:
        held_out += (
            f" ({_percent(metrics['test_accuracy_low'])} to {_percent(metrics['test_accuracy_high'])})"
        )
    commonest = np.bincount(task["labels"]).argmax()
    shares = [
        np.mean(task[key] == commonest) if len(task[key]) else None for key in ("labels", "test_labels")
    ]
    rows = [
        ["", count(len(task["labels"]), "training row"), count(len(task["test_labels"]), "held-out row")],
        ["the tissue, before", _percent(metrics.get("accuracy_before")), ""],
        ["the tissue, after", _percent(metrics.get("accuracy")) or "not recorded", held_out],
        ["logistic regression", *map(_percent, logistic_accuracy(task))],
        ["always the commonest class", *map(_percent, shares)],
    ]
    header, *body = (row[: 3 if len(task["test_labels"]) else 2] for row in rows)
    caption = (
        "Accuracy on the same split. Logistic regression is there for scale: it reads the features "
        "themselves, without noise, while the tissue answers by one probe's spikes."
    )
    return card("Beside logistic regression", caption, table(header, body, "data"), width=HALF)


def loop_gain(replay: Replay) -> Html | None:
    return curves(
        replay,
        {"metrics/loop_gain": None},
        "gain (dimensionless)",
        "Loop gain",
        "The gain of the strongest loop that the rows' responses engage. From 1 on, activity outlasts its "
        "input, or a response depends on the one before.",
        levels=[(1, None)],
        width=HALF,
    )


def _name_classes(chart: Chart, axes: str, names: list[str]) -> None:
    shown = evenly(len(names), MOST_NAMED)
    for axis in axes:
        chart.categories(
            axis, shown, [names[k] for k in shown], LETTERS_ACROSS // len(shown) if axis == "x" else 14
        )


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"
