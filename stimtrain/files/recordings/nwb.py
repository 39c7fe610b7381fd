"""Spikes and stimuli in NWB. They are read by h5py, since pynwb follows links and checks no size."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from stimtrain.files.arrays import load, member, open_hdf5, text
from stimtrain.files.cells import counted
from stimtrain.files.grids import as_grid
from stimtrain.files.recordings.columns import Reading
from stimtrain.files.recordings.spikes import NO_GAPS, Train
from stimtrain.files.recordings.titles import LABELS, kind_of
from stimtrain.files.source import MAX_CELLS, Source
from stimtrain.files.table import Table

IMAGING = "For imaging, cut each trial's responses from the traces, and give an array 'dff' [trials, cells]"


def read_units(source: Source, reading: Reading) -> Iterator[Train]:
    with open_hdf5(source) as file:
        if member(source, file, "units/spike_times") is None:
            advice = IMAGING if "general/optophysiology" in file else "Detect or sort its spikes first"
            raise source.error(f"has no table of units with spike times. {advice}")
        units = file["units"]
        names = pd.Index(map(text, _column(source, units, "unit_name" if "unit_name" in units else "id")))
        if names.has_duplicates:
            raise source.error(f"two units are called {names[names.duplicated()][0]!r}")
        quality = _column(source, units, "quality") if "quality" in units else [""] * len(names)
        is_noise = [text(label).casefold() == "noise" for label in quality]
        reading.ignored += [f"{counted(sum(is_noise), 'unit')} labelled as noise"] * any(is_noise)
        observed = [np.array([-np.inf, np.inf])] * len(names)
        if "obs_intervals" in units:
            observed = [*_lists(source, units, "obs_intervals")]
        spikes = _lists(source, units, "spike_times")
        for name, skip, times, own in zip(names, is_noise, spikes, observed, strict=True):
            starts, ends = np.sort(own.reshape(-1, 2), axis=0).T
            between = np.c_[[-np.inf, *ends], [*starts, np.inf]]
            if not skip:
                yield Train(name, times.astype(float).ravel(), between[between[:, 0] < between[:, 1]])


def read_invalid_times(source: Source) -> np.ndarray:
    """Return the start and the end of each time in which no channel can be trusted."""
    with open_hdf5(source) as file:
        if (times := member(source, file, "intervals/invalid_times")) is None:
            return NO_GAPS
        return np.c_[_column(source, times, "start_time"), _column(source, times, "stop_time")].astype(float)


def read_intervals(source: Source, reading: Reading) -> Table:
    """Return the table of intervals that the entry names, or else the one that says what was stimulated."""
    with open_hdf5(source) as file:
        group = member(source, file, "intervals") or {}
        tables = {name: member(source, group, name) for name in group if name != "invalid_times"}
        titles = {name: [*map(text, table.attrs["colnames"])] for name, table in tables.items()}
        kinds, named = {"stimulation", "site", "amplitude", *LABELS}, {*reading.named.values()}
        suitable = [name for name, own in titles.items() if kinds & {*map(kind_of, own)} or named & {*own}]
        name = source.choose([*tables], suitable or [*tables], "table of stimulus times")
        table, columns, size = tables[name], dict[str, Any](), 0
        for title in titles[name]:
            dataset = member(source, table, title)
            if dataset.dtype.names or dataset.ndim > 2 or title == "stop_time":
                continue
            source.limit(size := size + dataset.size, MAX_CELLS, "cells")
            if f"{title}_index" in table:
                columns[title] = ["+".join(map(text, own)) for own in _lists(source, table, title)]
            elif dataset.ndim == 2:
                columns |= {f"{title}_{k}": own for k, own in enumerate(load(source, dataset).T)}
            else:
                columns[title] = load(source, dataset)
        frame = pd.DataFrame(columns).map(text)
    if frame.empty:
        raise source.error(f"the table {name!r} has no rows")
    return Table(source, as_grid(frame), [*columns])


def _column(source: Source, table: Any, title: str) -> np.ndarray:
    return load(source, member(source, table, title))


def _lists(source: Source, table: Any, title: str) -> Iterator[np.ndarray]:
    """Yield each row of a column that holds a list in each."""
    values, ends = member(source, table, title), _column(source, table, f"{title}_index").astype(np.int64)
    if (np.diff(ends, prepend=0) < 0).any() or ends[-1:].sum() != len(values):
        raise ValueError(f"the index of {title} does not fit it")
    return (load(source, values, rows) for rows in map(slice, [0, *ends], ends))
