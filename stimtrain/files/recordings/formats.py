"""Which reader a file or folder of recordings needs."""

from pathlib import Path

from stimtrain.errors import InputError
from stimtrain.files.recordings import nwb, phy, trial_table
from stimtrain.files.recordings.named_arrays import read_arrays
from stimtrain.files.recordings.parts import ROLES, Columns, Selection, Spikes
from stimtrain.files.recordings.runs import Run, read_export, read_run
from stimtrain.files.tables import hdf5
from stimtrain.files.tables.arrays import array_shapes
from stimtrain.files.tables.decoding import is_binary
from stimtrain.files.tables.source import ARRAY_FORMATS, Source, open_source
from stimtrain.files.tables.table import read_table

NEUROCONV = (
    ". If a rig's or a vendor's software wrote it, convert it to NWB with NeuroConv "
    "(https://neuroconv.readthedocs.io)"
)
# Such a file may be vast, or start with text, so it is known by its name.
_VENDORS = ".abf .brw .bxr .continuous .mcd .msrd .ncs .nev .nex .ns5 .ns6 .pl2 .plx .raw .rhd .rhs .smr .spk"


def read_own_run(path: Path, entry: str | None) -> Run | None:
    """Read the folder or the NWB export of a run, and return None for anything else."""
    if (path / "result.json").is_file():
        return read_run(path, entry)
    if _start(path).startswith(hdf5.MAGIC):
        with hdf5.open_hdf5(source := Source(path, b"", "text")) as file:
            if nwb.is_nwb(file) and (notes := nwb.export_notes(source, file)):
                return read_export(source, file, notes, entry)
    return None


def read_parts(
    path: Path, roles: tuple[str, ...], selection: Selection, timed: bool = False
) -> list[Columns | Spikes]:
    """Return what a file holds for each of `roles`.

    Args:
        timed: whether the counts, in another file, are spike times, so that the stimuli need onsets.
    """
    if path.is_dir():
        if not (path / phy.TIMES).is_file():
            raise InputError(
                f"{path} is not the folder of a run, and has no {phy.TIMES} as phy's has{NEUROCONV}"
            )
        if roles != ROLES[1:]:
            raise InputError(f"{path} holds sorted spikes alone; give a table of stimulus times before it")
        return [phy.read_phy(path)]
    if path.name in (phy.TIMES, *phy.CLUSTERS):
        raise InputError(f"{path} is part of a phy folder; give a table of stimulus times, then that folder")
    if (start := _start(path)).startswith(hdf5.MAGIC):
        return _from_hdf5(Source(path, b"", "text"), roles, selection, timed, start.startswith(b"MATLAB"))
    is_vendors = path.suffix.lower() in _VENDORS.split() and b"\0" in start
    source = Source(path, start, "text") if is_vendors else open_source(path, selection.entry)
    if source.format in ARRAY_FORMATS:
        return [*read_arrays(source, *array_shapes(source), roles, selection)]
    if is_vendors or (source.format == "text" and is_binary(source.data)):
        raise source.error(f"is not a table, a NumPy or MATLAB file, or NWB{NEUROCONV}")
    table = read_table(source)
    if roles == ROLES:
        return [*trial_table.read_both(table, selection)]
    if roles == ROLES[:1]:
        return [trial_table.read_stimulation(table, selection, timed)]
    return [trial_table.read_responses(table, selection)]


def _from_hdf5(
    source: Source, roles: tuple[str, ...], selection: Selection, timed: bool, is_matlab: bool
) -> list[Columns | Spikes]:
    with hdf5.open_hdf5(source) as file:
        if not nwb.is_nwb(file):
            advice = "" if is_matlab else NEUROCONV
            return [*read_arrays(source, *hdf5.hdf5_shapes(source, file), roles, selection, advice)]
        spikes = [nwb.read_units(source, file)] if "counts" in roles else []
        if "stimulation" not in roles:
            return [*spikes]
        table = nwb.read_intervals(source, file, selection.entry)
    return [trial_table.read_stimulation(table, selection, timed or bool(spikes)), *spikes]


def _start(path: Path) -> bytes:
    """Return a file's first bytes. One that cannot be opened gives none, and `open_source` then says why."""
    try:
        if path.is_file():
            with path.open("rb") as stream:
                return stream.read(2**16)
    except OSError:
        pass
    return b""
