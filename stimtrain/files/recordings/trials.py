"""Trials in arrays or tables. A table has a column of counts for each channel, or a row for each."""

import math
import re

import numpy as np
import pandas as pd

from stimtrain.files.arrays import open_arrays
from stimtrain.files.cells import number, squashed
from stimtrain.files.recordings.columns import Columns, Reading
from stimtrain.files.recordings.stimuli import Stimuli
from stimtrain.files.recordings.titles import LABELS
from stimtrain.files.source import MAX_CELLS, Source

SPIKE_TABLE = "Give spike times as a table with the columns 'time (s)' and 'channel'"
NEUROCONV = "Convert a rig's or a vendor's file to NWB with NeuroConv (https://neuroconv.readthedocs.io)"
_ARRAY_NAMES = {
    "stimulation": "stim(s|ulation|ulus|uli)?|inputs?",
    "counts": "(spike)?counts?|spikes|responses?|dff",
}


def read_stimuli(columns: Columns, timed: bool) -> pd.DataFrame:
    """Return the stimulation in a table of its own. If `timed`, the index holds the onsets."""
    stimuli = Stimuli(columns, timed, may_be_matrix=not timed)
    sent = stimuli.read(stimuli.onsets() if timed else _trials(columns, bool(stimuli.site)))
    columns.reading.ignored += columns.table.ignored(columns.used)
    return sent


def read_counts(columns: Columns) -> pd.DataFrame:
    """Return the counts in a table of their own."""
    wide = columns.wide("counts") or columns.find("", "stimulation")
    channel = columns.varying("unit", "channel") or columns.varying("electrode")
    return _counts(columns, _trials(columns, bool(channel or columns.find("bin"))), channel, wide)


def read_both(columns: Columns) -> tuple[pd.DataFrame, pd.DataFrame]:
    if {"cycle", "format_version"} <= set(columns.titles):
        raise columns.table.error("is an exported protocol, which holds no probes; fit the run's folder")
    wide = columns.wide("counts")
    if not wide and columns.find("time") and columns.find("site", *LABELS):
        raise columns.error("has times and no counts; give a file of stimulus times, then one of spike times")
    columns.used.update(wide)
    # A lone column of electrodes, or of channels beside each channel's counts, says what was stimulated.
    has_stimuli = columns.claim("site") or columns.wide("stimulation") or columns.find("site")
    channel = columns.varying("unit", "channel") if has_stimuli or len(wide) == 1 else []
    channel = channel or (columns.varying("electrode") if has_stimuli else [])
    if len(channel) > 1 and not has_stimuli:
        raise columns.error(f"say with --site which of {columns.listed(channel)} was stimulated")
    columns.used.update(channel)
    stimuli, trials = Stimuli(columns), _trials(columns, joined=True)
    by_trial = columns.numbers(wide, gaps=True).groupby(trials, observed=True)
    if not (channel or columns.find("bin")) and by_trial.nunique().gt(1).any(axis=None):
        if len(wide) == 1 or "count" in (columns.kinds[c] for c in wide):
            raise columns.error(
                "has several rows for each trial; title the column that tells them apart 'channel', or "
                "'block' if they are repeats"
            )
        trials = _trials(columns, joined=False)  # the column "trial" counts repeats
    return stimuli.read(trials), _counts(columns, trials, channel, wide)


def _trials(columns: Columns, joined: bool) -> pd.Series:
    """Return each row's trial. Rows may be `joined` by their block and trial, or else by their time."""
    trial, rows = columns.find("trial")[:1], columns.table.frame.index.to_series()
    if not (keys := columns.find("block") + trial if trial else columns.find("time")[:1] * joined):
        return rows
    names = columns.names(keys)
    if (order := names.unique().tolist()) and len(order) < len(names):
        if not joined:
            return rows
        if all(number(name) is not None for name in order):
            order.sort(key=number)
    return names.astype(pd.CategoricalDtype(order)).rename("trial" if trial else None)


def _counts(columns: Columns, trials: pd.Series, channel: list[int], wide: list[int]) -> pd.DataFrame:
    if channel and "counts" not in columns.reading.named:
        wide = [c for c in wide if columns.kinds[c] == "count"] or wide
    if not wide or (channel and len(wide) > 1):
        raise columns.error("has no one column of counts, nor one for each channel; choose one with --counts")
    if (channel or columns.varying("bin")) and trials.is_unique:
        cause = "has a row for each channel or bin, but no column 'trial' that says which go together"
        raise columns.error(f"{cause}. --site names a column of stimulated channels")
    values, keys = columns.numbers(wide, gaps=True), [trials]
    if channel:
        keys.append(columns.names(channel))
        columns.table.source.limit(trials.nunique() * keys[1].nunique(), MAX_CELLS, "trials times channels")
    bins = columns.once(values, keys + [columns.names([c]) for c in columns.find("bin")])
    by_trial = bins.groupby(level=[*range(len(keys))], observed=True)
    counts = by_trial.sum().where(by_trial.count() == max(1, by_trial.count().max(axis=None)))
    if channel:
        counts = counts.iloc[:, 0].unstack()
    stated_gaps = (values.isna().to_numpy() & (columns.table.frame[wide] != "")).to_numpy().sum()
    known = values.fillna(1)
    if counts.isna().to_numpy().sum() > stated_gaps and ((known > 0) & (known % 1 == 0)).all(axis=None):
        raise columns.table.source.error(
            "leaves out counts and has none of 0, so each could be no spike or no recording; write 0 or NaN"
        )
    used = columns.listed(channel + wide, 3)
    columns.reading.understood.append(f"{'channels and ' * bool(channel)}counts from {used}")
    columns.reading.ignored += columns.table.ignored(columns.used)
    return counts


def read_arrays(source: Source, roles: list[str], reading: Reading) -> list[np.ndarray]:
    """Return the array of each role: the one that was named, has a usual name, or is alone in its file."""
    read = {}
    with open_arrays(source) as arrays:
        shapes, is_vendors = arrays.shapes, source.format == "hdf5" and source.suffix != ".mat"
        for role in roles:
            found = [n for n in shapes if re.fullmatch(_ARRAY_NAMES[role], squashed(n.rpartition(".")[2]))]
            if role in reading.named:
                found = [name for name in shapes if name == reading.named[role]]
            elif len(shapes) == len(roles) == 1 and not is_vendors:
                found = [*shapes]
            if len(found) != 1 or found[0] in read:
                largest = sorted((found[1:] and found) or shapes, key=lambda name: -math.prod(shapes[name]))
                among = ", ".join(f"{name[:200]!r} {list(shapes[name])}" for name in largest[:12])
                raise source.error(
                    f"has no one array for the {role}; choose with --{role} NAME among {among or 'none'}"
                    f"{' and more' * (len(largest) > 12)}. {NEUROCONV if is_vendors else SPIKE_TABLE}"
                )
            reading.understood.append(f"{role} from {found[0]!r}")
            read[found[0]] = values = arrays.load(found[0])
            if role == "counts" and values.ndim == 3:
                # A bin may be blanked in all trials, for the stimulus's artefact.
                is_recorded = ~np.isnan(values).all((0, 1))
                read[found[0]] = values[..., is_recorded].sum(2, dtype=float) if is_recorded.any() else values
                reading.understood.append("summed over a third axis of bins")
    return [*read.values()]
