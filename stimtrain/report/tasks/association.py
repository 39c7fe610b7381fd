"""What an association task's outputs do: the pictures, their traces, and responses to other inputs."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from stimtrain.report.drawing.chart import Chart, shorten
from stimtrain.report.drawing.markup import HALF, Html, card, key, legend, table, tag
from stimtrain.report.drawing.pictures import evenly, fold, picture
from stimtrain.report.drawing.style import (
    ACTIVITY,
    BLANK,
    BLUE,
    GREEN,
    INK,
    ORANGE,
    PALETTE,
    RATE,
    RED,
    SOFT,
    Scale,
    color,
)
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.timeline import curves, timeline
from stimtrain.report.tasks import analyses
from stimtrain.tasks.association import DARK, LIT
from stimtrain.tasks.channels import INPUT_STRENGTH

RATES = Scale(f"rate ({RATE})", 0, LIT, ACTIVITY)
OUTSIDE_LABELS = ("random on/off inputs", "mixtures of the task's inputs")
ROWS_IN_VIEW = 10
MOST_PATTERNS = len(PALETTE)  # where each needs a colour of its own
RANDOM_INPUTS, MOST_TRACES, MIXTURE_STEPS = 50, 80, 5


def tinted(label: str, high: float, shade: str) -> Scale:
    return Scale(label, 0, high, LinearSegmentedColormap.from_list(label, [BLANK, shade]))


INPUTS = tinted(f"input ({RATE})", INPUT_STRENGTH, RED)
TARGETS = tinted("target", LIT, GREEN)


def output_picture(
    replay: Replay,
    rates: np.ndarray,
    box: tuple[int, int],
    scale: Scale = RATES,
    description: str = "output rates",
) -> Html:
    return picture(fold(rates, replay.task["picture_shape"]), scale, box, description)


def input_picture(replay: Replay, stimulus: np.ndarray, box: tuple[int, int]) -> Html:
    """One pixel for each column of the user's file, however many neurons it drives."""
    columns = stimulus[replay.input_channels][:: replay.task.get("copies", 1)]
    return picture(fold(columns), INPUTS, box, "input")


def stage_cycles(replay: Replay) -> np.ndarray:
    """Six cycles, closer together towards the end of training, where a planned protocol pays off."""
    assert replay.run.responses is not None
    last = len(replay.run.responses) - 1
    end = last if replay.upkeep_from is None else min(last, replay.upkeep_from)
    progress = 1 - np.linspace(1, 0, 6 if end == last else 5) ** 1.7
    return np.unique([*np.round(end * progress).astype(int), last])


def emergence(replay: Replay) -> Html:
    task, responses = replay.task, replay.run.responses
    assert responses is not None
    cycles = stage_cycles(replay)
    box = (54, 70)
    rows = [
        [
            name,
            input_picture(replay, task["inputs"][pair], (42, 60)),
            *(
                output_picture(replay, responses[cycle, pair], box, RATES, f"output at cycle {cycle}")
                for cycle in cycles
            ),
            output_picture(replay, LIT * task["lit"][pair], box, TARGETS, "target"),
        ]
        for pair, name in enumerate(task["names"])
    ]
    header = ["", "input", "cycle 0", *(str(cycle) for cycle in cycles[1:]), "target"]
    return card(
        f"The {'digits' if task['name'] == 'digits' else 'outputs'} as they emerge",
        "Each row is one input, and each pixel the rate of one output neuron in response to it."
        + f" Scroll to see all {len(rows)}." * (len(rows) > ROWS_IN_VIEW),
        table(header, rows, "gallery"),
        legend([RATES.key()]),
        width=HALF,
    )


def traces_chart(replay: Replay, axes: Axes | None = None) -> Chart:
    responses, lit = replay.run.responses, replay.task["lit"]
    assert responses is not None
    chart, cycles = timeline(replay, f"output rate ({RATE})", axes=axes), evenly(len(responses), 200)
    for label, wanted, shade in (("should be dark", ~lit, ORANGE), ("should be lit", lit, INK)):
        rates = responses[cycles][:, wanted]
        shown = np.argsort(rates[-1])[evenly(rates.shape[1], MOST_TRACES)]  # with the best and the worst
        chart.line(cycles, rates[:, shown], shade, label, linewidth=0.6)
    for level in (LIT, DARK):
        chart.level(level, "pass marks", GREEN)
    return chart


def traces(replay: Replay) -> Html:
    return traces_chart(replay).card(
        "Output traces",
        "One curve for each output and input. The lit ones must end above the upper mark, and the dark ones "
        "below the lower.",
    )


