"""The tasks that users' files describe."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.pairs import read_pairs
from stimtrain.files.source import MAX_NEURONS, open_source
from stimtrain.files.wiring.connections import read_connections
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Physics
from stimtrain.tasks.structure import Structure


def association_from_file(
    file: str | Path | None,
    *,
    entry: str | None = None,
    copies: int | None = None,
    n_neurons: int | None = None,
    picture_shape: tuple[int, int] | None = None,
    n_electrodes: int | None = None,
    **options: Any,
) -> Association:
    """The pairs in a table; `entry` is its sheet. See `Association` for the other arguments."""
    if file is None:
        raise InputError(
            "task=association needs task.file=FILE, a table with columns in0, in1... and out0..."
        )
    pairs = read_pairs(file, entry)
    if isinstance(copies, int) and copies * pairs.inputs.shape[1] > MAX_NEURONS:
        raise InputError(f"task.copies={copies} needs more than the limit of {MAX_NEURONS:,} neurons")
    with _naming(file):
        task = Association(
            pairs.inputs,
            pairs.outputs,
            names=pairs.names,
            copies=copies,
            n_neurons=n_neurons,
            picture_shape=_picture_shape(picture_shape, pairs.outputs.shape[1]),
            n_electrodes=n_electrodes,
            **options,
        )
        if n_neurons is None and task.n_neurons > MAX_NEURONS:
            raise InputError(
                f"needs {task.n_neurons:,} neurons by default, above the limit of {MAX_NEURONS:,}; "
                "set n_neurons or task.copies"
            )
    return task


def structure_from_file(
    file: str | Path | None,
    *,
    entry: str | None = None,
    rows: str | None = None,
    peak: float | None = None,
    n_neurons: int | None = None,
    physics: Physics | None = None,
) -> Structure:
    """The signed target in a file, as a matrix or an edge list; `entry` is its sheet or array.

    Args:
        rows: `pre` if the file's rows are presynaptic.
        peak: scale the target so that its strongest synapse has this size.
    """
    if file is None:
        raise InputError("task=structure needs task.file=FILE, a square matrix with postsynaptic rows")
    if peak is not None and not (isinstance(peak, int | float) and 0 < peak < math.inf):
        raise InputError(f"task.peak must be a positive number, got {peak!r}")
    read = read_connections(open_source(file, entry), rows)
    target = read.signed
    if peak is not None and target.any():
        target = target / np.abs(target).max() * peak
    with _naming(file):
        if n_neurons not in (None, len(target)):
            raise InputError(f"the target has {len(target)} neurons, but the network has {n_neurons}")
        task = Structure(target, names=read.names, physics=physics)
    task.cell_names = read.names
    return task


def _picture_shape(shape: object, n_outputs: int) -> tuple[int, int] | None:
    match shape:
        case None:
            return None
        case [int(rows), int(columns)] if rows > 0 and rows * columns == n_outputs:
            return rows, columns
    raise InputError(f"task.picture_shape must be [rows,columns] for {n_outputs} outputs, got {shape}")


@contextmanager
def _naming(file: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{file}: {line}" for line in str(error).splitlines())) from None
