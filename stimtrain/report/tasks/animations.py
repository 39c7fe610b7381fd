"""The two animations of an association task. All frames are in the page, which opens on the last."""

import json
import math
from typing import Any

import numpy as np

from stimtrain.report.drawing.markup import FULL, HALF, Html, card, key, legend, tag
from stimtrain.report.drawing.pictures import fold, picture
from stimtrain.report.drawing.style import EXCITATORY, GRID, INHIBITORY, INK, ORANGE, RATE, SOFT
from stimtrain.report.run import protocol, weights
from stimtrain.report.run.replay import Replay
from stimtrain.report.tasks.association import INPUTS, RATES, input_picture, output_picture, quoted

MOST_PATTERNS, CROWDED = 4, 150
NODE_CURRENT, EDGE_CURRENT = 0.01, 0.001  # the least that is drawn
WIDTH, HEIGHT = 560, 500


def network_formation(replay: Replay) -> Html:
    places = _places(replay)
    panels = [
        tag("div", tag("div", f"input {quoted(name)}", class_="axis"), _flow(replay, pair, places))
        for pair, name in enumerate(replay.task["names"][:MOST_PATTERNS])
    ]
    keys = [
        key("stimulated input", ORANGE, "dot"),
        key("active neuron", SOFT, "dot"),
        key("active output", INK, "dot"),
        key("excitation", EXCITATORY),
        key("inhibition", INHIBITORY),
    ]
    return card(
        "The path from input to output",
        f"Neurons that receive or send a current above {NODE_CURRENT} {RATE}, with inputs on the left and "
        "outputs on the right. Wedges narrow from sender to receiver, and show each neuron's strongest "
        f"excitation and inhibition, if above {EDGE_CURRENT} {RATE}.",
        _player(replay, tag("div", panels, class_="panels"), legend(keys)),
        width=FULL,
    )


def activity_patterns(replay: Replay) -> Html:
    task = replay.task
    sizes = weights.histogram_chart(replay, [replay.run.snapshots[k] for k in replay.frames], HALF, 220)
    applied = protocol.stimulation_raster(replay, HALF, 220)
    for frame, cycle in enumerate(replay.frame_cycles):
        applied.axes.axvspan(cycle, replay.n_cycles, color="white", alpha=0.85, lw=0, gid=f"frame-{frame}")
    panels = []
    for pair, name in enumerate(task["names"][:MOST_PATTERNS]):
        given = input_picture(replay, task["inputs"][pair], (48, 70))
        frames = replay.evoked[:, pair]
        bulk = [picture(fold(rates[replay.bulk]), RATES, (104, 104), "bulk rates") for rates in frames]
        outputs = [output_picture(replay, rates[task["output_neurons"]], (54, 80)) for rates in frames]
        header = tag("tr", [tag("th", label) for label in (quoted(name, 8), "bulk", "output")])
        row = tag("tr", tag("td", given), tag("td", _frames("div", bulk)), tag("td", _frames("div", outputs)))
        panels.append(tag("table", header, row, class_="gallery"))
    charts = tag("div", [tag("div", chart.draw()) for chart in (sizes, applied)], class_="panels")
    return card(
        "Weights, stimulation and activity together",
        "The synapses and the protocol so far at each stage, over the response of every neuron "
        "to each input.",
        _player(replay, charts, tag("div", panels, class_="panels"), legend([INPUTS.key(), RATES.key()])),
        width=FULL,
    )


def _player(replay: Replay, *content: Any) -> Html:
    cycles = replay.frame_cycles.tolist()
    last = len(cycles) - 1
    slider = tag("input", type="range", min=0, max=last, value=last, autocomplete="off", aria_label="stage")
    controls = tag(
        "div", tag("button", "Play"), slider, tag("output", f"cycle {cycles[-1]}"), class_="controls"
    )
    player = tag("div", controls, *content, data_cycles=json.dumps(cycles))
    return Html(player.replace(f'<g data-frame="{last}"', f'<g class="shown" data-frame="{last}"'))