def margin(replay: Replay) -> Html | None:
    return curves(
        replay,
        {"metrics/margin": None},
        f"margin ({RATE})",
        "Margin",
        "The dimmest lit output less the brightest dark one. Above 0, a single threshold reads every "
        "picture.",
        levels=[(0, "separated")],
    )


def singular_value(replay: Replay) -> Html | None:
    return curves(
        replay,
        {"metrics/singular_value": None},
        "value (dimensionless)",
        "Largest singular value",
        "While it is below 1, every input has a single stationary response, whatever came before.",
        levels=[(1, "pass mark" if replay.judges_singular_value else None)],
    )


def outside_share(replay: Replay) -> np.ndarray:
    """[frames, 2]: the mean share of output activity outside the pictures' span, for `OUTSIDE_LABELS`."""
    task, rng = replay.task, np.random.default_rng(0)
    stimuli = np.zeros((2, RANDOM_INPUTS, task["inputs"].shape[1]))
    switches = rng.integers(0, 2, (RANDOM_INPUTS, len(replay.input_channels)))
    stimuli[0][:, replay.input_channels] = INPUT_STRENGTH * switches
    stimuli[1] = rng.dirichlet(np.ones(len(task["inputs"])), RANDOM_INPUTS) @ task["inputs"]
    outputs = replay.over_time(stimuli)[..., task["output_neurons"]]
    return analyses.outside_subspace(outputs, task["lit"]).mean(-1)


def has_outside(replay: Replay) -> bool:
    """False if the pictures span all that the outputs can do."""
    lit = replay.task["lit"]
    return bool(np.linalg.matrix_rank(lit.astype(float)) < lit.shape[1])


def subspace(replay: Replay) -> Html | None:
    if not has_outside(replay):
        return None
    chart = timeline(replay, "share of squared norm", height=260)
    for shares, label, shade in zip(outside_share(replay).T, OUTSIDE_LABELS, (BLUE, ORANGE), strict=True):
        chart.line(replay.frame_cycles, shares, shade, label)
    chart.axes.set_ylim(bottom=0)
    return chart.card(
        "Activity outside the pictures' subspace",
        "The part of the output that no combination of the target pictures explains, averaged over "
        f"{RANDOM_INPUTS} untrained inputs of each kind.",
    )


def mixtures(replay: Replay) -> list[Html]:
    first, *others = replay.driven_patterns()
    return [_mixture(replay, first, other) for other in dict.fromkeys(others[:1] + others[-1:])]


def _mixture(replay: Replay, first: int, other: int) -> Html:
    task, shares = replay.task, np.linspace(0, 1, MIXTURE_STEPS)
    mixes = np.array(list(product(shares[::-1], shares))) @ task["inputs"][[other, first]]
    outputs = replay.settle(replay.weights, mixes)[:, task["output_neurons"]]
    # The last candidate is the blank picture.
    candidates = np.vstack([task["lit"], np.zeros(outputs.shape[1])])
    nearest = np.square((outputs / LIT).clip(0, 1)[:, None] - candidates).sum(-1).argmin(1).tolist()
    names = task["names"]
    shades = {pair: SOFT if pair == len(names) else color(pair) for pair in sorted(set(nearest))}
    scales = {pair: tinted("rate", LIT, shade) for pair, shade in shades.items()}
    cells = [
        output_picture(replay, rates, (44, 40), scales[pair])
        for rates, pair in zip(outputs, nearest, strict=True)
    ]
    rows = [
        [f"{share:g}", *cells[k * len(shares) : (k + 1) * len(shares)]]
        for k, share in enumerate(shares[::-1])
    ]
    grid = table(None, [*rows, ["", *(f"{share:g}" for share in shares)]], "gallery")
    across, up = (tag("div", f"share of input {quoted(names[k])}", class_="axis") for k in (first, other))
    return card(
        f"Mixing inputs {quoted(names[first])} and {quoted(names[other])}",
        f"The final network's output for weighted sums of two inputs, in full colour from {LIT} {RATE}. The "
        "hue tells which picture it is closest to.",
        tag("div", up, tag("div", grid, across), class_="beside"),
        legend(key(_asked_by(replay, candidates[pair]), shade, "block") for pair, shade in shades.items()),
    )


def _asked_by(replay: Replay, wanted: np.ndarray) -> str:
    pairs = np.flatnonzero((replay.task["lit"] == wanted).all(1))
    return " or ".join(replay.task["names"][pair] for pair in pairs) or "blank"


def quoted(name: str, longest: int = 18) -> str:
    return f"“{shorten(name, longest)}”"
