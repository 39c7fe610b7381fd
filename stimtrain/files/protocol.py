"""An applied protocol, out to CSV or NWB and back in."""

import csv
import logging
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.export import nwb
from stimtrain.files.recordings.runs import read_export
from stimtrain.files.source import Source, open_source
from stimtrain.files.table import Sheet
from stimtrain.runs.stored_run import StoredRun, load_run

log = logging.getLogger(__name__)

FORMAT_VERSION = 1  # of the CSV file
_STIMULATION, _RATE = "stimulation_", "rate_"


def export_protocol(
    folder: str | Path, to: str | Path, *, overwrite: bool = False, session: Mapping[str, str] | None = None
) -> Path:
    """Write the stimulation and recorded rates of the run in `folder` to a .csv or .nwb file.

    An NWB file also gets an external tissue's probes and sequences.
    `session` holds what only the user knows for an NWB file: see `nwb.SESSION_FACTS`.
    A warning lists what the DANDI archive would miss.
    """
    target = Path(to)
    suffix = target.suffix.lower()
    if suffix not in (".csv", ".nwb"):
        raise InputError(f"{target}: a protocol is written as .csv or .nwb")
    if session and suffix == ".csv":
        raise InputError(f"a CSV file has no place for {', '.join(session)}; export to .nwb")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists; pass --overwrite to replace it")
    run = load_run(folder)
    if not (len(run.stimulation) or (suffix == ".nwb" and run.trials())):
        raise InputError(f"{folder} has no protocol: the run applied no stimulation")
    names = run.task.get("cell_names") or [str(k) for k in range(run.rates.shape[1])]
    draft = target.with_name(f".partial-{os.getpid()}{suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if suffix == ".csv":
            _write_csv(run, names, draft)
        else:
            nwb.write_nwb(run, names, draft, session or {})
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error
    finally:
        if draft.exists():
            draft.unlink()
    if suffix == ".nwb" and (faults := nwb.dandi_faults(session or {})):
        log.warning("For the DANDI archive:\n  %s", "\n  ".join(faults))
    return target


def read_stimulation(path: str | Path) -> np.ndarray:
    """The stimulation [cycles, E] in an exported file, to replay row by row through `Tissue.stimulate`."""
    if (source := open_source(path)).format == "hdf5":
        latest, (version, tables, *_) = nwb.FORMAT_VERSION, read_export(source)
        if "trials" not in tables:
            raise source.error("holds probes, and no cycles")
        stimulation = tables["trials"].stimulation
    else:
        latest, (version, stimulation) = FORMAT_VERSION, _read_csv(source)
    if version > latest:
        raise source.error(f"has format {version}, and this release reads up to {latest}: upgrade stimtrain")
    return stimulation


def _write_csv(run: StoredRun, names: list[str], path: Path) -> None:
    # A prefix keeps a name from starting a formula, and quotes keep it in one cell whatever the separator.
    electrodes = map(str, range(run.electrode_count)) if run.electrode_count else names
    columns = [_STIMULATION + name for name in electrodes] + [_RATE + name for name in names]
    trials = run.trials()
    # The pauses up to each cycle, those before its probes included.
    paused = np.cumsum([t.idle_seconds for t in trials])[[t.number for t in trials if t.kind == "stimulate"]]
    has_pauses = len(paused) == len(run.stimulation) and paused.any()
    starts = run.cycle_seconds * np.arange(len(run.stimulation)) + (paused if has_pauses else 0)
    pauses = {"idle_seconds": np.diff(paused, prepend=0).tolist()} if has_pauses else {}
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["cycle", "start_seconds", "duration_seconds", *columns, *pauses, "format_version"])
        for k, (stimulation, rates) in enumerate(zip(run.stimulation, run.rates, strict=True)):
            timing, pause = [k + 1, float(starts[k]), run.cycle_seconds], [p[k] for p in pauses.values()]
            writer.writerow([*timing, *stimulation.tolist(), *rates.tolist(), *pause, FORMAT_VERSION])


def _read_csv(source: Source) -> tuple[int, np.ndarray]:
    sheet = Sheet(source)
    table = sheet.table(
        sheet.header(lambda cells: {"cycle", "format_version"} <= {*map(str.casefold, cells)})
    )
    columns = [c for c, title in enumerate(table.titles) if title.casefold().startswith(_STIMULATION)]
    if not (columns and table.column("cycle") < columns[0] < table.column("format_version")):
        raise table.error(
            "expected stimtrain-export's header, in its order (cycle, stimulation_..., format_version)"
        )
    # The version comes last, so its presence also shows that each row is whole.
    cycles, versions = table.numbers([table.column("cycle"), table.column("format_version")]).T
    for row in np.flatnonzero(cycles != np.arange(len(cycles)) + 1):
        raise source.error(f"expected cycle {row + 1}, found {cycles[row]:g}", table.frame.index[row])
    return int(versions[-1]), table.numbers(columns)
