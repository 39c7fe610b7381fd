"""The trials of one of our own runs, from its folder or from its NWB export."""

import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stimtrain.files.arrays import load, member, open_hdf5, text
from stimtrain.files.cells import counted
from stimtrain.files.recordings.columns import Reading
from stimtrain.files.source import MAX_CELLS, Source
from stimtrain.rig.trial import Clock
from stimtrain.runs.migration import exported_clock
from stimtrain.runs.stored_run import load_run

_TABLES = {"probes": "probes", "trials": "training cycles"}  # as the export calls them, the preferred first


class Trials(NamedTuple):
    stimulation: np.ndarray
    rates: np.ndarray
    seconds: float  # for which each row's spikes were counted


def read_run(source: Source, reading: Reading) -> tuple[pd.DataFrame, pd.DataFrame, float, float]:
    """Return the stimulation, the counts, their seconds and the maximal rate. Cycles stand in for probes."""
    if source.format == "export":
        _, tables, clock, names = read_export(source)
    else:
        run = load_run(source.path)
        clock, names = run.clock, run.task.get("cell_names") or []
        tables = {"trials": Trials(run.stimulation, run.rates, clock.cycle_seconds)}
        probes = [(t.stimulation, t.rates) for t in run.trials() if t.kind == "probe" and t.rates is not None]
        if probes:
            sent, rates = map(np.concatenate, zip(*probes, strict=True))
            tables["probes"] = Trials(sent, rates, clock.probe_seconds)
    answered = [name for name in _TABLES if name in tables and np.isfinite(tables[name].rates).any()]
    if not answered:
        raise source.error("holds no recording: the run has no answered probe or cycle")
    sent, rates, seconds = tables[name := source.choose(answered, answered[:1], "recording")]
    reading.understood.append(f"the run's {_TABLES[name]}, at {clock.max_hertz:g} Hz for a rate of 1")
    if negative := int((rates < 0).sum()):
        reading.understood.append(f"{counted(negative, 'negative rate')} taken as 0")
    kept, counts = np.isfinite(rates).any(1), rates.clip(0) * clock.max_hertz * seconds

    def frame(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values[kept], columns=names if len(names) == values.shape[1] else None)

    return frame(sent), frame(counts), seconds, clock.max_hertz


def is_export(source: Source, file: Any) -> bool:
    notes = member(source, file, "general/notes")
    return notes is not None and text(load(source, notes).item()).startswith('{"format_version":')


def read_export(source: Source) -> tuple[int, dict[str, Trials], Clock, list[str]]:
    """Return the format's version, the "probes" and the "trials" that are there, the clock and the names."""
    with open_hdf5(source) as file:
        if not is_export(source, file):
            raise source.error("is not a protocol from stimtrain-export")

        def array(path: str) -> np.ndarray:
            return load(source, member(source, file, path))

        def at(times: np.ndarray, series: str) -> np.ndarray:
            values = array(f"{series}/data")
            source.limit(len(times) * values[0].size, MAX_CELLS * 8, "values")
            if (origin := member(source, file, f"{series}/starting_time")) is None:
                stamps = array(f"{series}/timestamps")
            else:
                stamps = load(source, origin) + np.arange(len(values)) / origin.attrs["rate"]
            return values[np.searchsorted(stamps, times, "right") - 1].astype(float).reshape(len(times), -1)

        notes = json.loads(text(array("general/notes").item()))
        clock, tables = exported_clock(notes), {}
        for table, prefix, settling in (("probes", "probe_", clock.settling_seconds), ("trials", "", 0)):
            if member(source, file, f"intervals/{table}"):
                starts, stops = (array(f"intervals/{table}/{edge}_time") for edge in ("start", "stop"))
                early = starts + 1e-6 * (stops - starts)
                sent = at(early, f"stimulus/presentation/{prefix}stimulation")
                seconds = round(float(stops[0] - starts[0]) - settling, 9)
                tables[table] = Trials(sent, at(early, f"acquisition/{prefix}rates"), seconds)
        names = array("analysis/neurons/cell") if "analysis" in file else np.zeros(0)
        return notes["format_version"], tables, clock, [*map(text, names)]
