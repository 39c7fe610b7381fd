"""The cards on the page of a fit to recordings."""

import numpy as np

from stimtrain.estimation.recordings.fit import RecordingFit
from stimtrain.estimation.recordings.validation import r_squared
from stimtrain.report.drawing.chart import Chart, shorten
from stimtrain.report.drawing.markup import HALF, Html, card, number, table, tag
from stimtrain.report.drawing.pictures import evenly
from stimtrain.report.drawing.style import BLUE, FAINT, ORANGE, SOFT, Scale, largest

MOST_DOTS, MOST_NAMES, TALL = 1200, 5, 400


def score(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:z.2f}"


def scores(fit: RecordingFit) -> Html:
    chart = Chart("", "held-out R²")
    values = np.array([fit.r2, fit.ridge_r2, fit.noise_ceiling])
    bars = chart.axes.bar(range(3), np.nan_to_num(values).clip(-1), 0.6, color=[BLUE, ORANGE, FAINT])
    chart.axes.bar_label(bars, [*map(score, values)], padding=2)
    chart.axes.set_ylim(top=1.12)
    chart.categories("x", range(3), ["model", "ridge", "noise ceiling"])
    return chart.card(
        "Variance explained",
        f"Of single trials, over all channels. The model less ridge is {fit.r2 - fit.ridge_r2:+.3f}, with a "
        f"standard error of {fit.standard_error:.3f}. The ceiling is the score of the true means.",
    )


def by_channel(fit: RecordingFit) -> Html:
    chart = Chart("R² of ridge", "R² of the model")
    model, ridge = (_channel_r2(fit, part).clip(-0.2) for part in (fit.held_out, fit.ridge_held_out))
    chart.line([-0.2, 1], [-0.2, 1], SOFT, dashed=True, linewidth=1)
    chart.dots(ridge, model, BLUE)
    return chart.card(
        "Channel by channel", "Above the line, the model predicts better. Scores below -0.2 are drawn there."
    )


def predictions(fit: RecordingFit) -> Html:
    chart = Chart("predicted (Hz)", "recorded (Hz)")
    patterns = fit.recordings.patterns(fit.split.scored)
    predicted = np.zeros_like(patterns.means)
    np.add.at(predicted, patterns.index, fit.held_out / patterns.repeats[patterns.index, None])
    shown = np.random.default_rng(0).permutation(predicted.size)[:MOST_DOTS]
    x, y = (part.ravel()[shown] / fit.recordings.seconds for part in (predicted, patterns.means))
    chart.dots(x, y, BLUE, size=2.5)
    chart.line([0, largest(x)], [0, largest(x)], SOFT, dashed=True, linewidth=1)
    return chart.card(
        "Held-out responses", f"A dot is one channel's mean under one stimulus; {len(x):,} are drawn."
    )


def reach_map(fit: RecordingFit) -> Html:
    recordings = fit.recordings
    chart = _channel_map(fit, "electrode", fit.effects.T, "effect (Hz)", (-0.5, len(fit.effects) - 0.5))
    _name_ticks(chart, "x", recordings.electrodes, 5)
    return chart.card(
        "What each electrode reaches",
        "The model's change of rate as an electrode goes from its least to its most, directly or through the "
        "network, averaged over what the others did. Electrodes that were always used together share theirs.",
    )


def reach_table(fit: RecordingFit) -> Html:
    recordings, rows = fit.recordings, []
    is_varied = np.ptp(recordings.stimulation, axis=0) > 0
    for name, varied, effects, reaches in zip(
        recordings.electrodes, is_varied, fit.effects, fit.reaches, strict=True
    ):
        strongest = [k for k in np.argsort(-abs(effects)) if reaches[k]][:MOST_NAMES]
        named = ", ".join(f"{recordings.channels[k]} ({effects[k]:+.3g})" for k in strongest)
        rows.append(
            (name, int(reaches.sum()), tag("span", named if varied else "never varied", class_="prose"))
        )
    return card(
        f"{fit.reaches.any(1).sum()} of {len(rows)} electrodes reach a channel",
        "A channel counts as reached if the effect exceeds half the standard deviation of its rate.",
        _short(table(("electrode", "channels", "the strongest (Hz)"), rows, "data")),
        width=HALF,
    )


def noise(fit: RecordingFit) -> Html | None:
    if np.isnan(fit.fano_factor):
        return None
    chart = Chart("mean rate (Hz)", "Fano factor", HALF, TALL)
    chart.dots(fit.recordings.counts.mean(0) / fit.recordings.seconds, fit.fano_factors, BLUE, "a channel", 6)
    chart.level(1, "Poisson")
    chart.axes.set_ylim(bottom=0)
    return chart.card(
        "Noise",
        "The count's variance over its mean, across repeats of a stimulus. Drift and bursts add to it.",
    )


def channel_table(fit: RecordingFit) -> Html:
    recordings, faults = fit.recordings, {fault.channel: fault for fault in fit.faults}
    hertz = recordings.counts.mean(0) / recordings.seconds
    columns = _channel_r2(fit, fit.held_out), _channel_r2(fit, fit.ridge_held_out), fit.fano_factors
    rows = [
        (
            recordings.channels[k],
            tag("span", faults[k], class_="bad") if k in faults else "",
            number(hertz[k]),
            *(score(column[k]) for column in columns),
        )
        for k in sorted(range(len(hertz)), key=lambda k: k not in faults)
    ]
    return card(
        "Every channel",
        "Faulty ones come first. A dead channel counts nothing, and a stuck one always the same.",
        _short(table(("channel", "fault", "rate (Hz)", "R²", "ridge", "Fano"), rows, "data")),
        width=HALF,
    )


def total_drift(fit: RecordingFit) -> Html:
    chart, drift = Chart("trial", "recorded less expected (% of the mean)", HALF, TALL), fit.drift
    percent = 100 * drift.excess.mean(1) / fit.recordings.counts.mean()
    chart.level(0)
    chart.axes.stairs(percent, drift.edges, baseline=None, color=BLUE, linewidth=2)
    limit = max(25, 1.1 * largest(percent))
    chart.axes.set_ylim(-limit, limit)
    return chart.card(
        "All channels together",
        "Each tenth of the trials against one fit to them all, which allows for a change of stimuli.",
    )


def channel_drift(fit: RecordingFit) -> Html:
    excess = fit.drift.excess.T / fit.recordings.seconds
    chart = _channel_map(fit, "trial", excess, "recorded less expected (Hz)", (0, fit.drift.edges[-1]))
    return chart.card(
        "Each channel",
        f"From the first tenth to the last, a channel's rate changes by {fit.drift.size:.0%} of the mean "
        "rate (both as root mean squares, with the noise taken out).",
    )


def _channel_r2(fit: RecordingFit, predicted: np.ndarray) -> np.ndarray:
    return np.array([*map(r_squared, fit.scored_counts.T[..., None], predicted.T[..., None])])


def _channel_map(
    fit: RecordingFit, across: str, values: np.ndarray, label: str, span: tuple[float, float]
) -> Chart:
    chart = Chart(across, "channel", HALF, TALL, left=96)
    chart.image(values, Scale.signed(label, values), (*span, len(values) - 0.5, -0.5))
    _name_ticks(chart, "y", fit.recordings.channels, 10)
    return chart


def _name_ticks(chart: Chart, axis: str, names: list[str], most: int) -> None:
    positions = evenly(len(names), most)
    chart.categories(axis, positions, [shorten(names[k], 10) for k in positions])


def _short(listing: Html) -> Html:
    return tag("div", listing, class_="short")
