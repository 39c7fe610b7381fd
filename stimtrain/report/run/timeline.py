"""Charts against the cycle: the costs, the task's own measures, the optimiser and the estimate."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import HALF, THIRD, Html
from stimtrain.report.drawing.style import EXCITATORY, GREEN, INHIBITORY, INK, ORANGE, TAU, UPKEEP, color
from stimtrain.report.run.replay import Replay

RELAXATION = f"relaxation time ({TAU})"
TERMS = {
    "post_pre": "post · pre",
    "pre": "pre",
    "post2_pre": "post² · pre",
    "size_post2": "|J| · post²",
    "size": "|J|",
    "bound": "the excess over the bound",
}


def cycle_axis(
    last: int,
    y_label: str,
    width: int = THIRD,
    height: int | None = None,
    left: int = 74,
    axes: Axes | None = None,
) -> Chart:
    chart = Chart("cycle", y_label, width, height, left, axes)
    chart.axes.set_xlim(0, max(last, 1))
    chart.whole_numbers("x")
    return chart


def timeline(
    replay: Replay, y_label: str, width: int = THIRD, height: int | None = None, axes: Axes | None = None
) -> Chart:
    """An empty chart over the run's cycles, with its upkeep shaded."""
    chart = cycle_axis(replay.n_cycles, y_label, width, height, axes=axes)
    if replay.upkeep_from is not None:
        chart.axes.axvspan(replay.upkeep_from, replay.n_cycles, color=UPKEEP, linewidth=0, zorder=0)
        chart.name(
            "upkeep" if replay.run.settings.get("upkeep_stimulation", True) else "rest", "#bfe3d4", "block"
        )
    return chart


def curves(
    replay: Replay,
    labels: dict[str, str | None],
    y_label: str,
    title: str,
    caption: str,
    *,
    levels: Sequence[tuple[float, str | None]] = (),
    logarithmic: bool = False,
    width: int = THIRD,
) -> Html | None:
    """A card of the logged scalars named in `labels`, or None if the run has none of them."""
    scalars = replay.run.scalars
    found = [name for name in labels if name in scalars and np.isfinite(scalars[name][1]).any()]
    if not found:
        return None
    chart = timeline(replay, y_label, width)
    for index, name in enumerate(found):
        chart.line(*scalars[name], color(index), labels[name], linewidth=1.4, zorder=3 - index / 10)
    for level in levels:
        chart.level(*level)
    if logarithmic:
        chart.logarithmic(np.concatenate([scalars[name][1] for name in found] + [[v for v, _ in levels]]))
    return chart.card(title, caption)


def cost_chart(
    replay: Replay, width: int = HALF, height: int | None = None, axes: Axes | None = None
) -> Chart:
    chart = timeline(replay, "cost (dimensionless)", width, height, axes)
    shown = []
    for name, shade in (("task", INK), ("regularization", ORANGE)):
        cycles, values = replay.run.scalars.get(f"cost/{name}", (np.empty(0), np.empty(0)))
        if name == "task" or values.any():
            chart.line(cycles, values, shade, f"{name} cost")
            shown.append(values)
    chart.logarithmic(np.concatenate(shown))
    if (separated_at := replay.run.result.get("separated_at")) is not None:
        chart.axes.axvline(separated_at, color=GREEN, linewidth=1, linestyle="--")
        chart.name("first separated", GREEN, "dashed")
    return chart


def costs(replay: Replay, width: int = HALF, height: int | None = None) -> Html:
    cycles, values = replay.run.scalars.get("cost/task", (np.empty(0), np.empty(0)))
    zeros = cycles[values == 0]
    reached = f"; the task cost reaches 0 at cycle {zeros[0]:,}" if len(zeros) else ""
    caption = (
        f"How far the network is from the task{reached}. "
        "A controller that plans ahead may let the cost rise on the way."
    )
    return cost_chart(replay, width, height).card("Cost", caption)


def metrics(replay: Replay) -> list[Html | None]:
    """Whatever a task of the user's own measures."""
    names = {
        name: name.removeprefix("metrics/") for name in replay.run.scalars if name.startswith("metrics/")
    }
    caption = "As the task's assess() reports it after each cycle."
    return [
        curves(replay, {name: None}, "value (the task's unit)", title, caption)
        for name, title in names.items()
    ]


def relaxation(replay: Replay) -> Html | None:
    stimuli = {"": "task inputs", "_stimulus": "training stimulus", "_probes": "probes"}
    return curves(
        replay,
        {f"dynamics/relaxation_time{suffix}": label for suffix, label in stimuli.items()},
        RELAXATION,
        "Relaxation time",
        "How long activity takes to settle, in membrane time constants. A gap is a state that was unstable.",
        logarithmic=True,
        width=HALF,
    )


def cosine(replay: Replay) -> Html | None:
    return curves(
        replay,
        {"learning/cosine": None},
        "cosine",
        "Alignment with the gradient",
        "Each cycle's weight change against the steepest descent of the task cost. Gradient descent would "
        "score 1; below 0, the cycle raised the cost.",
        levels=[(0, None), (1, None)],
        width=HALF,
    )


def estimate_error(replay: Replay) -> Html | None:
    return curves(
        replay,
        {"estimate/error": None},
        "relative error",
        "Error of the estimate",
        "How far the weights inferred from probes are from the true ones, which the controller never sees. "
        "With no noise and a known rule, it can be as small as rounding errors.",
        logarithmic=True,
        width=HALF,
    )


def inner_objective(replay: Replay) -> Html | None:
    traces = {cycle: trace for cycle, trace in sorted(replay.run.inner_objective.items()) if len(trace)}
    if not traces:
        return None
    chart = Chart("optimisation step, cycle after cycle", "objective (dimensionless)", HALF)
    shades, start = colormaps["viridis"](np.linspace(0, 0.8, len(traces))), 0
    for (cycle, trace), shade in zip(traces.items(), shades, strict=True):
        label = f"cycle {cycle}" if cycle in (min(traces), max(traces)) else None
        chart.line(start + np.arange(len(trace)), trace, to_hex(shade), label)
        start += len(trace)
    chart.logarithmic(np.concatenate(list(traces.values())))
    return chart.card(
        "Inside the controller",
        "The controller's own objective while it searches for a stimulus, with one curve for each of the "
        "first cycles in which it searched. No tissue time passes during these steps.",
    )


def rule_fit(replay: Replay) -> list[Html]:
    terms: dict[str, list[str]] = defaultdict(list)
    for name in replay.run.scalars:
        if name.startswith("rule/"):
            terms[name.removeprefix("rule/").rpartition("/")[0]].append(name)
    cards = []
    for term, names in terms.items():
        chart = timeline(replay, "coefficient (dimensionless)")
        chart.stretch_start()  # most of the fit happens in the first few cycles
        for name in names:
            kind, (cycles, values) = name.rpartition("/")[2], replay.run.scalars[name]
            shade = INHIBITORY if kind == "inhibitory" else EXCITATORY
            chart.line(cycles, values, shade, f"{kind}: {values[0]:z.3f} to {values[-1]:z.3f}")
            if (truth := replay.run.scalars.get(f"true_{name}")) is not None:
                chart.level(truth[1][-1], color=shade)
        if f"true_{names[0]}" in replay.run.scalars:
            chart.name("the tissue's own", INK, "dashed")
        caption = "Its coefficient in the plasticity rule as the fit goes on, by presynaptic type."
        cards.append(chart.card(f"Term in {TERMS.get(term, term)}", caption))
    return cards
