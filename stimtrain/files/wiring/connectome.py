"""A connectome, as the mask of a simulated tissue."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.tables.cells import listed
from stimtrain.files.tables.source import Source, open_source
from stimtrain.files.wiring.connections import read_connections
from stimtrain.files.wiring.labels import read_labels, select
from stimtrain.files.wiring.signs import inhibitory_cells

log = logging.getLogger(__name__)

Terms = str | int | Iterable[str | int] | None


@dataclass(frozen=True)
class Wiring:
    """Cells in the file's order. The lists hold indices of cells, and are None where nothing was said."""

    path: Path
    names: list[str]
    mask: np.ndarray  # [N, N] bool, from column to row
    inhibitory: list[int] | None = None
    inputs: list[int] | None = None
    outputs: list[int] | None = None
    direct: bool = False


def read_wiring(
    path: str | Path,
    *,
    rows: str | None = None,
    kinds: Terms = None,
    labels: str | Path | None = None,
    inhibitory: Terms = None,
    inputs: Terms = None,
    outputs: Terms = None,
    direct: bool = False,
    entry: str | None = None,
    weight: str | bool | None = None,
) -> Wiring:
    """Read an edge list, a graph or a matrix. Only which weights are not zero, and their signs, are used.

    Args:
        rows: whether a matrix's rows are the `pre`synaptic or (by default) the `post`synaptic cells.
        kinds: the values of an edge list's `type` column to keep; by default all.
        labels: a file that gives cells labels.
        inhibitory, inputs, outputs: names, labels or wildcard patterns. Cells without names go by their
            number, from 0. Cells with negative weights are inhibitory anyway.
        direct: keep the synapses from inputs straight to outputs, which an association otherwise lacks.
        entry: the sheet or array, if the file has several.
        weight: the title of an edge list's column of weights, or False to count every row as a synapse.
    """
    if not isinstance(direct, bool):
        raise InputError(f"connectome.direct must be true or false, got {direct!r}")
    source = open_source(path, entry)
    matrix = read_connections(source, rows, words_in(kinds), weight, is_wiring=True)
    values = matrix.postsynaptic_rows(rows)
    if not values.any():
        raise source.error("holds no synapses")
    if rows is None and matrix.rows is None:
        log.warning(
            "%s: rows are read as postsynaptic. If they are not, set connectome.rows=pre.", source.path
        )
    names = matrix.names or [str(k) for k in range(len(values))]
    own_labels = [set() for _ in names] if labels is None else read_labels(labels, names, not matrix.columns)

    def cells(terms: Terms, option: str) -> list[int] | None:
        words = words_in(terms)
        return (
            None
            if words is None
            else select(words, names, own_labels, matrix.attributes, f"connectome.{option}")
        )

    sensing, acting = cells(inputs, "inputs"), cells(outputs, "outputs")
    if both := sorted(set(sensing or ()) & set(acting or ())):
        raise InputError(f"{listed([names[k] for k in both])} cannot be both input and output")
    inhibiting = _inhibitory(source, values, names, cells(inhibitory, "inhibitory"))
    if inhibiting is None and matrix.signs:
        inhibiting = inhibitory_cells(source, matrix.signs, names)
    matrix.report(source, rows)
    return Wiring(source.path, names, values != 0, inhibiting, sensing, acting, direct)


def words_in(terms: Terms) -> list[str] | None:
    if terms is None:
        return None
    several = isinstance(terms, Iterable) and not isinstance(terms, str)
    return [str(term) for term in terms] if several else [str(terms)]  # type: ignore[union-attr]


def _inhibitory(
    source: Source, values: np.ndarray, names: list[str], stated: list[int] | None
) -> list[int] | None:
    negative, positive = values.min(0) < 0, values.max(0) > 0
    if not negative.any():
        return stated
    if mixed := [names[k] for k in np.flatnonzero(negative & positive)]:
        raise source.error(
            f"the synapses from {listed(mixed)} have both signs, but a neuron is either excitatory or "
            "inhibitory (is connectome.rows right?)"
        )
    if clash := [names[k] for k in stated or () if positive[k]]:
        raise source.error(f"has signs, and gives positive weights to the inhibitory cells {listed(clash)}")
    return sorted({*np.flatnonzero(negative).tolist(), *(stated or ())})
