"""The reach of an array's electrodes, where a lab has measured it."""

import logging
import re
from pathlib import Path

import numpy as np

from stimtrain.files.tables.arrays import array_shapes
from stimtrain.files.tables.cells import listed
from stimtrain.files.tables.frame import find_frame
from stimtrain.files.tables.layout import lay_out
from stimtrain.files.tables.source import ARRAY_FORMATS, Source, open_source
from stimtrain.files.tables.table import read_table

log = logging.getLogger(__name__)

HIGHEST = 10.0  # far above any cell's gain, so a larger number is in another unit


def read_reach(path: str | Path, channels: int, electrodes: int) -> np.ndarray:
    """Return the current [channels, electrodes] that a unit of amplitude gives each channel's cell."""
    source = open_source(path)
    values, ignored = _numbers(source, (channels, electrodes))
    for row, column in np.argwhere(~((values >= 0) & (values <= HIGHEST)))[:1]:
        found = "empty or no number" if np.isnan(value := values[row, column]) else f"{value:g}"
        raise source.error(
            f"the reach of electrode {column} on channel {row} (both counted from 0) is {found}, but must be "
            f"a number from 0 to {HIGHEST:g}, where 1 passes the whole amplitude on"
        )
    if not values.any():
        raise source.error("no electrode reaches any channel")
    source.report(f"the reach of {electrodes} electrodes (columns) on {channels} channels (rows)", ignored)
    return values


def _numbers(source: Source, shape: tuple[int, int]) -> tuple[np.ndarray, list[str]]:
    """Return the matrix of that `shape`, and what else a table held."""
    if source.format in ARRAY_FORMATS:
        shapes, load = array_shapes(source)
        fitting = [name for name, own in shapes.items() if own == shape]
        if len(fitting) > 1:
            raise source.error(f"{listed(fitting)} could each be the reach: save it in a file of its own")
        if fitting:
            if (array := load(fitting[0])).dtype.kind not in "biuf":
                raise source.error(f"holds values of type {array.dtype}, not real numbers")
            return array.astype(float), []
        found = list(shapes.values())
    else:
        table = read_table(source)
        layout = lay_out(table, frame := find_frame(table))
        if layout.values.shape == shape:
            if frame.header:
                _check_order(source, "columns", [frame.header.at(column) for column in layout.columns])
            if frame.label is not None:
                _check_order(source, "rows", [row.at(frame.label) for row in layout.rows])
            return layout.values, layout.ignored
        found = [layout.values.shape]
    raise source.error(
        f"needs a row for each of {shape[0]} channels and a column for each of {shape[1]} electrodes, but "
        f"holds {' and '.join(str(list(each)) for each in found[:4]) or 'nothing'}"
    )


def _check_order(source: Source, what: str, labels: list[str]) -> None:
    """Only warn, since an array's own numbers need not follow the order in which the rig takes them."""
    numbered = [re.fullmatch(r"(\D*)(\d{1,9})", label) for label in labels]
    keys = [(match[1], int(match[2])) for match in numbered if match]
    if len(keys) == len(labels) and keys != sorted(keys):
        log.warning(
            "%s: the %s are taken in the file's order, which is not that of their labels: %s.",
            source.path,
            what,
            listed(labels),
        )
