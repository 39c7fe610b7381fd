"""The ring: receptive fields, whether a bump holds, and the protocol's Fourier modes."""

from typing import Any

import numpy as np

from stimtrain.report.drawing.chart import Chart
from stimtrain.report.drawing.markup import FULL, HALF, Html, card, key, tag
from stimtrain.report.drawing.pictures import evenly
from stimtrain.report.drawing.style import (
    BLUE,
    FAINT,
    GREEN,
    HEAT,
    INK,
    ORANGE,
    RATE,
    RED,
    SOFT,
    Scale,
    largest,
)
from stimtrain.report.run import weights
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.timeline import curves, cycle_axis
from stimtrain.report.tasks import analyses
from stimtrain.tasks.ring import CUED_ERROR, HELD_ERROR, HELD_PEAK

CUES = ((0, BLUE), (1 / 3, GREEN), (2 / 3, RED))  # in turns
MOST_CUES, RADIUS = 80, 58


def has_attractor(metrics: dict[str, Any]) -> bool | None:
    """Whether bumps point to their cues and outlast them, whatever the cost. None if unmeasured."""
    cued, held, peak = (metrics.get(name) for name in ("cued_error", "held_error", "held_peak"))
    if cued is None or held is None or peak is None:
        return None
    return bool(cued <= CUED_ERROR and held <= HELD_ERROR and peak >= HELD_PEAK)


def fields(replay: Replay, matrix: np.ndarray) -> np.ndarray:
    """[3, excitatory]: the response to each of `CUES`."""
    n = replay.task["n_excitatory"]
    return replay.settle(matrix, replay.task["inputs"][[round(turn * n) for turn, _ in CUES]])[:, :n]


def cue_keys() -> list[Html]:
    return [key(_cue_label(turn), shade) for turn, shade in CUES]


def polar(rates: np.ndarray, limit: float) -> Html:
    """`fields` with the angle going round and the rate outwards, up to `limit`."""
    n = rates.shape[1]
    parts = [
        tag("circle", r=RADIUS * share, fill="none", stroke=FAINT, stroke_width=0.5) for share in (0.5, 1)
    ]
    for response, (turn, shade) in zip(np.nan_to_num(rates), CUES, strict=True):
        points = RADIUS * response / limit * np.exp(-2j * np.pi * np.arange(n) / n)
        outline = " ".join(f"{point.real:.1f},{point.imag:.1f}" for point in points.tolist())
        parts.append(tag("polygon", points=outline, fill=shade, fill_opacity=0.25, stroke=shade))
        rim = RADIUS * np.exp(-2j * np.pi * round(turn * n) / n)
        parts.append(tag("circle", cx=f"{rim.real:.1f}", cy=f"{rim.imag:.1f}", r=2.5, fill=shade))
    label = tag(
        "text", f"rim: {limit:.2g} {RATE}", y=RADIUS + 15, text_anchor="middle", font_size=11, fill=SOFT
    )
    return tag("svg", parts, label, viewBox="-75 -66 150 144", role="img")


def emergence(replay: Replay) -> Html:
    responses = [fields(replay, matrix) for _, matrix in weights.staged(replay)]
    limit = largest(np.array(responses))
    return card(
        "The ring as it emerges",
        "Above, the weights, with a column for each sending neuron and a row for each receiving one. "
        "Below, the excitatory neurons' response to three cues, with each neuron at its angle and "
        "its rate as the radius.",
        weights.emergence(
            replay, [["receptive fields", *(polar(rates, limit) for rates in responses)]], cue_keys()
        ),
        width=FULL,
    )


def attractor(replay: Replay) -> list[Html]:
    n = replay.task["n_excitatory"]
    angles, cues = replay.task["angles"][:n], evenly(n, MOST_CUES)
    cued = replay.settle(replay.weights, replay.task["inputs"][cues])
    held = replay.settle(replay.weights, np.zeros_like(cued), start=cued)
    degrees = np.degrees(angles)

    bumps = _around(f"rate ({RATE})", "neuron's angle (degrees)")
    for turn, shade in CUES:
        cue = np.abs(cues - turn * n).argmin()
        bumps.line(degrees, cued[cue, :n], shade, _cue_label(turn))
        bumps.line(degrees, held[cue, :n], shade, dashed=True, linewidth=1.2)
    bumps.name("after the cue", INK, "dashed")

    offsets = _around("bump less cue (degrees)", "cue's angle (degrees)")
    for rates, label, shade in ((cued, "during the cue", BLUE), (held, "after the cue", ORANGE)):
        offsets.dots(
            degrees[cues], analyses.bump_offsets(rates[:, :n], angles, angles[cues]), shade, label, 4
        )
    offsets.level(0)

    formed = has_attractor(replay.run.result.get("metrics") or {})
    verdict = {True: "An attractor formed", False: "No attractor formed", None: "Bumps of activity"}[formed]
    return [
        bumps.card(
            verdict,
            "The final network's activity during three cues, and 300 membrane time constants after "
            "each ends. An attractor keeps the bump, and keeps it in place.",
        ),
        offsets.card(
            "Where the bumps point",
            "The population vector's error for cues all round the ring. A sawtooth means that bumps "
            "slide to a few favoured angles.",
        ),
    ]


def errors(replay: Replay) -> Html | None:
    return curves(
        replay,
        {"metrics/cued_error": "during the cue", "metrics/held_error": "after the cue"},
        "mean error (degrees)",
        "Pointing error",
        f"The mean angle between cue and bump. It must be within {CUED_ERROR:g}° during the cue and "
        f"{HELD_ERROR:g}° after it.",
        levels=[(CUED_ERROR, "pass marks"), (HELD_ERROR, None)],
        logarithmic=True,
    )


def fourier_modes(replay: Replay) -> list[Html]:
    n, cards = replay.task["n_excitatory"], []
    rings = {"excitatory": replay.run.stimulation[:, :n], "inhibitory": replay.run.stimulation[:, n:]}
    for name, stimulation in rings.items() if replay.n_cycles else ():
        amplitudes = analyses.fourier_amplitudes(stimulation)
        top = amplitudes.shape[1] - 0.5
        chart = cycle_axis(replay.n_cycles, "mode k (waves per turn)", HALF)
        scale = Scale(f"amplitude ({RATE})", 0, largest(amplitudes[:, 1:]), HEAT)
        chart.image(amplitudes.T[::-1], scale, (0, replay.n_cycles, -0.5, top))
        chart.line(
            np.arange(replay.n_cycles) + 0.5,
            analyses.mean_mode(amplitudes),
            BLUE,
            "mean k, by power",
            linewidth=1.2,
        )
        chart.axes.set_ylim(-0.5, top)
        chart.whole_numbers("y")
        caption = (
            "Each cycle's stimulus as waves around the ring. Low modes shape broad structure, and high "
            "modes fine detail."
        )
        cards.append(chart.card(f"Fourier modes of the {name} ring's stimulation", caption))
    return cards


def _cue_label(turn: float) -> str:
    return f"cue near {360 * turn:.0f}°"


def _around(y_label: str, x_label: str) -> Chart:
    chart = Chart(x_label, y_label)
    chart.axes.set(xlim=(0, 360), xticks=range(0, 361, 90))
    return chart
