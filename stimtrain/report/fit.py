"""The page of a fit to recordings: does the model describe this tissue, and could it be trained?"""

import os
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from stimtrain.errors import InputError
from stimtrain.estimation.recordings import gaps
from stimtrain.estimation.recordings.fit import LEAST_LEAD, LEAST_R2, RecordingFit
from stimtrain.estimation.recordings.validation import FOLDS, channel_r_squared
from stimtrain.model.bursts import FEWEST_CELLS
from stimtrain.monitoring.pictures import Picture, Scale
from stimtrain.monitoring.summary import count
from stimtrain.report import drawing
from stimtrain.report.render import GENERATOR, number, render
from stimtrain.rig.durable import replacing

TITLE = "Fit of "  # which also tells this page from a run's report
NEAR = 0.95  # of the noise ceiling
MOST_FAULTS = 8  # that a sentence names


def check_destination(target: Path) -> None:
    """Raise `InputError` unless `target` can be written, and is new or an earlier fit's page."""
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise InputError(f"{target}: the report is written to an .html file")
    if target.exists():
        with target.open("rb") as stream:
            start = stream.read(400)
        if GENERATOR.encode() not in start or f"<title>{TITLE}".encode() not in start:
            raise InputError(f"{target} exists and is not the page of a fit: move it, or choose another name")
    folder = next(folder for folder in target.absolute().parents if folder.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"cannot write {target}: {folder} is not a writable folder")


def write_fit_report(fit: RecordingFit, name: str, target: Path) -> None:
    words = {"findings": findings(fit), "heading": heading(fit), "prospects": f"{rates(fit)} {bursts(fit)}"}
    page = render("fit.html", fit=fit, shown=FitCharts(fit), title=TITLE, name=name, folds=FOLDS, **words)
    with replacing(target) as stream:
        stream.write(page.encode(errors="replace"))


def findings(fit: RecordingFit) -> list[str]:
    """Return what a reader must know besides the scores, a sentence or two each."""
    notes = []
    if not fit.beats_ridge:
        notes.append(
            f"The model's R2 differs from ridge's by {fit.r2 - fit.ridge_r2:+.3f}, with a standard error of "
            f"{fit.standard_error:.3f}. To count as better it needs a lead of {LEAST_LEAD} and of two "
            f"standard errors, and an R2 of {LEAST_R2}."
        )
        if fit.ridge_r2 > max(NEAR * fit.noise_ceiling, LEAST_R2):
            notes.append("Ridge is already near the noise ceiling, so these trials leave little to gain.")
    if not fit.split.by_pattern:
        notes.append(
            "There are too few different stimuli to hold any out, so single trials were held out. The scores "
            "do not show how well new stimuli are predicted: record random combinations of electrodes."
        )
    if np.isnan(fit.noise_ceiling):
        notes.append("Too few stimuli were repeated to give a noise ceiling.")
    elif fit.r2 < fit.noise_ceiling / 2:
        notes.append("The model explains less than half of what repeats of a stimulus have in common.")
    if fit.recordings.is_signed:
        notes.append(
            "The responses are signed, so they are taken to have Gaussian noise, and to be no spikes."
        )
    elif not fit.recordings.are_counts:
        notes.append("The values are not whole counts, so they have no Fano factor.")
    if missing := int(np.isnan(fit.recordings.counts).sum()):
        notes.append(f"{missing:,} of {fit.recordings.counts.size:,} readings are gaps, and are left out.")
    if fit.faults:
        named = [f"{fit.recordings.channels[fault.channel]} ({fault})" for fault in fit.faults[:MOST_FAULTS]]
        rest = f" and {len(fit.faults) - len(named)} more" * (len(fit.faults) > len(named))
        notes.append(f"Dead or stuck channels: {', '.join(named)}{rest}.")
    if fit.drift.is_notable:
        notes.append(
            f"Responses drift by {fit.drift.size:.0%} from the first tenth of the trials to the last. The "
            "model takes them to be steady, so a shorter stretch may fit better."
        )
    return notes


