"""The reach of an array's electrodes, where a lab has measured it."""

import re
from pathlib import Path

import numpy as np

from stimtrain.files.cells import listed, natural
from stimtrain.files.source import ARRAY_FORMATS, open_source
from stimtrain.files.table import Sheet
from stimtrain.files.wiring.matrices import matrix_in_arrays, matrix_in_table

HIGHEST = 10.0  # far above any cell's gain, so a larger number is in another unit


def read_reach(path: str | Path, channels: int, electrodes: int) -> np.ndarray:
    """Return the current [channels, electrodes] that a unit of amplitude gives each channel's cell."""
    source = open_source(path)
    if source.format in ARRAY_FORMATS:
        matrix = matrix_in_arrays(source, (channels, electrodes))
    else:
        matrix = matrix_in_table(Sheet(source).table(None), extra_rows=channels - electrodes)
    if (values := matrix.values).shape != (channels, electrodes):
        raise source.error(
            f"needs a row for each of {channels} channels and a column for each of {electrodes} electrodes, "
            f"but holds {list(values.shape)}"
        )
    for row, column in np.argwhere((values < 0) | (values > HIGHEST))[:1]:
        raise source.error(
            f"the reach of electrode {column} on channel {row} (both counted from 0) is "
            f"{values[row, column]:g}, but must be from 0 to {HIGHEST:g}, where 1 passes the amplitude on"
        )
    if not values.any():
        raise source.error("no electrode reaches any channel")
    # Sorting would be a guess too, since an array's own numbers need not follow the order of the rig.
    for what, labels in (("rows", matrix.beside), ("columns", matrix.above)):
        if all(re.search("[0-9]", label) for label in labels) and labels != sorted(labels, key=natural):
            raise source.error(
                f"the labels of the {what} are out of order ({listed(labels)}); sort the {what}, or delete "
                "those labels if this is the order of the rig"
            )
    source.report(
        f"the reach of {electrodes} electrodes (columns) on {channels} channels (rows)", matrix.ignored
    )
    return values
