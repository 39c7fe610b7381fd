"""A connectome, as the mask or the starting weights of a simulated tissue."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.cells import listed
from stimtrain.files.source import Source, open_source
from stimtrain.files.wiring.connections import Connections, read_connections
from stimtrain.files.wiring.labels import read_labels, select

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
    read = read_connections(source, rows, _words(kinds), weight, use="mask")
    names = _checked_names(source, read)
    own_labels = [set() for _ in names] if labels is None else read_labels(labels, names, read.is_matrix)
    attributes = [read.attributes.get(name, set()) for name in names]
    sensing, acting, stated = (
        None if words is None else select(words, names, own_labels, attributes, f"connectome.{option}")
        for option, words in zip(
            ("inputs", "outputs", "inhibitory"), map(_words, (inputs, outputs, inhibitory)), strict=True
        )
    )
    if both := sorted(set(sensing or ()) & set(acting or ())):
        raise InputError(f"{listed(names[k] for k in both)} cannot be both input and output")
    if negative := np.flatnonzero(read.values.min(0) < 0).tolist():
        if clash := [names[k] for k in stated or () if read.values[:, k].max() > 0]:
            raise source.error(
                f"has signs, and gives positive weights to the inhibitory cells {listed(clash)}"
            )
        stated = sorted({*negative, *(stated or ())})
    inhibiting = read.inhibitory if stated is None else stated
    return Wiring(source.path, names, read.values != 0, inhibiting, sensing, acting, direct)


def read_weights(
    path: str | Path,
    *,
    rows: str | None = None,
    entry: str | None = None,
    kinds: Terms = None,
    weight: str | bool | None = None,
) -> tuple[np.ndarray, Wiring]:
    """Return the signed weights [N, N], from column to row, and their wiring; see `read_wiring`."""
    source = open_source(path, entry)
    read = read_connections(source, rows, _words(kinds), weight, use="weights")
    if not read.has_weights:
        raise source.error("has no column of weights: name one in connectome.weight, or use wiring=FILE")
    names, values = _checked_names(source, read), read.signed
    return values, Wiring(source.path, names, values != 0, np.flatnonzero(values.min(0) < 0).tolist())


def _words(terms: Terms) -> list[str] | None:
    if isinstance(terms, Iterable) and not isinstance(terms, str):
        return [str(term) for term in terms]
    return None if terms is None else [str(terms)]


def _checked_names(source: Source, read: Connections) -> list[str]:
    """Return the cells' names, once it is known that there are synapses, and that they obey Dale's law."""
    if not read.values.any():
        raise source.error("holds no synapses")
    names = read.names or [str(k) for k in range(len(read.values))]
    mixed, mixed_rows = ((read.values.min(axis) < 0) & (read.values.max(axis) > 0) for axis in (0, 1))
    could_be_turned = read.is_matrix and not mixed_rows.any()
    if mixed.any():
        other = "post" if read.rows == "pre" else "pre"
        raise source.error(
            f"the synapses from {listed(names[k] for k in np.flatnonzero(mixed))} have both signs, but by "
            "Dale's law a neuron is either excitatory or inhibitory"
            + f". Read the other way round it obeys that law: set connectome.rows={other}"
            * could_be_turned
        )
    if could_be_turned and read.rows is None:
        log.warning(
            "%s: rows are read as postsynaptic. If they are not, set connectome.rows=pre.", source.path
        )
    return names
