"""Signed weights from which a simulated tissue starts."""

import logging
from pathlib import Path

import numpy as np

from stimtrain.files.tables.cells import listed
from stimtrain.files.tables.source import open_source
from stimtrain.files.wiring.connections import read_connections
from stimtrain.files.wiring.connectome import Terms, Wiring, words_in
from stimtrain.files.wiring.signs import inhibitory_cells

log = logging.getLogger(__name__)


def read_weights(
    path: str | Path,
    *,
    rows: str | None = None,
    entry: str | None = None,
    kinds: Terms = None,
    weight: str | bool | None = None,
) -> tuple[np.ndarray, Wiring]:
    """Return the weights [N, N], from column to row, and their wiring. A weight of 0 is no synapse.

    The arguments are those of `read_wiring`.
    """
    source = open_source(path, entry)
    matrix = read_connections(source, rows, words_in(kinds), weight, is_wiring=True)
    values = matrix.postsynaptic_rows(rows)
    if not values.any():
        raise source.error("holds no synapses")
    if matrix.columns and "weight" not in matrix.columns:
        raise source.error("has no column of weights: name one in connectome.weight, or use wiring=FILE")
    names = matrix.names or [str(k) for k in range(len(values))]
    if matrix.signs:
        values[:, inhibitory_cells(source, matrix.signs, names)] *= -1
    if mixed := [names[cell] for cell in _of_both_signs(values)]:
        advice = ""
        if not (matrix.columns or _of_both_signs(values.T)):
            other = "post" if (rows or matrix.rows) == "pre" else "pre"
            advice = f". Read the other way round it obeys that law: set connectome.rows={other}"
        raise source.error(
            f"the synapses from {'cells' if len(mixed) > 1 else 'cell'} {listed(mixed)} have both signs, but "
            f"by Dale's law a neuron is either excitatory or inhibitory{advice}"
        )
    if rows is None and matrix.rows is None and not _of_both_signs(values.T):  # so the signs cannot tell
        log.warning(
            "%s: rows are read as postsynaptic. If they are not, set connectome.rows=pre.", source.path
        )
    matrix.report(source, rows)
    return values, Wiring(source.path, names, values != 0, np.flatnonzero(values.min(0) < 0).tolist())


def _of_both_signs(values: np.ndarray) -> list[int]:
    return np.flatnonzero((values.min(0) < 0) & (values.max(0) > 0)).tolist()
