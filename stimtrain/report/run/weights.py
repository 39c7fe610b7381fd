"""The connectivity: matrices, histograms, and the match to a target."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import FULL, HALF, THIRD, Html, card, legend, table
from stimtrain.report.drawing.pictures import evenly, picture
from stimtrain.report.drawing.style import (
    BLUE,
    EXCITATORY,
    FAINT,
    INHIBITORY,
    ORANGE,
    PURPLE,
    RED,
    SOFT,
    Scale,
    largest,
)
from stimtrain.report.run.replay import Replay

WEIGHT = "weight (dimensionless)"
BLOCKS = {
    "E to E": (False, False, RED),
    "E to I": (False, True, ORANGE),
    "I to E": (True, False, BLUE),
    "I to I": (True, True, PURPLE),
}
MOST_NAMED, MOST_DOTS, STAGES = 16, 1200, 5


def matrix_chart(
    replay: Replay, values: np.ndarray, label: str = "weight", axes: Axes | None = None
) -> Chart:
    n = len(values)
    names = replay.task.get("cell_names") or (replay.task["kind"] == "structure" and replay.task["names"])
    chart = Chart(
        "from neuron", "to neuron", height=330 if n > MOST_NAMED else 310, left=84 if names else 62, axes=axes
    )
    chart.image(values, Scale.signed(label, values), (-0.5, n - 0.5, n - 0.5, -0.5))
    for axis in "xy":
        chart.whole_numbers(axis)
    if names and n <= MOST_NAMED:
        chart.categories("y", np.arange(n), names, longest=8)
        if n * max(map(len, names)) <= 32:
            chart.categories("x", np.arange(n), names)
        else:
            chart.axes.set(xticks=[], xlabel="from neuron (in the same order)")
    return chart


def matrix(replay: Replay, values: np.ndarray, title: str, caption: str, label: str = "weight") -> Html:
    return matrix_chart(replay, values, label).card(title, caption)


def final_matrix(replay: Replay) -> Html:
    source = "as estimated from probes" if replay.run.weights is None else "in the simulated tissue"
    caption = f"Every synapse at the end, {source}. Red excites and blue inhibits."
    return matrix(replay, replay.weights, "Final weights", caption)


def change_matrix(replay: Replay) -> Html:
    change = replay.weights - replay.run.snapshots[0]
    return matrix(replay, change, "What training changed", "The final weights less the first ones.", "change")


def histogram_chart(
    replay: Replay, matrices: Sequence[np.ndarray], width: int = THIRD, height: int | None = None
) -> Chart:
    """The four kinds of synapse. Several `matrices` are the frames of an animation."""
    chart = Chart(WEIGHT, "synapses", width, height)
    limit = 1.08 * max(replay.run.bound or 0, *(largest(weights) for weights in matrices))
    edges, exists = np.linspace(-limit, limit, 41), (replay.run.snapshots[0] != 0) | (replay.weights != 0)
    if len(matrices) == 1:
        first = np.histogram(replay.run.snapshots[0][exists], edges)[0]
        chart.axes.fill_between(edges.repeat(2)[1:-1], first.repeat(2), color=FAINT, alpha=0.35, linewidth=0)
        chart.name("all, at first", "#dfe3ea", "block")
    for label, (pre, post, shade) in BLOCKS.items():
        block = exists & (replay.inhibitory == pre) & (replay.inhibitory == post)[:, None]
        half = edges[:21] if pre else edges[20:]
        for frame, weights in enumerate(matrices if block.any() else ()):
            counts = np.pad(np.histogram(weights[block], half)[0].repeat(2), 1)
            gid = f"frame-{frame}" if len(matrices) > 1 else None
            chart.line(half.repeat(2), np.maximum(counts, 0.1), shade, label, linewidth=1.3, gid=gid)
    if bound := replay.run.bound:
        for side in (-bound, bound):
            chart.axes.axvline(side, color=SOFT, linewidth=1, linestyle="--")
        chart.name("soft bound", SOFT, "dashed")
    chart.logarithmic(np.array([1, max(12, exists.sum())]))
    chart.axes.set_xlim(-limit, limit)
    return chart


def histogram(replay: Replay) -> Html:
    return histogram_chart(replay, [replay.weights], height=310).card(
        "Sizes of the synapses",
        "Final weights by the types of the two neurons, over the initial ones in grey.",
    )


def staged(replay: Replay) -> list[tuple[str, np.ndarray]]:
    """Return the weights at a few stages and then any target, each with its label."""
    run, stages = replay.run, replay.stages(STAGES)
    shown = [(f"cycle {run.snapshot_cycles[stage]}", run.snapshots[stage]) for stage in stages]
    return [*shown, ("target", replay.task["target"])] if "target" in replay.task else shown


def emergence(
    replay: Replay, more_rows: Sequence[Sequence[Html | str]] = (), more_keys: Sequence[Html] = ()
) -> list[Html]:
    """The matrix at a few stages, beside its target if there is one."""
    header, matrices = zip(*staged(replay), strict=True)
    scale = Scale.signed("weight", matrices[-1])
    row = [picture(w, scale, (160, 160), f"weights, {at}") for w, at in zip(matrices, header, strict=True)]
    return [
        table(["", *header], [["weights", *row], *more_rows], "gallery"),
        legend([scale.key(), *more_keys]),
    ]


def structure_emergence(replay: Replay) -> Html:
    caption = (
        "The weight matrix on its way to the target. Each column is a sending neuron and each row a "
        "receiving one."
    )
    return card("The structure as it emerges", caption, emergence(replay), width=FULL)


def against_target(replay: Replay) -> Html | None:
    if "target" not in replay.task:
        return None
    target = replay.task["target"]
    chart = Chart("target " + WEIGHT, "final " + WEIGHT, HALF)
    ends = [min(target.min(), 0), max(target.max(), 0)]
    chart.line(ends, ends, FAINT, "perfect match", dashed=True, linewidth=1)
    for label, columns, shade in (
        ("excitatory", ~replay.inhibitory, EXCITATORY),
        ("inhibitory", replay.inhibitory, INHIBITORY),
    ):
        wanted, reached = target[:, columns].ravel(), replay.weights[:, columns].ravel()
        shown = np.argsort(wanted)[evenly(len(wanted), MOST_DOTS)]
        # A sparse target's few synapses must not be lost among its zeros.
        shown = np.union1d(
            shown, np.flatnonzero(wanted)[evenly(int(np.count_nonzero(wanted)), MOST_DOTS // 4)]
        )
        chart.dots(wanted[shown], reached[shown], shade, label, size=5 if len(shown) < 300 else 2.5)
    return chart.card(
        "Synapse by synapse", "Each dot is a synapse; in a large network, an even sample of them."
    )


def residual(replay: Replay) -> Html | None:
    if "target" not in replay.task:
        return None
    error = replay.weights - replay.task["target"]
    return matrix(replay, error, "What is left to learn", "The final weights less the target.", "error")
