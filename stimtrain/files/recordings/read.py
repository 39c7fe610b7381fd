"""read_recordings(): trials that were recorded beforehand, from the files that rigs and sorters write."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from stimtrain.errors import InputError
from stimtrain.estimation.recordings.trials import Recordings
from stimtrain.files.arrays import open_hdf5
from stimtrain.files.cells import counted, natural, shown
from stimtrain.files.recordings import spikes
from stimtrain.files.recordings.columns import Columns, Reading, open_sheet
from stimtrain.files.recordings.nwb import IMAGING, read_intervals, read_invalid_times, read_units
from stimtrain.files.recordings.runs import is_export, read_run
from stimtrain.files.recordings.titles import WELL
from stimtrain.files.recordings.trials import (
    NEUROCONV,
    SPIKE_TABLE,
    read_arrays,
    read_both,
    read_counts,
    read_stimuli,
)
from stimtrain.files.source import ARRAY_FORMATS, Source, open_source
from stimtrain.ranges import Positive, checked
from stimtrain.rig.trial import is_number


@checked()
def read_recordings(
    path: str | Path,
    counts_path: str | Path | None = None,
    *,
    window: tuple[float, float] | None = None,
    seconds: Positive | None = None,
    max_hertz: Positive | None = None,
    time_unit: Literal["s", "ms", "us", "min"] | None = None,
    stimulation: str | None = None,
    counts: str | None = None,
    onset: str | None = None,
    site: str | None = None,
    amplitude: str | None = None,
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
            `counts` is a well, or how the channels' names start.
        onset, site, amplitude: the titles of the stimuli's columns. The last two may be "none", and the onset
            a sum, such as "start_time+delay".
        entry: the sheet of a workbook, the file in a zip archive, or the table of stimuli in an NWB file.
        trials: the ones to keep.

    Returns:
        `stimulation` [trials, electrodes] and `counts` [trials, channels], with NaN for a gap. Their columns
        are in sorted order of their names, `electrodes` and `channels`.

    Raises:
        InputError: a file cannot be read, or is ambiguous. The message names the cause.
    """
    if window is not None:
        if not (np.shape(window) == (2,) and all(map(is_number, window)) and window[0] < window[1]):
            raise InputError(f"window must be a start and a later end, such as (0.01, 0.31), got {window!r}")
        if seconds is not None:
            raise InputError("give the window or the seconds, not both")
        seconds = round(window[1] - window[0], 12)
    if not isinstance(trials, slice | None):
        raise InputError(f"trials must be a slice, such as slice(0, 500), got {trials!r}")
    sources = [_open(Path(part).expanduser(), entry) for part in (path, counts_path) if part is not None]
    files = Source(Path(" and ".join(str(source.path) for source in sources)))
    roles = ("stimulation", "counts", "onset", "site", "amplitude")
    given = zip(roles, (stimulation, counts, onset, site, amplitude), strict=True)
    reading = Reading(files, {role: str(name) for role, name in given if name is not None}, time_unit)
    if sources[0].format not in ("run", "export"):
        sent, recorded = _read(sources, window, reading)
        sent, recorded = _matched(sent, recorded, window, reading)
    elif counts_path or seconds or max_hertz or reading.named:
        raise files.error("a run knows its own stimulation, counts and clock")
    else:
        sent, recorded, seconds, max_hertz = read_run(sources[0], reading)
    names = [[*map(str, getattr(part, "columns", []))] for part in (sent, recorded)]
    if trials and sent.shape[:1] == recorded.shape[:1] != ():  # a cut would hide that they differ
        if max(trials.start or 0, trials.stop or 0) > len(sent):
            raise files.error(f"has only {counted(len(sent), 'trial')}")
        sent, recorded = np.asarray(sent)[trials], np.asarray(recorded)[trials]
    try:
        read = Recordings(sent, recorded, seconds, names[0], names[1], max_hertz)
    except InputError as error:
        raise files.error(str(error)) from None
    sizes = [
        counted(len(read.counts), "trial") + (f" of {seconds:g} s" if seconds else " of unknown length"),
        counted(len(read.electrodes), "electrode"),
        counted(len(read.channels), "channel") + " of signed responses" * read.is_signed,
        counted(int(np.isnan(read.counts).sum()), "gap"),
    ]
    understood, ignored = dict.fromkeys(reading.understood), dict.fromkeys(reading.ignored)  # once each
    files.report("; ".join([", ".join(sizes), *understood]), [*ignored])
    return read


