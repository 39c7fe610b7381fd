"""The trials of one of our own runs, from its folder or from its NWB export."""

from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.recordings.nwb import read_exported
from stimtrain.files.recordings.parts import Columns
from stimtrain.files.tables.cells import counted
from stimtrain.files.tables.hdf5 import load, member, text
from stimtrain.files.tables.source import Source
from stimtrain.rig.clock import Clock
from stimtrain.runs.stored_run import load_run

TABLES = {"probes": "probes", "trials": "training cycles"}  # as the export calls them, the preferred first


class Run(NamedTuple):
    stimulation: Columns
    counts: Columns
    seconds: float
    max_hertz: float


def read_run(folder: Path, entry: str | None) -> Run:
    run = load_run(folder)
    tables = {"trials": (run.stimulation, run.rates)}
    if probes := [
        (t.stimulation, t.rates) for t in run.trials() if t.kind == "probe" and t.rates is not None
    ]:
        sent, rates = (np.concatenate(part) for part in zip(*probes, strict=True))
        tables["probes"] = sent, rates
    return _as_counts(folder, tables, entry, run.clock, run.task.get("cell_names"))


def read_export(source: Source, file: Any, notes: dict[str, Any], entry: str | None) -> Run:
    found = {name: read for name in TABLES if (read := read_exported(source, file, name))}
    settings = notes["settings"]
    clock = notes.get("clock") or {  # older exports have it among their settings
        field.name: settings[key] for field in fields(Clock) if (key := f"clock.{field.name}") in settings
    }
    if "trials" in found:
        clock.setdefault("cycle_seconds", found["trials"][2])
    if "probes" in found:
        clock.setdefault("probe_seconds", found["probes"][2] - clock.get("settling_seconds", 0))
    cells = member(source, file, "analysis/neurons/cell")
    names = None if cells is None else [*map(text, load(source, cells).tolist())]
    tables = {name: read[:2] for name, read in found.items()}
    try:
        checked = Clock(**clock)
    except InputError as error:
        raise source.error(f"is damaged: {error}") from None
    return _as_counts(source.path, tables, entry, checked, names)


def _as_counts(
    path: Path,
    tables: dict[str, tuple[np.ndarray, np.ndarray]],
    entry: str | None,
    clock: Clock,
    names: list[str] | None,
) -> Run:
    """Take the probes, or the cycles of a run that kept none. Channels stay in the run's own order."""
    if entry not in (None, *TABLES):
        raise InputError(f"{path}: a run has no entry {entry!r}, only 'probes' and 'trials'")
    answered = [name for name in TABLES if name in tables and np.isfinite(tables[name][1]).any()]
    if not (chosen := [name for name in answered if entry in (None, name)]):
        raise InputError(f"{path} holds no recording: the run has no answered {entry or 'probe or cycle'}")
    stimulation, rates = tables[chosen[0]]
    is_answered = np.isfinite(rates).any(1)
    stimulation, rates = stimulation[is_answered], rates[is_answered]
    seconds = clock.probe_seconds if chosen[0] == "probes" else clock.cycle_seconds
    understood = f"counts from its rates, at {clock.max_hertz:g} Hz for a rate of 1"
    if negative := int((rates < 0).sum()):
        understood += f", with {counted(negative, 'negative rate')} taken as 0"
    electrodes, channels = (
        names if len(names or ()) == part.shape[1] else None for part in (stimulation, rates)
    )
    return Run(
        Columns(stimulation, electrodes, f"the run's {TABLES[chosen[0]]}"),
        Columns(rates.clip(0) * clock.max_hertz * seconds, channels, understood),
        seconds,
        clock.max_hertz,
    )
