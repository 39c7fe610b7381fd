"""The reach of an array's electrodes, where a lab has measured it."""

from pathlib import Path

import numpy as np

from stimtrain.files.tables.arrays import array_shapes
from stimtrain.files.tables.cells import listed
from stimtrain.files.tables.frame import find_frame
from stimtrain.files.tables.layout import lay_out
from stimtrain.files.tables.source import ARRAY_FORMATS, Source, open_source
from stimtrain.files.tables.table import read_table

HIGHEST = 10.0  # far above any cell's gain, so a larger number is in another unit


def read_reach(path: str | Path, channels: int, electrodes: int) -> np.ndarray:
    """Return the current [channels, electrodes] that a unit of amplitude gives each channel's cell."""
    source = open_source(path)
    values = _numbers(source, (channels, electrodes))
    for row, column in np.argwhere(~((values >= 0) & (values <= HIGHEST)))[:1]:
        raise source.error(
            f"the reach of electrode {column} on channel {row} is {values[row, column]:g}, but must be a "
            f"number from 0 to {HIGHEST:g}, where 1 passes the whole amplitude on"
        )
    if not values.any():
        raise source.error("no electrode reaches any channel")
    source.report(f"the reach of {electrodes} electrodes (columns) on {channels} channels (rows)", [])
    return values


def _numbers(source: Source, shape: tuple[int, int]) -> np.ndarray:
    if source.format in ARRAY_FORMATS:
        shapes, load = array_shapes(source)
        fitting = [name for name, own in shapes.items() if own == shape]
        if len(fitting) > 1:
            raise source.error(f"{listed(fitting)} could each be the reach: save it in a file of its own")
        if fitting:
            if (array := load(fitting[0])).dtype.kind not in "biuf":
                raise source.error(f"holds values of type {array.dtype}, not real numbers")
            return array.astype(float)
        found = list(shapes.values())
    else:
        table = read_table(source)
        values = lay_out(table, find_frame(table)).values
        if values.shape == shape:
            return values
        found = [values.shape]
    raise source.error(
        f"needs a row for each of {shape[0]} channels and a column for each of {shape[1]} electrodes, but "
        f"holds {' and '.join(str(list(each)) for each in found[:4]) or 'nothing'}"
    )
