"""Counting the spikes in a window after each stimulus. They come in parts, so their number has no limit."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from stimtrain.estimation.recordings.trials import MOST_COLUMNS
from stimtrain.files.cells import counted, listed, shown
from stimtrain.files.recordings.columns import Reading
from stimtrain.files.recordings.titles import starts_with
from stimtrain.files.source import MAX_CELLS

log = logging.getLogger(__name__)

# Where no unit of time is stated, seconds are doubted if the windows hold less than this share of the
# spikes, or if one file lasts this share of the other.
DOUBTFUL = 0.005
NO_GAPS = np.zeros((0, 2))

Window = tuple[float, float]


class Train(NamedTuple):
    """Some or all of a channel's spikes."""

    channel: str
    seconds: np.ndarray
    gaps: np.ndarray = NO_GAPS  # the start and the end of each time that was not recorded


def count_spikes(
    trains: Iterable[Train], onsets: np.ndarray, window: Window, invalid: list[np.ndarray], reading: Reading
) -> pd.DataFrame:
    """Return the counts [trials, channels] in a window, which excludes its end, after rising `onsets`.

    A window that touches a channel's gaps, or any of the `invalid` times, is NaN.
    """
    # A spike on a window's edge must fall on the same side of it, however the sum is rounded.
    slack = max(1e-9, 4 * float(np.spacing(abs(onsets).max())))
    opens, closes = onsets + window[0] - slack, onsets + window[1] - slack
    for k in np.flatnonzero(opens[1:] + slack < closes[:-1])[:1]:
        raise reading.files.error(
            f"the stimuli at {onsets[k]:.10g} and {onsets[k + 1]:.10g} s are closer than the window is long, "
            "so spikes would count twice. The window is in seconds: shorten it, or give all stimuli of a "
            "trial, such as the pulses of a train, one onset. The stimuli's file comes first"
        )
    counts, others, start = dict[str, np.ndarray](), set[str](), reading.named.get("counts", "")
    first, last, total, inside = np.inf, -np.inf, 0, 0
    for channel, times, gaps in trains:
        if not np.isfinite(times).all():
            raise reading.files.error(f"a spike's time in channel {shown(channel)} is not a finite number")
        first, last = times.min(initial=first), times.max(initial=last)
        if not starts_with(channel, start):
            others.add(channel)
            continue
        trial = np.searchsorted(opens, times, "right") - 1
        trial = trial[(trial >= 0) & (times < closes[trial])]
        total, inside = total + len(times), inside + len(trial)
        began, ended = np.sort(np.vstack([gaps, *invalid]), axis=0).T
        in_gap = np.searchsorted(began, closes) > np.searchsorted(ended, opens + 2 * slack, "right")
        own = np.where(in_gap, np.nan, np.bincount(trial, minlength=len(opens)))
        counts[channel] = counts.get(channel, 0) + own
        if len(counts) > (most := min(MOST_COLUMNS, MAX_CELLS // len(opens))):
            raise reading.files.error(f"over {most:,} channels are too many; choose some with --counts START")
    if not total:
        among = f" in channels that start with {shown(start)}, only in {listed(sorted(others))}"
        raise reading.files.error(f"there are no spikes{among * bool(others)}")
    _check_clocks(onsets, first, last, inside / total, reading)
    reading.understood.append(f"{inside:,} of {counted(total, 'spike')} lie in the windows")
    reading.ignored += [counted(len(others), "other channel")] * bool(others)
    frame = pd.DataFrame(counts, onsets)
    if (unrecorded := (closes <= first) | (opens > last)).any():
        log.warning(
            "%s before the first spike or after the last are gaps. Do both files' clocks start together?",
            counted(int(unrecorded.sum()), "trial"),
        )
        frame[unrecorded] = np.nan
    return frame


def _check_clocks(onsets: np.ndarray, first: float, last: float, share: float, reading: Reading) -> None:
    short, long = sorted([last - first, onsets[-1] - onsets[0]])
    if not share or (reading.assumes_seconds and (share < DOUBTFUL or 0 < short < DOUBTFUL * long)):
        advice = " If so, state the unit of time, with --time-unit or in a title such as 'time (ms)'"
        raise reading.files.error(
            f"the windows hold {share:.1%} of the spikes: read in seconds, the stimuli run from "
            f"{onsets[0]:g} to {onsets[-1]:g}, and the spikes from {first:g} to {last:g}. Do both have the "
            f"same clock?{advice * reading.assumes_seconds}"
        )
