"""The stimulation and the counts among the arrays of a NumPy, MATLAB or HDF5 file."""

import re
from collections.abc import Callable

import numpy as np

from stimtrain.files.recordings.parts import Columns, Selection
from stimtrain.files.tables.cells import counted, listed, shown, squashed
from stimtrain.files.tables.source import Source

_NAMES = {
    "stimulation": re.compile(r"stim(s|ulation|ulus|uli)?|inputs?"),
    "counts": re.compile(r"(spike)?counts?|spikes|responses?|dff"),
}


def read_arrays(
    source: Source,
    shapes: dict[str, tuple[int, ...]],
    load: Callable[[str], np.ndarray],
    roles: tuple[str, ...],
    selection: Selection,
    advice: str = "",
) -> list[Columns]:
    """Return the array of each role. `advice` ends the message if one is not there."""
    if len(shapes) < len(roles):
        raise source.error(
            f"holds {counted(len(shapes), 'array')} of numbers; put both the stimulation and the counts in "
            f"it, or give a file of each{advice}"
        )
    chosen = {role: _choose(source, shapes, role, getattr(selection, role), advice) for role in roles}
    if len(set(chosen.values())) < len(chosen):
        raise source.error(f"{shown(chosen['counts'])} cannot be both the stimulation and the counts")
    read = []
    for role, name in chosen.items():
        values, understood = load(name), f"{role} from {shown(name)}"
        if role == "counts" and values.ndim == 3 and values.dtype.kind in "biuf" and values.size:
            is_recorded = ~np.isnan(values).all((0, 1))  # a bin may be blanked for the stimulus's artefact
            values = values[..., is_recorded].sum(2, dtype=float)
            understood += (
                f" as [trials, channels, bins], summed over {counted(int(is_recorded.sum()), 'bin')}"
            )
        read.append(Columns(values, None, understood))
    return read


def _choose(
    source: Source, shapes: dict[str, tuple[int, ...]], role: str, name: str | None, advice: str
) -> str:
    if name is not None:
        found = [name] if name in shapes else []
    elif len(shapes) == 1 and not advice:
        found = [*shapes]
    else:
        found = [key for key in shapes if _NAMES[role].fullmatch(squashed(key.rpartition(".")[2]))]
    if len(found) == 1:
        return found[0]
    if found:
        raise source.error(f"the {role} could be any of {listed(found)}; choose with --{role} NAME")
    present = [f"{shown(key)} {list(shape)}" for key, shape in list(shapes.items())[:12]]
    rest = f" and {len(shapes) - len(present)} more" * (len(shapes) > len(present))
    raise source.error(
        f"has no array called {shown(name or role)}; choose with --{role} NAME among "
        f"{', '.join(present)}{rest}{advice}"
    )
