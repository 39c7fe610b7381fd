"""fit_recordings(): does the model describe a tissue, judging by trials that were recorded beforehand?"""

from numbers import Integral
from pathlib import Path
from typing import Any

from stimtrain.errors import InputError
from stimtrain.estimation.recordings.fit import RecordingFit
from stimtrain.estimation.recordings.trials import Recordings


def fit_recordings(
    stimulation: Any, counts: Any, seconds: float = 0.5, *, seed: int = 0, report: str | Path | None = None
) -> RecordingFit:
    """Fit r = phi(J r + R f + b), with a curve for each channel, and score it beside ridge regression.

    Which electrode reaches which channel is found from the data. See docs/fitting.md.

    Args:
        stimulation: [trials, electrodes], in any unit, in the order of recording.
        counts: [trials, channels], the spikes that each trial evoked.
        seconds: how long they were counted. It only labels rates in hertz.
        seed: draws the folds of the cross-validation.
        report: an .html file to write the fit's page to.

    Raises:
        InputError: the arrays cannot be fitted, or the page cannot be written. The message names the cause.
    """
    return fit_and_report(Recordings.checked(stimulation, counts, seconds), seed, report, "Recordings")


def fit_and_report(recordings: Recordings, seed: int, report: str | Path | None, name: str) -> RecordingFit:
    """Fit, and write a page headed `name`. Whatever can be refused is refused before the fit."""
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, got {seed!r}")
    if report is None:
        return RecordingFit.of(recordings, seed)
    from stimtrain.report.fit.page import check_destination, write_fit_report

    check_destination(target := Path(report).expanduser())
    fit = RecordingFit.of(recordings, seed)
    write_fit_report(fit, name, target)
    return fit
