"""The stimulation and the counts among the arrays of a NumPy, MATLAB or HDF5 file."""

import math
import re

import numpy as np

from stimtrain.files.arrays import open_arrays
from stimtrain.files.cells import squashed
from stimtrain.files.recordings.columns import Reading
from stimtrain.files.source import Source

SPIKE_TABLE = "Give spike times as a table with the columns 'time (s)' and 'channel'"
NEUROCONV = "Convert a rig's or a vendor's file to NWB with NeuroConv (https://neuroconv.readthedocs.io)"
_NAMES = {
    "stimulation": "stim(s|ulation|ulus|uli)?|inputs?",
    "counts": "(spike)?counts?|spikes|responses?|dff",
}


def read_arrays(source: Source, roles: list[str], reading: Reading) -> list[np.ndarray]:
    """Return the array of each role: the one that was named, has a usual name, or is alone in its file."""
    read = {}
    with open_arrays(source) as arrays:
        shapes, is_vendors = arrays.shapes, source.format == "hdf5" and source.suffix != ".mat"
        for role in roles:
            found = [name for name in shapes if re.fullmatch(_NAMES[role], squashed(name.rpartition(".")[2]))]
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
