"""read_recordings(): trials that were recorded beforehand, from the files that rigs and sorters write."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stimtrain.errors import InputError
from stimtrain.estimation.recordings.trials import Recordings
from stimtrain.files.recordings.counting import count_spikes
from stimtrain.files.recordings.formats import read_own_run, read_parts
from stimtrain.files.recordings.parts import ROLES, TIME_UNITS, Columns, Selection, Spikes
from stimtrain.files.tables.cells import counted, shown
from stimtrain.files.tables.source import MAX_CELLS
from stimtrain.rig.clock import is_number

log = logging.getLogger(__name__)


def read_recordings(
    path: str | Path,
    counts_path: str | Path | None = None,
    *,
    window: tuple[float, float] | None = None,
    seconds: float | None = None,
    max_hertz: float | None = None,
    time_unit: str | None = None,
    stimulation: str | None = None,
    counts: str | None = None,
    entry: str | None = None,
    trials: slice | None = None,
) -> Recordings:
    """Read trials from a run, from one file, or from a file of stimuli and one of spikes or counts.

    It logs one line on what was understood. docs/reference/input-files.md lists the formats.

    Args:
        window: from when to when after each onset spike times are counted, in seconds.
        seconds: how long the spikes were counted, if the file holds counts.
        max_hertz: r_max, the rate that a run would record as 1. The default is a run's, 200.
        time_unit: "s", "ms", "us" or "min", for the columns of times whose titles do not say.
        stimulation, counts: the array's name, or how the titles of the columns start. In a list of spikes,
            `counts` is how the channels' names start.
        entry: the sheet of a workbook, the file in a zip archive, or the table of stimuli in an NWB file.
        trials: the ones to keep.

    Returns:
        `stimulation` [trials, electrodes] and `counts` [trials, channels], with NaN for a gap. Their columns
        are in sorted order of their names, `electrodes` and `channels`.

    Raises:
        InputError: a file cannot be read, or is ambiguous. The message names the cause.
    """
    paths = [Path(part).expanduser() for part in (path, counts_path) if part is not None]
    where, selection = " and ".join(map(str, paths)), Selection(stimulation, counts, entry, time_unit)
    window = _checked_window(window, seconds)
    if time_unit not in (None, *TIME_UNITS):
        raise InputError(f"time_unit must be one of {', '.join(TIME_UNITS)}, got {time_unit!r}")
    if not isinstance(trials, slice | None):
        raise InputError(f"trials must be a slice, such as slice(0, 500), got {trials!r}")
    sent: Columns | Spikes
    recorded: Columns | Spikes
    if run := read_own_run(paths[0], entry):
        if any(given is not None for given in (counts_path, window, seconds, max_hertz, stimulation, counts)):
            raise InputError(f"{paths[0]}: a run knows its own stimulation, counts and clock")
        sent, recorded, seconds, max_hertz = run
    elif counts_path is None:
        sent, recorded = read_parts(paths[0], ROLES, selection)
    else:
        (recorded,) = read_parts(paths[1], ROLES[1:], selection)
        (sent,) = read_parts(paths[0], ROLES[:1], selection, timed=isinstance(recorded, Spikes))
    assert isinstance(sent, Columns)
    try:
        if isinstance(recorded, Spikes):
            recorded = _counted(sent, recorded, window)
        elif window and recorded.values.shape[:1] > sent.values.shape[:1]:
            raise InputError(
                f"the responses were read as counts ({recorded.understood}), but have more rows than there "
                "are stimuli. If they are spike times, give them as a table with the columns 'time (s)' and "
                "'channel'"
            )
        else:
            recorded = _aligned(sent, recorded)
        seconds = round(window[1] - window[0], 12) if window else seconds
        kept = _kept(sent.values, recorded.values, trials)
        read = Recordings.checked(*kept, seconds, sent.names, recorded.names, max_hertz)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    _report(where, read, sent, recorded)
    return read


def _checked_window(window: Any, seconds: float | None) -> tuple[float, float] | None:
    if window is None:
        return None
    if not (np.iterable(window) and len(edges := [*window]) == 2 and all(map(is_number, edges))):
        raise InputError(
            f"window must be a start and an end in seconds, such as (0.01, 0.31), got {window!r}"
        )
    if edges[0] >= edges[1]:
        raise InputError(f"the window must end after it starts, got {edges[0]:g} to {edges[1]:g}")
    if seconds is not None:
        raise InputError("give the window or the seconds, not both")
    return float(edges[0]), float(edges[1])


def _counted(sent: Columns, spikes: Spikes, window: tuple[float, float] | None) -> Columns:
    if sent.onsets is None:
        raise InputError(
            "spike times need the stimuli's times; give a table of them, with a column 'time (s)'"
        )
    if window is None:
        raise InputError(
            "spike times need a counting window, in seconds after each onset, such as --window 0.01 0.31, "
            "or window=(0.01, 0.31) in Python"
        )
    if (cells := len(sent.values) * len(spikes.names)) > MAX_CELLS:
        raise InputError(f"the counts would be too large: {cells:,} cells, and the limit is {MAX_CELLS:,}")
    return count_spikes(spikes, sent.onsets, window)


def _aligned(sent: Columns, counts: Columns) -> Columns:
    """Put the counts in the order of the stimuli, if both files call their trials by the same names."""
    ours, theirs = sent.trials, counts.trials
    if ours and theirs and len(set(ours)) == len(ours) and len(set(theirs)) == len(theirs):
        place = {name: k for k, name in enumerate(theirs)}
        if set(ours) == set(theirs):
            return replace(counts, values=counts.values[[place[name] for name in ours]])
        # The two may merely count from 0 and from 1.
        if not all(map(_is_a_count, (ours, theirs))) and set(ours) & set(theirs):
            raise InputError(f"trial {shown(min(set(ours) ^ set(theirs)))} is in only one of the files")
    return counts


def _is_a_count(names: list[str]) -> bool:
    return any(names == [str(k + first) for k in range(len(names))] for first in (0, 1))


def _kept(sent: np.ndarray, counts: np.ndarray, trials: slice | None) -> tuple[np.ndarray, np.ndarray]:
    if trials is None or not sent.shape[:1] == counts.shape[:1] != ():  # a cut would hide that they differ
        return sent, counts
    if max(trials.start or 0, trials.stop or 0) > len(sent):
        raise InputError(f"has only {counted(len(sent), 'trial')}")
    return sent[trials], counts[trials]


def _report(where: str, read: Recordings, sent: Columns, counts: Columns) -> None:
    """Log one line, which is a warning if part of a file was left out."""
    gaps, ignored = int(np.isnan(read.counts).sum()), [*sent.ignored, *counts.ignored]
    sizes = [
        counted(len(read.counts), "trial")
        + (f" of {read.seconds:g} s" if read.seconds else " of unknown length"),
        counted(len(read.electrodes), "electrode"),
        counted(len(read.channels), "channel") + " of signed responses" * read.is_signed,
        *[counted(gaps, "gap")] * bool(gaps),
    ]
    line = f"{where}: {', '.join(sizes)}; {sent.understood}; {counts.understood}"
    if ignored:
        log.warning("%s; ignored %s.", line, "; ".join(ignored))
    else:
        log.info("%s.", line)
