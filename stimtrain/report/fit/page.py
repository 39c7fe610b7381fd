"""The page of a fit to recordings: does the model describe this tissue, and could it be trained?"""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stimtrain.errors import InputError
from stimtrain.estimation.recordings.fit import LEAST_LEAD, LEAST_R2, RecordingFit
from stimtrain.estimation.recordings.validation import FOLDS
from stimtrain.report.drawing.markup import GENERATOR, Html, count, document, join, tag, tiles
from stimtrain.report.drawing.style import styled
from stimtrain.report.fit import charts as fit_charts
from stimtrain.report.fit import training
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
    with styled():
        sections: dict[str, Sequence[Html | None]] = {
            "Can I train this?": training.cards(fit),
            "Prediction": [fit_charts.scores(fit), fit_charts.by_channel(fit), fit_charts.predictions(fit)],
            "Electrodes": [fit_charts.reach_map(fit), fit_charts.reach_table(fit)],
            "Channels": [fit_charts.noise(fit), fit_charts.channel_table(fit)],
            "Drift": [fit_charts.total_drift(fit), fit_charts.channel_drift(fit)],
        }
        page = document(TITLE + name, _header(fit, name), sections)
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
    if gaps := int(np.isnan(fit.recordings.counts).sum()):
        notes.append(f"{gaps:,} of {fit.recordings.counts.size:,} readings are gaps, and count for nothing.")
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


def _header(fit: RecordingFit, name: str) -> Html:
    recordings, score = fit.recordings, fit_charts.score
    length = f" of {recordings.seconds:g} s" if recordings.seconds else ""
    setup = (
        f"{name}: {count(len(recordings.counts), 'trial')}{length}, "
        f"{recordings.pattern_of_trial.max() + 1:,} different stimuli, "
        f"{count(len(recordings.electrodes), 'electrode')}, {count(len(recordings.channels), 'channel')}. "
        f"Scored on {count(len(fit.scored_counts), 'trial')}, held out in {FOLDS} folds"
        f"{' with all repeats of their stimulus' * fit.split.by_pattern}."
    )
    figures = {
        "held-out R²": score(fit.r2),
        "ridge regression": score(fit.ridge_r2),
        "noise ceiling": score(fit.noise_ceiling),
        "dead channels": str(sum(fault.is_dead for fault in fit.faults)),
        "stuck channels": str(sum(not fault.is_dead for fault in fit.faults)),
        **({} if recordings.is_signed else {"Fano factor": score(fit.fano_factor)}),
        "trials with a burst": training.burst_share(fit),
        "drift": fit_charts.percent(fit.drift.size),
    }
    return join(
        tag("h1", fit.verdict, class_="good" if fit.beats_ridge else "bad"),
        tag("p", setup),
        tiles(figures),
        [tag("div", note, class_="notice") for note in findings(fit)],
    )
