"""Recorded trials from a run's folder, from arrays in NumPy's or MATLAB's formats, or from tables."""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from stimtrain.errors import InputError
from stimtrain.estimation.recordings.trials import Recordings
from stimtrain.files.recordings.trial_table import ROLES, Columns, read_columns
from stimtrain.files.tables.arrays import array_shapes
from stimtrain.files.tables.cells import counted, listed, shown, squashed
from stimtrain.files.tables.source import ARRAY_FORMATS, Source, open_source
from stimtrain.runs.stored_run import load_run

log = logging.getLogger(__name__)

SECONDS = 0.5  # of counting, if a file's owner does not say

_ARRAY_NAMES = {
    "stimulation": re.compile(r"stim(s|ulation|ulus|uli)?|inputs?"),
    "counts": re.compile(r"(spike)?counts?|spikes|responses?"),
}


@dataclass(frozen=True)
class Selection:
    """Which part of a file is meant.

    Attributes:
        names: by role, "stimulation" or "counts", the array's name, or how its columns' titles start.
        entry: the sheet of a workbook, or the file in a zip archive.
        trials: the rows to keep.
    """

    names: dict[str, str] = field(default_factory=dict)
    entry: str | None = None
    trials: slice = field(default_factory=lambda: slice(None))


def read_recordings(
    path: str | Path,
    counts_path: str | Path | None = None,
    selection: Selection | None = None,
    seconds: float | None = None,
) -> Recordings:
    """Read a run, a file with both stimulation and counts, or a file of each. Rows are trials."""
    path, selection = Path(path).expanduser(), selection or Selection()
    if path.is_dir():
        if counts_path or selection.names or selection.entry or seconds is not None:
            raise InputError(f"{path} is a folder: a run knows its own stimulation, counts and seconds")
        stimulation, counts, seconds = _from_run(path)
    elif counts_path is None:
        stimulation, counts = _from_file(open_source(path, selection.entry), ROLES, selection.names)
    else:
        (stimulation,) = _from_file(open_source(path, selection.entry), ROLES[:1], selection.names)
        (counts,) = _from_file(open_source(counts_path, selection.entry), ROLES[1:], selection.names)
    sent, recorded = stimulation.values, counts.values
    if sent.shape[:1] == recorded.shape[:1] != ():  # otherwise a cut would hide that they differ
        if max(selection.trials.start or 0, selection.trials.stop or 0) > len(sent):
            raise InputError(f"{path} has only {counted(len(sent), 'trial')}")
        sent, recorded = sent[selection.trials], recorded[selection.trials]
    try:
        seconds = SECONDS if seconds is None else seconds
        return Recordings.checked(sent, recorded, seconds, stimulation.names, counts.names)
    except InputError as error:
        raise InputError(f"{path}{f' and {counts_path}' if counts_path else ''}: {error}") from None


def _from_run(folder: Path) -> tuple[Columns, Columns, float]:
    """Return the probes, or the cycles of a run that kept no probes, and how long each was counted."""
    run = load_run(folder)
    probes = [(t.stimulation, t.rates) for t in run.trials() if t.kind == "probe" and t.rates is not None]
    if probes:
        stimulation, rates = (np.concatenate(part) for part in zip(*probes, strict=True))
        noun, seconds = "probe", run.clock.probe_seconds
    else:
        answered = np.isfinite(run.rates).all(1)
        stimulation, rates = run.stimulation[answered], run.rates[answered]
        noun, seconds = "training cycle", run.clock.cycle_seconds
    if not len(rates):
        raise InputError(f"{folder} holds no recording: the run has no answered probe or cycle")
    log.info("%s: %s.", folder, counted(len(rates), noun))
    if negative := int((rates < 0).sum()):
        log.warning("%s: %s taken as 0.", folder, counted(negative, "negative rate"))
    names = run.task.get("cell_names")
    counts = rates.clip(0) * run.clock.max_hertz * seconds
    return Columns(stimulation, names), Columns(counts, names), seconds


def _from_file(source: Source, roles: tuple[str, ...], names: dict[str, str]) -> list[Columns]:
    if source.format not in ARRAY_FORMATS:
        return read_columns(source, roles, names)
    shapes, load = array_shapes(source)
    if len(shapes) < len(roles):
        raise source.error(
            f"holds {counted(len(shapes), 'array')} of numbers; put both the stimulation and the counts in "
            "it, or give a file of each"
        )
    chosen = [_choose(source, shapes, role, names.get(role)) for role in roles]
    if len(set(chosen)) < len(chosen):
        raise source.error(f"{shown(chosen[0])} cannot be both the stimulation and the counts")
    arrays = [load(name) for name in chosen]
    source.report(", ".join(f"{role} from {shown(name)}" for role, name in zip(roles, chosen, strict=True)))
    return [Columns(array) for array in arrays]


def _choose(source: Source, shapes: dict[str, tuple[int, ...]], role: str, name: str | None) -> str:
    if name is not None:
        found = [name] if name in shapes else []
    elif len(shapes) == 1:
        found = [*shapes]
    else:
        found = [key for key in shapes if _ARRAY_NAMES[role].fullmatch(squashed(key.rpartition(".")[2]))]
    if len(found) == 1:
        return found[0]
    if found:
        raise source.error(f"the {role} could be any of {listed(found)}; choose with --{role} NAME")
    present = [f"{shown(key)} {list(shape)}" for key, shape in list(shapes.items())[:12]]
    rest = f" and {len(shapes) - len(present)} more" * (len(shapes) > len(present))
    raise source.error(
        f"has no array called {shown(name or role)}; choose with --{role} NAME among "
        f"{', '.join(present)}{rest}"
    )
