"""Spikes and stimuli in Neurodata Without Borders.

They are read through h5py, since pynwb opens the whole file, and its links, before a size can be checked.
"""

import json
from typing import Any

import numpy as np

from stimtrain.files.recordings import titles as kinds
from stimtrain.files.recordings.parts import Spikes, Times, numbered
from stimtrain.files.tables.cells import listed, tidy
from stimtrain.files.tables.hdf5 import attribute, load, member, text
from stimtrain.files.tables.source import MAX_CELLS, MAX_ROWS, Source
from stimtrain.files.tables.table import Row, Table


def is_nwb(file: Any) -> bool:
    return "nwb_version" in file.attrs


def read_units(source: Source, file: Any) -> Spikes:
    units = member(source, file, "units")
    if units is None or "spike_times" not in units:
        raise source.error("has no table of units with spike times; detect or sort its spikes first")
    ids = load(source, member(source, units, "id")).tolist()
    names, place = numbered(source, map(text, ids), "units")
    if len(names) < len(ids):
        raise source.error("two units have the same id")
    times, ends = _ragged(source, units, "spike_times")
    observed = {}
    if "obs_intervals" in units:
        intervals, last = _ragged(source, units, "obs_intervals")
        parts = np.split(intervals.reshape(-1, 2), last[:-1])
        observed = {k: part for k, part in zip(place.tolist(), parts, strict=True) if len(part)}
    channel = np.repeat(place, np.diff(ends, prepend=0))
    return Spikes(
        Times(times.reshape(len(channel))), channel, names, "spikes from 'units' in s", (), observed
    )


def read_intervals(source: Source, file: Any, entry: str | None) -> Table:
    """Return the table of intervals that `entry` names, or else the one that says what was stimulated."""
    group = member(source, file, "intervals") or {}
    titles = {name: [*map(text, attribute(member(source, group, name), "colnames"))] for name in group}
    patterns = (kinds.WIDE_STIMULATION, kinds.AMPLITUDE, *kinds.LABELS)
    suitable = [
        name
        for name, own in titles.items()
        if any(pattern.fullmatch(kinds.words(title)) for pattern in patterns for title in own)
    ] or [*titles]
    if not titles:
        raise source.error("has no table of trials; give a table of stimulus times before this file")
    if entry not in titles and (entry is not None or len(suitable) > 1):
        raise source.error(f"has the tables {listed([*titles])}; choose the stimuli's with --entry NAME")
    name = entry or suitable[0]
    return Table(source, _rows(source, group[name], titles[name]))


def _rows(source: Source, table: Any, titles: list[str]) -> list[Row]:
    """Write an NWB table out as the rows of any other, whose columns are known by their titles."""
    source.limit(length := len(member(source, table, "id")), MAX_ROWS, "rows")
    rows = np.arange(length)
    columns: dict[str, np.ndarray] = {}
    for title in titles:
        if title == "stop_time":  # every such table has one, so leaving it out is worth no warning
            continue
        is_site = any(pattern.fullmatch(kinds.words(title)) for pattern in kinds.LABELS)
        if f"{title}_index" in table:
            if is_site:
                raise source.error(
                    f"column {title!r} lists several sites in a row; give each a row of its own"
                )
            continue
        if (dataset := member(source, table, title)).ndim > 2 or dataset.dtype.names:
            continue
        values = load(source, dataset)
        source.limit(length * len(columns) + values.size, MAX_CELLS, "cells")
        if values.ndim == 2:
            columns |= {f"{title}_{k}": column[rows] for k, column in enumerate(values.T)}
        else:  # NWB's times are always in seconds
            is_bare = kinds.TIME.fullmatch(kinds.words(title)) and not kinds.unit_of_time(title)
            columns[f"{title} (s)" if is_bare else title] = values[rows]
    cells = zip(
        *([tidy(text(value)) for value in column.tolist()] for column in columns.values()), strict=True
    )
    return [Row(line, list(row)) for line, row in enumerate([columns, *cells]) if any(row)]


def _ragged(source: Source, table: Any, title: str) -> tuple[np.ndarray, np.ndarray]:
    """Return all values of a column that holds a list in each row, and where each row's list ends."""
    values = load(source, member(source, table, title)).astype(float, copy=False)
    ends = load(source, member(source, table, f"{title}_index")).astype(np.int64)
    if (np.diff(ends, prepend=0) < 0).any() or ends[-1:].sum() != len(values):
        raise ValueError(f"the index of {title} does not fit it")
    return values, ends


def export_notes(source: Source, file: Any) -> dict[str, Any] | None:
    """Return the notes of a file from `stimtrain-export`, or None for any other."""
    if (notes := member(source, file, "general/notes")) is None:
        return None
    try:
        content = json.loads(text(load(source, notes).item()))
    except ValueError:
        return None
    return content if isinstance(content, dict) and {"format_version", "settings"} <= set(content) else None


def read_exported(source: Source, file: Any, table: str) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Return the stimulation, the rates and a row's seconds, for an export's "probes" or its "trials"."""
    if (intervals := member(source, file, f"intervals/{table}")) is None:
        return None
    starts, stops = (load(source, member(source, intervals, name)) for name in ("start_time", "stop_time"))
    prefix, early = "probe_" * (table == "probes"), starts + 1e-6 * (stops - starts)

    def at_starts(path: str) -> np.ndarray:
        series = member(source, file, path)
        values = load(source, member(source, series, "data"))
        source.limit(len(starts) * values[0].size, MAX_CELLS, "cells")
        if (origin := member(source, series, "starting_time")) is None:
            times = load(source, member(source, series, "timestamps"))
        else:
            times = load(source, origin) + np.arange(len(values)) / attribute(origin, "rate")
        return values[np.searchsorted(times, early, "right") - 1].astype(float).reshape(len(starts), -1)

    sent, rates = (
        at_starts(f"stimulus/presentation/{prefix}stimulation"),
        at_starts(f"acquisition/{prefix}rates"),
    )
    return sent, rates, float(stops[0] - starts[0])