def _open(path: Path, entry: str | None) -> Source:
    """Open a file or a folder. Recordings have four more formats: run, export, nwb and phy."""
    if path.name in spikes.PHY_FILES:
        raise InputError(f"{path} is part of a phy folder; give a table of stimulus times, then that folder")
    if path.is_dir():
        for name, kind in (("result.json", "run"), (spikes.PHY_FILES[0], "phy")):
            if (path / name).is_file():
                return Source(path, format=kind, entry=entry)
        is_suite2p = any((path / name).exists() for name in ("F.npy", "plane0", "suite2p"))
        raise InputError(
            f"{path} is not the folder of a run, nor phy's. {IMAGING if is_suite2p else NEUROCONV}"
        )
    source = open_source(path, entry)
    if source.format == "text":
        try:
            _ = source.text
        except InputError as error:
            raise InputError(f"{error}. {NEUROCONV}") from None
    if source.format == "hdf5":
        with open_hdf5(source) as file:
            if "nwb_version" in file.attrs:
                return replace(source, format="export" if is_export(source, file) else "nwb")
    return source


def _read(sources: list[Source], window: spikes.Window | None, reading: Reading) -> Sequence[Any]:
    """Return the stimulation and the counts, each as an array or a frame."""
    first, last = sources[0], sources[-1]
    if first.format == "phy" or last.format in ("run", "export"):
        raise reading.files.error("give a run alone, or a table of stimulus times before the sorted spikes")
    if first is last and first.format in ARRAY_FORMATS:
        return read_arrays(first, ["stimulation", "counts"], reading)
    if first is last and first.format != "nwb":
        return read_both(_columns(first, reading))
    recorded = _responses(last, reading)
    if not isinstance(recorded, Iterator):
        if first.format in ARRAY_FORMATS:
            return *read_arrays(first, ["stimulation"], reading), recorded
        return read_stimuli(_columns(first, reading, may_lose_rows=False), timed=False), recorded
    if first.format in ARRAY_FORMATS:
        raise first.error("spike times need the stimuli's times; give a table with a column 'time (s)'")
    sent = read_stimuli(_columns(first, reading), timed=True)
    if window is None:
        raise last.error("spike times need a counting window after each onset, such as --window 0.01 0.31")
    invalid = [read_invalid_times(source) for source in sources if source.format == "nwb"]
    return sent, spikes.count_spikes(recorded, sent.index.to_numpy(), window, invalid, reading)


def _responses(source: Source, reading: Reading) -> Iterator[spikes.Train] | np.ndarray | pd.DataFrame:
    if source.format in ("phy", "nwb"):
        return (spikes.read_phy if source.format == "phy" else read_units)(source, reading)
    if source.format in ARRAY_FORMATS:
        return read_arrays(source, ["counts"], reading)[0]
    sheet, header = open_sheet(source)
    if spikes.is_spike_list(header.cells):
        return spikes.read_spike_list(sheet, header, reading)
    return read_counts(Columns(sheet.table(header), reading))


def _columns(source: Source, reading: Reading, may_lose_rows: bool = True) -> Columns:
    """Return the valid rows of a table of stimuli. It may lose none if counts are matched to its rows."""
    if source.format == "nwb":
        columns = Columns(read_intervals(source, reading), reading)
    else:
        sheet, header = open_sheet(source)
        columns = Columns(sheet.table(header), reading)
    if columns.leave_out("is_valid", "false", "0", "no") and not may_lose_rows:
        raise columns.error("has trials whose is_valid is false; leave those out of both files")
    if columns.table.frame.empty:
        raise columns.error("has no valid rows")
    return columns


def _matched(sent: Any, counts: Any, window: spikes.Window | None, reading: Reading) -> tuple[Any, Any]:
    """Sort the columns of frames by name, and match their rows if both call their trials by name."""
    files, frames = reading.files, [part for part in (sent, counts) if isinstance(part, pd.DataFrame)]
    sent, counts = (
        part[sorted(part, key=natural)] if isinstance(part, pd.DataFrame) else part for part in (sent, counts)
    )
    reading.wells |= {
        well for frame in frames for name in frame for well in re.findall(f"^({WELL})[_-][0-9]", name)
    }
    reading.refuse_several_wells()
    if [frame.index.name for frame in frames] == ["trial", "trial"]:
        ours, theirs = set(sent.index), set(counts.index)
        if ours == theirs:
            return sent, counts.loc[[*sent.index]]
        if ours & theirs and not ours ^ theirs == {"0", str(len(ours))}:  # they may count from 0 and from 1
            raise files.error(f"trial {shown(min(ours ^ theirs))} is in only one of the files")
    if window is not None and sent.shape[:1] != counts.shape[:1]:
        raise files.error(
            f"the responses were read as counts, but have no row for each stimulus. {SPIKE_TABLE}"
        )
    return sent, counts
