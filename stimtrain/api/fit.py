"""fit_recordings(): does the model describe a tissue, judging by trials that were recorded beforehand?"""

from pathlib import Path
from typing import Any

from stimtrain.errors import InputError
from stimtrain.estimation.recordings.fit import RecordingFit
from stimtrain.estimation.recordings.trials import Recordings
from stimtrain.ranges import Count, checked


def fit_recordings(
    stimulation: Any,
    counts: Any = None,
    seconds: float | None = None,
    *,
    seed: int = 0,
    report: str | Path | None = None,
) -> RecordingFit:
    """Fit r = phi(J r + R f + b), with a curve for each channel, and score it beside ridge regression.

    Which electrode reaches which channel is found from the data. See docs/how-to/fit.md.

    Args:
        stimulation: [trials, electrodes], in any unit, in the order of recording. Or, in place of
            the first three arguments, what `read_recordings` returned.
        counts: [trials, channels], the spikes that each trial evoked, or signed responses. NaN is a gap.
        seconds: how long they were counted. Without it the page gives no hertz, and cannot judge the rates.
        seed: draws the folds of the cross-validation.
        report: an .html file to write the fit's page to.

    Raises:
        InputError: the arrays cannot be fitted, or the page cannot be written. The message names the cause.
    """
    if not isinstance(stimulation, Recordings):
        stimulation = Recordings(stimulation, counts, seconds)
    elif counts is not None or seconds is not None:
        raise InputError("recordings that were read hold their own counts and seconds")
    return fit_and_report(stimulation, seed, report, "Recordings")


@checked()
def fit_and_report(recordings: Recordings, seed: Count, report: str | Path | None, name: str) -> RecordingFit:
    """Fit, and write a page headed `name`. Whatever can be refused is refused before the fit."""
    if report is None:
        return RecordingFit(recordings, seed)
    from stimtrain.report.fit import check_destination, write_fit_report

    check_destination(target := Path(report).expanduser())
    fit = RecordingFit(recordings, seed)
    write_fit_report(fit, name, target)
    return fit
