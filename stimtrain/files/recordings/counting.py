"""Counting spikes in a window after each stimulus."""

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.recordings.parts import Columns, Spikes, Times
from stimtrain.files.tables.cells import counted

# Where no unit of time is stated, seconds are doubted if the windows hold less than this share of the
# spikes, or if one file lasts this share of the other.
DOUBTFUL = 0.005


def count_spikes(spikes: Spikes, onsets: Times, window: tuple[float, float]) -> Columns:
    """Return the counts [trials, channels], from the window's start up to but not including its end.

    Args:
        onsets: in rising order.
    """
    times, (start, stop) = spikes.times.seconds, window
    if not (len(times) and np.isfinite(times).all()):
        raise InputError("a spike's time is not a finite number" if len(times) else "there are no spikes")
    # A spike on a window's edge must fall on the same side of it, however the sum is rounded.
    slack = max(1e-9, 4 * float(np.spacing(abs(onsets.seconds).max())))
    _refuse_overlap(onsets.seconds, window, slack)
    opens, closes = onsets.seconds + start - slack, onsets.seconds + stop - slack
    trial = np.searchsorted(opens, times, "right") - 1
    is_inside = (trial >= 0) & (times < closes[trial])
    _refuse_other_clock(spikes.times, onsets, float(is_inside.mean()))
    shape = len(opens), len(spikes.names)
    cells = trial[is_inside] * shape[1] + spikes.channel[is_inside]
    counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape).astype(float)
    for channel, intervals in spikes.observed.items():
        intervals = intervals[intervals[:, 0].argsort()]
        ends = np.r_[-np.inf, np.maximum.accumulate(intervals[:, 1])]
        counts[ends[np.searchsorted(intervals[:, 0], opens + 2 * slack, "right")] < closes, channel] = np.nan
    understood = (
        f"{spikes.understood}; {is_inside.sum():,} of {counted(len(times), 'spike')} lie {start:g} to "
        f"{stop:g} s after an onset"
    )
    if outside := int(((closes <= times.min()) | (opens > times.max())).sum()):
        understood += (
            f"; {counted(outside, 'trial')} before the first spike or after the last count as silent"
        )
    return Columns(counts, spikes.names, understood, spikes.ignored)


def _refuse_overlap(onsets: np.ndarray, window: tuple[float, float], slack: float) -> None:
    if (too_soon := np.diff(onsets) < window[1] - window[0] - slack).any():
        first, second = onsets[too_soon.argmax() :][:2]
        raise InputError(
            f"the stimuli at {first:.10g} and {second:.10g} s are closer than the window of {window[0]:g} to "
            f"{window[1]:g} s is long, so spikes would count twice. The window is in seconds: shorten it, or "
            "give all stimuli of a trial, such as the pulses of a train, one onset. The stimuli's file "
            "comes first"
        )


def _refuse_other_clock(spikes: Times, onsets: Times, share: float) -> None:
    spans = sorted(float(np.ptp(times.seconds)) for times in (spikes, onsets))
    is_assumed = spikes.is_assumed or onsets.is_assumed
    if share and not (is_assumed and (share < DOUBTFUL or 0 < spans[0] < DOUBTFUL * spans[1])):
        return
    advice = "Do both have the same clock?"
    if is_assumed:
        advice += " If so, state the unit of time, with --time-unit or in a title such as 'time (ms)'"
    raise InputError(
        f"the windows hold {share:.1%} of the spikes: read in seconds, the stimuli run from "
        f"{onsets.seconds[0]:g} to {onsets.seconds[-1]:g}, and the spikes from {spikes.seconds.min():g} to "
        f"{spikes.seconds.max():g}. {advice}"
    )
