"""The cards on the page of a fit to recordings."""

import numpy as np

from stimtrain.estimation.recordings import gaps
from stimtrain.estimation.recordings.fit import RecordingFit
from stimtrain.estimation.recordings.validation import channel_r_squared
from stimtrain.report.drawing.chart import Chart, shorten
from stimtrain.report.drawing.markup import HALF, Html, card, number, table, tag
from stimtrain.report.drawing.pictures import evenly
from stimtrain.report.drawing.style import BLUE, FAINT, ORANGE, SOFT, Scale, largest
from stimtrain.report.fit.units import Unit

MOST_DOTS, MOST_NAMES, TALL = 1200, 5, 400


def score(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:z.2f}"


def percent(share: float) -> str:
    return "n/a" if np.isnan(share) else f"{share:.0%}"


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
    model, ridge = fit.channel_r2.clip(-0.2), _ridge_r2(fit).clip(-0.2)
    chart.line([-0.2, 1], [-0.2, 1], SOFT, dashed=True, linewidth=1)
    chart.dots(ridge, model, BLUE)
    return chart.card(
        "Channel by channel", "Above the line, the model predicts better. Scores below -0.2 are drawn there."
    )


def predictions(fit: RecordingFit) -> Html:
    unit = Unit.of(fit.recordings)
    chart = Chart(f"predicted ({unit.name})", f"recorded ({unit.name})")
    patterns = fit.recordings.patterns(fit.split.scored)
    predicted = np.zeros_like(patterns.means)
    np.add.at(predicted, patterns.index, fit.held_out / patterns.repeats[patterns.index, None])
    shown = np.random.default_rng(0).permutation(np.flatnonzero(patterns.readings))[:MOST_DOTS]
    x, y = (part.ravel()[shown] / unit.divisor for part in (predicted, patterns.means))
    chart.dots(x, y, BLUE, size=2.5)
    ends = [x.min(initial=0), largest(x)]
    chart.line(ends, ends, SOFT, dashed=True, linewidth=1)
    return chart.card(
        "Held-out responses", f"A dot is one channel's mean under one stimulus; {len(x):,} are drawn."
    )


def reach_map(fit: RecordingFit) -> Html:
    recordings, unit = fit.recordings, Unit.of(fit.recordings)
    effects = fit.added_counts / unit.divisor
    chart = _channel_map(fit, "electrode", effects.T, f"effect ({unit.name})", (-0.5, len(effects) - 0.5))
    _name_ticks(chart, "x", recordings.electrodes, 5)
    return chart.card(
        "What each electrode reaches",
        "The model's response as an electrode goes from its least to its most, directly or through the "
        "network, averaged over what the others did. Electrodes that were always used together share theirs.",
    )


def reach_table(fit: RecordingFit) -> Html:
    recordings, unit, rows = fit.recordings, Unit.of(fit.recordings), []
    is_varied = np.ptp(recordings.stimulation, axis=0) > 0
    for name, varied, effects, reaches in zip(
        recordings.electrodes, is_varied, fit.added_counts / unit.divisor, fit.reaches, strict=True
    ):
        strongest = [k for k in np.argsort(-abs(effects)) if reaches[k]][:MOST_NAMES]
        named = ", ".join(f"{recordings.channels[k]} ({effects[k]:+.3g})" for k in strongest)
        rows.append(
            (name, int(reaches.sum()), tag("span", named if varied else "never varied", class_="prose"))
        )
    return card(
        f"{fit.reaches.any(1).sum()} of {len(rows)} electrodes reach a channel",
        f"A channel is reached if the effect exceeds half the standard deviation of its {unit.quantity}.",
        _short(table(("electrode", "channels", f"the strongest ({unit.name})"), rows, "data")),
        width=HALF,
    )


def noise(fit: RecordingFit) -> Html | None:
    if np.isnan(fit.fano_factor):
        return None
    unit = Unit.of(fit.recordings)
    chart = Chart(f"mean {unit.quantity} ({unit.name})", "Fano factor", HALF, TALL)
    chart.dots(gaps.mean(fit.recordings.counts) / unit.divisor, fit.fano_factors, BLUE, "a channel", 6)
    chart.level(1, "Poisson")
    chart.axes.set_ylim(bottom=0)
    return chart.card(
        "Noise",
        "The count's variance over its mean, across repeats of a stimulus. Drift and bursts add to it.",
    )


def channel_table(fit: RecordingFit) -> Html:
    recordings, faults = fit.recordings, {fault.channel: fault for fault in fit.faults}
    unit = Unit.of(recordings)
    means = gaps.mean(recordings.counts) / unit.divisor
    columns = {"R²": fit.channel_r2, "ridge": _ridge_r2(fit)}
    if recordings.are_counts:
        columns["Fano"] = fit.fano_factors
    rows = [
        (
            recordings.channels[k],
            tag("span", faults[k], class_="bad") if k in faults else "",
            number(means[k]),
            *(score(column[k]) for column in columns.values()),
        )
        for k in sorted(range(len(means)), key=lambda k: k not in faults)
    ]
    return card(
        "Every channel",
        "Faulty ones come first. A dead channel counts nothing or nearly, and a stuck one always the same.",
        _short(table(("channel", "fault", f"mean ({unit.name})", *columns), rows, "data")),
        width=HALF,
    )


def total_drift(fit: RecordingFit) -> Html:
    chart, drift = Chart("trial", "recorded less expected (% of the mean)", HALF, TALL), fit.drift
    excess = 100 * drift.excess.mean(1) / gaps.mean(abs(fit.recordings.counts)).mean()
    chart.level(0)
    chart.axes.stairs(excess, drift.edges, baseline=None, color=BLUE, linewidth=2)
    limit = max(25, 1.1 * largest(excess))
    chart.axes.set_ylim(-limit, limit)
    return chart.card(
        "All channels together",
        "Each tenth of the trials against one fit to them all, which allows for a change of stimuli.",
    )


def channel_drift(fit: RecordingFit) -> Html:
    unit = Unit.of(fit.recordings)
    excess = fit.drift.excess.T / unit.divisor
    chart = _channel_map(
        fit, "trial", excess, f"recorded less expected ({unit.name})", (0, fit.drift.edges[-1])
    )
    return chart.card(
        "Each channel",
        f"From the first tenth to the last, a channel's {unit.quantity} changes by "
        f"{percent(fit.drift.size)} of the mean (both as root mean squares, with the noise taken out).",
    )


def _ridge_r2(fit: RecordingFit) -> np.ndarray:
    return channel_r_squared(fit.scored_counts, fit.ridge_held_out)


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