def answer(fit: RecordingFit) -> list[str]:
    """Answer "can I train this?" in lines, for the terminal."""
    return [*filter(None, [f"{heading(fit)}. {rates(fit)}", fit.proposal.overrides, bursts(fit)])]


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


def rates(fit: RecordingFit) -> str:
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
    text = (
        f"The default rule grows a synapse above {proposal.needed / recordings.seconds:.3g} Hz, if the "
        f"maximal rate is {recordings.max_hertz:g} Hz."
    )
    if inputs or outputs:
        text += (
            f" {inputs} of {count(len(proposal.inputs), 'input')} and {outputs} of "
            f"{count(len(proposal.outputs), 'output')} stay below that: try stronger or faster stimulation."
        )
    return text


def bursts(fit: RecordingFit) -> str:
    recordings, in_burst = fit.recordings, fit.bursts
    if in_burst is None:
        return f"Bursts cannot be told from chance on fewer than {2 * FEWEST_CELLS} sound channels."
    if not in_burst.any():
        return "No trial holds a network burst."
    text = f"Network bursts fall into {in_burst.sum():,} of {len(in_burst):,} trials ({in_burst.mean():.1%})"
    if not recordings.is_signed:
        spikes = np.nansum(recordings.counts[:, fit.is_sound], 1)
        text += f", which hold {spikes[in_burst].sum() / spikes.sum():.0%} of the spikes"
    if recordings.seconds:
        text += f": about {number(float(60 * in_burst.mean() / recordings.seconds))} a minute of counting"
    return f"{text}."


class FitCharts:
    """Responses are in hertz if the counting window is known, and else in the recordings' own `unit`."""

    def __init__(self, fit: RecordingFit) -> None:
        self._fit, recordings = fit, fit.recordings
        self.unit, self.divisor = "spikes a trial" if recordings.are_counts else "as recorded", 1.0
        if recordings.seconds and recordings.has_hertz:
            self.unit, self.divisor = "Hz", recordings.seconds
        self.means = gaps.mean(recordings.counts) / self.divisor
        self.effects = fit.added_counts / self.divisor
        self.ridge_r2 = channel_r_squared(fit.scored_counts, fit.ridge_held_out)

    def strongest(self, electrode: int) -> list[int]:
        """Return the channels that an electrode reaches, with the largest effect first."""
        return [k for k in np.argsort(-abs(self.effects[electrode])) if self._fit.reaches[electrode, k]]

    def predictions(self, ax: Axes) -> None:
        patterns = self._fit.recordings.patterns(self._fit.split.scored)
        predicted, is_read = np.zeros_like(patterns.means), patterns.readings > 0
        np.add.at(predicted, patterns.index, self._fit.held_out / patterns.repeats[patterns.index, None])
        drawing.match(ax, predicted[is_read] / self.divisor, patterns.means[is_read] / self.divisor)
        ax.set(xlabel=f"predicted ({self.unit})", ylabel=f"recorded ({self.unit})")

    def reach(self, ax: Axes) -> None:
        scale = Scale.signed(f"effect ({self.unit})", self.effects)
        drawing.image(ax, Picture(self.effects.T, scale, "electrode", "channel"))
        drawing.categories(ax.xaxis, self._fit.recordings.electrodes, 5, longest=10)
        drawing.categories(ax.yaxis, self._fit.recordings.channels, 10, longest=10)

    def drift(self, ax: Axes) -> None:
        excess = self._fit.drift.excess.T / self.divisor
        scale = Scale.signed(f"recorded less expected ({self.unit})", excess)
        extent = (0, self._fit.drift.edges[-1], len(excess) - 0.5, -0.5)
        drawing.image(ax, Picture(excess, scale, "trial", "channel", extent))
        drawing.categories(ax.yaxis, self._fit.recordings.channels, 10, longest=10)
