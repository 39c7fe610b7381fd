"""How the neurons between input and output come to represent the inputs."""

from itertools import combinations

import numpy as np

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import HALF, Html
from stimtrain.report.drawing.style import EXCITATORY, INHIBITORY, RATE, color
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.timeline import timeline
from stimtrain.report.tasks import analyses
from stimtrain.report.tasks.association import MOST_PATTERNS, quoted

LETTERS_ACROSS = 60  # that fit under a chart
MOST_COMPARED = 4  # inputs; every subset of them gets a bar


def scatters(replay: Replay) -> list[Html]:
    names, rates = replay.task["names"], replay.evoked[-1]
    first, *others = replay.driven_patterns()
    cards = []
    for other in others[:2]:
        across, up = (f"rate for {quoted(names[k], 10)} ({RATE})" for k in (first, other))
        chart = Chart(across, up)
        for label, members, shade in _types(replay):
            chart.dots(rates[first, members], rates[other, members], shade, label)
        similarity = analyses.overlap(*rates[[first, other]][:, replay.bulk])
        title = f"Bulk responses to {quoted(names[first])} and {quoted(names[other])}"
        caption = (
            f"Each dot is a bulk neuron at the end. The cosine between the two responses is {similarity:.2f}."
        )
        cards.append(chart.card(title, caption))
    return cards


def active_fractions(replay: Replay) -> Html:
    names = replay.task["names"][:MOST_PATTERNS]
    fit = len(names) * max(map(len, names)) <= LETTERS_ACROSS
    x_label, labels = (
        ("input", names)
        if fit
        else ("input, by its row in the task", [str(k + 1) for k in range(len(names))])
    )
    chart = _bars(replay, x_label, labels, replay.evoked[-1, : len(names)] > analyses.ACTIVE)
    caption = (
        f"The share of bulk neurons that fire above {analyses.ACTIVE} {RATE} for each input, at the end."
    )
    return chart.card("Active neurons", caption + _first(replay, MOST_PATTERNS))


def separating_fractions(replay: Replay) -> Html | None:
    names = replay.task["names"][:MOST_COMPARED]
    sets = [chosen for size in range(2, len(names) + 1) for chosen in combinations(range(len(names)), size)]
    if not sets:
        return None
    letters = names if all(len(name) == 1 for name in names) else "abcd"
    labels = ["".join(letters[k] for k in chosen) for chosen in sets]
    counted = np.array([analyses.separating(replay.evoked[-1], chosen) for chosen in sets])
    chart = _bars(replay, "set of inputs", labels, counted)
    caption = (
        f"The share of bulk neurons whose rates differ by more than {analyses.ACTIVE} {RATE} between "
        "every two inputs of a set."
    )
    if letters is not names:
        caption += (
            " Here " + ", ".join(f"{letters[k]} is {quoted(name)}" for k, name in enumerate(names)) + "."
        )
    return chart.card("Separating neurons", caption)


def self_overlap(replay: Replay) -> Html:
    rates, chart = replay.evoked[:, :MOST_PATTERNS, replay.bulk], timeline(replay, "overlap Q (cosine)")
    for pair, values in enumerate(analyses.overlap(rates, rates[0]).T):
        chart.line(replay.frame_cycles, values, color(pair), f"input {quoted(replay.task['names'][pair])}")
    chart.axes.set_ylim(0, 1.03)
    caption = "How much the bulk's response to each input still resembles the untrained one."
    return chart.card("Memory of the initial network", caption + _first(replay, MOST_PATTERNS))


def _types(replay: Replay) -> list[tuple[str, np.ndarray, str]]:
    types = [
        ("excitatory", replay.bulk & ~replay.inhibitory, EXCITATORY),
        ("inhibitory", replay.bulk & replay.inhibitory, INHIBITORY),
    ]
    return [entry for entry in types if entry[1].any()]


def _bars(replay: Replay, x_label: str, labels: list[str], counted: np.ndarray) -> Chart:
    """The share of each type that is `counted` [labels, N]."""
    chart, places = Chart(x_label, "share of neurons", HALF), np.arange(len(labels))
    for offset, (label, members, shade) in zip((-0.19, 0.19), _types(replay), strict=False):
        chart.axes.bar(places + offset, counted[:, members].mean(1), 0.36, color=shade)
        chart.name(label, shade, "block")
    chart.categories("x", places, labels, LETTERS_ACROSS)
    chart.axes.set_ylim(0, 1)
    return chart


def _first(replay: Replay, shown: int) -> str:
    return f" The first {shown} inputs are shown." if len(replay.task["names"]) > shown else ""
