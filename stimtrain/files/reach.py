"""The reach of an array's electrodes, where a lab has measured it."""

import logging
import re
from pathlib import Path

import numpy as np

from stimtrain.files.cells import listed
from stimtrain.files.source import ARRAY_FORMATS, open_source
from stimtrain.files.table import Sheet
from stimtrain.files.wiring.matrices import matrix_in_arrays, matrix_in_table

log = logging.getLogger(__name__)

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
    # Only a warning, since an array's own numbers need not follow the order in which the rig takes them.
    for what, labels in (("rows", matrix.beside), ("columns", matrix.above)):
        keys = [(m[1], int(m[2])) for label in labels if (m := re.fullmatch(r"(\D*)(\d{1,9})", label))]
        if len(keys) == len(labels) and keys != sorted(keys):
            log.warning(
                "%s: the %s are taken in the file's order, not by label: %s.", path, what, listed(labels)
            )
    source.report(
        f"the reach of {electrodes} electrodes (columns) on {channels} channels (rows)", matrix.ignored
    )
    return values