def _frames(element: str, frames: list[Html]) -> list[Html]:
    last = len(frames) - 1
    return [
        tag(element, frame, class_="shown" if k == last else None, data_frame=k)
        for k, frame in enumerate(frames)
    ]


def _places(replay: Replay) -> np.ndarray:
    """[N] complex: inputs in a column, the bulk in a sunflower, and the outputs as their picture."""
    inputs, outputs = replay.task["input_neurons"], replay.task["output_neurons"]
    places = np.zeros(replay.n_neurons, dtype=complex)
    places[inputs] = 14 + 1j * HEIGHT * (0.1 + 0.8 * (np.arange(len(inputs)) + 0.5) / max(1, len(inputs)))
    seeds = np.arange(replay.bulk.sum()) + 0.5
    disc = np.sqrt(seeds / len(seeds)) * np.exp(1j * math.pi * (3 - math.sqrt(5)) * seeds)
    places[replay.bulk] = 240 + 170 * disc.real + 1j * HEIGHT * (0.5 + 0.47 * disc.imag)
    rows, columns = fold(outputs, replay.task["picture_shape"]).shape
    row, column = np.divmod(np.arange(len(outputs)), columns)
    pitch = min(30, 100 / columns, HEIGHT / rows)
    places[outputs] = (
        500 + pitch * (column - (columns - 1) / 2) + 1j * (HEIGHT / 2 + pitch * (row - (rows - 1) / 2))
    )
    return places


def _flow(replay: Replay, pair: int, places: np.ndarray) -> Html:
    sent, frames = replay.task["inputs"][pair], []
    is_driven = (
        replay.currents(sent) - replay.currents(0 * sent) > NODE_CURRENT if replay.has_array else sent > 0
    )
    is_output = np.isin(np.arange(replay.n_neurons), replay.task["output_neurons"])
    for snapshot, rates in zip(replay.frames, replay.evoked[:, pair], strict=True):
        matrix = replay.run.snapshots[snapshot]
        traffic = np.maximum(matrix @ rates, np.abs(matrix.sum(0)) * rates)
        is_shown = (traffic > NODE_CURRENT) | is_driven
        currents = matrix[is_shown & ~is_driven] * (rates * is_shown)
        wedges = [
            _wedges(places, places[is_shown & ~is_driven], sign * currents, shade)
            for sign, shade in ((1, EXCITATORY), (-1, INHIBITORY))
        ]
        dots = [
            _dots(places[is_shown & ~is_driven & ~is_output], SOFT, 11 if replay.n_neurons <= CROWDED else 6),
            _dots(places[is_driven], ORANGE, 16),
            _dots(places[is_shown & is_output], INK, 22),
        ]
        frames.append(Html("".join(wedges + dots)))
    resting = [_dots(places[~is_output], GRID, 9), _dots(places[is_output], GRID, 22)]
    return tag("svg", resting, _frames("g", frames), viewBox=f"0 0 {WIDTH} {HEIGHT}", role="img")


def _wedges(senders: np.ndarray, receivers: np.ndarray, currents: np.ndarray, shade: str) -> Html:
    """The strongest of the `currents` [receivers, senders] into each receiver."""
    starts, strongest = senders[currents.argmax(1)], currents.max(1)
    keep = strongest > EDGE_CURRENT
    starts, ends = starts[keep], receivers[keep]
    sideways = 1j * np.exp(1j * np.angle(ends - starts)) * np.minimum(1 + 80 * strongest[keep], 3)
    corners = np.stack([starts + sideways, ends, starts - sideways], axis=1).view(float).round().astype(int)
    outline = "".join("M{} {} {} {} {} {}z".format(*wedge) for wedge in corners.tolist())
    return tag("path", d=outline, fill=shade, opacity=0.55 if len(senders) <= CROWDED else 0.2)


def _dots(places: np.ndarray, shade: str, size: int) -> Html:
    outline = "".join(f"M{place.real:.0f} {place.imag:.0f}h0" for place in places.tolist())
    return tag("path", d=outline, stroke=shade, stroke_width=size, stroke_linecap="round")
