"""The part of a fit's page that answers: can I train this?"""

import numpy as np

from stimtrain.estimation.recordings.fit import RecordingFit
from stimtrain.model.bursts import FEWEST_CELLS
from stimtrain.report.drawing.markup import FULL, HALF, Html, card, count, number, table, tag
from stimtrain.report.fit.units import Unit


def answer(fit: RecordingFit) -> list[str]:
    """Return the answer in lines, for the terminal."""
    return [*filter(None, [f"{heading(fit)}. {_rates(fit)}", fit.proposal.overrides, _bursts(fit)])]


def heading(fit: RecordingFit) -> str:
    proposal = fit.proposal
    if not proposal.inputs:
        return "No inputs and outputs can be proposed"
    if np.isnan(proposal.needed):
        return "Whether the proposed inputs and outputs fire enough is not known"
    if not any(proposal.too_weak):
        return "The proposed inputs and outputs reach the rate that the rule needs"
    if proposal.too_weak[0] < len(proposal.inputs) and proposal.too_weak[1] < len(proposal.outputs):
        return "Only some of the proposed inputs and outputs reach the rate that the rule needs"
    return "The proposed inputs and outputs do not reach the rate that the rule needs"


def cards(fit: RecordingFit) -> list[Html | None]:
    proposal, recordings = fit.proposal, fit.recordings
    caption = "Recordings like these cannot show whether a tissue's synapses change as the rule says."
    if proposal.inputs:
        caption = (
            f"Electrodes are numbered 0 to {len(recordings.electrodes) - 1} and channels 0 to "
            f"{len(recordings.channels) - 1}, in the order of this page's maps, and the rig must keep that "
            f"order. Take as many of each as the task needs, from the front. {caption}"
        )
    overrides = (
        tag("p", tag("code", proposal.overrides, style="user-select:all")) if proposal.inputs else None
    )
    summary = card(heading(fit), caption, overrides, tag("p", f"{_rates(fit)} {_bursts(fit)}"), width=FULL)
    if not proposal.inputs:
        return [summary]
    inputs = _listing(fit, "electrode", recordings.electrodes, proposal.inputs, proposal.input_counts)
    outputs = _listing(fit, "channel", recordings.channels, proposal.outputs, proposal.output_counts)
    return [
        summary,
        card(
            "Inputs",
            "The model's response to each alone, on the channel that it drives most.",
            inputs,
            width=HALF,
        ),
        card(
            "Outputs",
            "The model's greatest response to a recorded stimulus. The inputs hardly drive these channels.",
            outputs,
            width=HALF,
        ),
    ]


def burst_share(fit: RecordingFit) -> str:
    return "n/a" if fit.bursts is None else f"{fit.bursts.mean():.0%}"


def _listing(fit: RecordingFit, noun: str, names: list[str], chosen: list[int], counts: np.ndarray) -> Html:
    unit, needed = Unit.of(fit.recordings), fit.proposal.needed
    marks = {True: tag("span", "too weak", class_="bad"), False: "" if np.isnan(needed) else "enough"}
    rows = [
        (k, names[k], number(value / unit.divisor), marks[value < needed])
        for k, value in zip(chosen, counts.tolist(), strict=True)
    ]
    return table(("number in a run", noun, f"{unit.quantity} ({unit.name})", ""), rows, "data")


def _rates(fit: RecordingFit) -> str:
    proposal, recordings = fit.proposal, fit.recordings
    if not proposal.inputs:
        return (
            "A task needs an electrode that drives a channel, and another channel that it leaves alone but "
            "that other electrodes drive. The channels that the model predicts show no such pair."
        )
    if recordings.is_signed:
        return "Signed responses do not give firing rates."
    if recordings.seconds is None:
        return "Give the counting window, with --seconds or seconds=, to have the rates judged."
    inputs, outputs = proposal.too_weak
    rates = (
        f"The default rule grows a synapse above {proposal.needed / recordings.seconds:.3g} Hz, if the "
        f"maximal rate is {recordings.max_hertz:g} Hz."
    )
    if inputs or outputs:
        rates += (
            f" {inputs} of {count(len(proposal.inputs), 'input')} and {outputs} of "
            f"{count(len(proposal.outputs), 'output')} stay below that: try stronger or faster stimulation."
        )
    return rates


def _bursts(fit: RecordingFit) -> str:
    recordings, bursts = fit.recordings, fit.bursts
    if bursts is None:
        return f"Bursts cannot be told from chance on fewer than {2 * FEWEST_CELLS} sound channels."
    if not bursts.any():
        return "No trial holds a network burst."
    text = f"Network bursts fall into {bursts.sum():,} of {count(len(bursts), 'trial')} ({bursts.mean():.1%})"
    if not recordings.is_signed:
        spikes = np.nansum(recordings.counts[:, fit.is_sound], 1)
        text += f", which hold {spikes[bursts].sum() / spikes.sum():.0%} of the spikes"
    if recordings.seconds:
        text += f": about {number(float(60 * bursts.mean() / recordings.seconds))} a minute of counting"
    return f"{text}."
