"""The trials of one of our own runs, from its folder or from its NWB export."""

import numpy as np
import pandas as pd

from stimtrain.files.cells import counted
from stimtrain.files.export.reader import Trials, read_export
from stimtrain.files.recordings.columns import Reading
from stimtrain.files.source import Source
from stimtrain.runs.stored_run import load_run

_TABLES = {"probes": "probes", "trials": "training cycles"}  # as the export calls them, the preferred first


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
