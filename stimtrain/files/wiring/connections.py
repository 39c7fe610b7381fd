"""The connections in a file of any form: an edge list, a graph or a matrix."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stimtrain.errors import InputError
from stimtrain.files.cells import counted, listed, name_key, shown
from stimtrain.files.source import ARRAY_FORMATS, MAX_NEURONS, Source
from stimtrain.files.table import Sheet, Table
from stimtrain.files.wiring import edges as edge_list
from stimtrain.files.wiring.graphs import read_graph
from stimtrain.files.wiring.matrices import Matrix, is_index, matrix_in_arrays, matrix_in_table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Connections:
    values: np.ndarray  # [N, N], from column to row
    names: list[str] | None
    is_matrix: bool
    has_weights: bool = True
    rows: str | None = None  # what a matrix's rows were taken for, if the user or the file said
    inhibitory: list[int] | None = None  # by an edge list's column of signs
    attributes: dict[str, set[str]] = field(default_factory=dict)  # what the file says of each cell

    @property
    def signed(self) -> np.ndarray:
        return self.values * np.where(np.isin(range(len(self.values)), self.inhibitory or []), -1, 1) + 0.0


def read_connections(
    source: Source,
    rows: str | None = None,
    kinds: list[str] | None = None,
    weight: str | bool | None = None,
    use: str = "target",
) -> Connections:
    """Read a file for `use` as a `mask`, as `weights` or as a `target`, which may leave nothing out.

    The other arguments are those of `read_wiring`.
    """
    if rows not in (None, "pre", "post"):
        raise InputError(f"rows must be pre or post (what the matrix's rows are), got {rows!r}")
    if source.format in ARRAY_FORMATS:
        matrix = matrix_in_arrays(source)
    else:
        table, nodes = read_graph(source) or (_table(source), {})
        if table.titles[:1] != [""] or table.header_line:
            if rows is not None:
                section = "task" if use == "target" else "connectome"
                raise source.error(
                    f"is an edge list, whose header gives the direction; leave out {section}.rows"
                )
            return _from_edges(table, nodes, kinds, edge_list.edge_columns(table, weight, use != "mask"))
        matrix = matrix_in_table(table, is_sparse=use != "target")
    if kinds is not None or weight is not None:
        raise source.error("is a matrix, not an edge list; leave out connectome.kinds and connectome.weight")
    why = "as set" if rows else "as the file says" if matrix.rows else "by default"
    why += ", though the file says otherwise" * ({rows, matrix.rows} == {"pre", "post"})
    rows = rows or matrix.rows
    values, names = _square(source, matrix, use != "target")
    _report(source, values, f"rows {rows or 'post'}synaptic ({why})", matrix.ignored)
    return Connections(values.T.copy() if rows == "pre" else values, names, is_matrix=True, rows=rows)


def _table(source: Source) -> Table:
    """Return an edge list under its titles, or else all rows without any."""
    sheet = Sheet(source)
    labels = {row.cells[0] for row in sheet.top}

    def names_ends(cells: list[str]) -> bool:
        # A matrix's cells may be called neuron1 and neuron2, and spaces cut its corner "from \ to" apart.
        return all(edge_list.titled(cells, end) for end in ("pre", "post")) and labels.isdisjoint(cells[1:])

    table = sheet.table(header := sheet.header(names_ends))
    if header:
        return table
    for row in [row for row in sheet.top if len(row.cells) == len(table.titles)][:1]:
        if labels.isdisjoint(row.cells[1:]):  # or else these are a matrix's labels
            edge_list.refuse_missing_end(table, row)
    return edge_list.without_header(table) or table


def _from_edges(
    table: Table, nodes: dict[str, set[str]], kinds: list[str] | None, columns: dict[str, int]
) -> Connections:
    """Sum the weights of the edges of these kinds. Every cell is kept, in order of first mention."""
    source = table.source
    edges, dropped = edge_list.read_edges(table, columns, kinds)
    spelling = _spellings(source, [*nodes, *pd.unique(edges[["pre", "post"]].to_numpy().ravel())])
    names = pd.Index(dict.fromkeys(spelling.values()).keys(), dtype=object)
    edges = edges.assign(pre=edges["pre"].map(spelling), post=edges["post"].map(spelling))
    chosen, values = edges[edges["wanted"]], np.zeros((len(names), len(names)))
    ends, weights = (names.get_indexer(chosen["post"]), names.get_indexer(chosen["pre"])), chosen["weight"]
    np.add.at(values, ends, weights.abs())
    negative = np.zeros(values.shape, bool)
    negative[ends[0][weights < 0], ends[1][weights < 0]] = True
    for line, edge in chosen[negative[ends] & (weights > 0)].iterrows():
        raise source.error(f"{shown(edge['pre'])} to {shown(edge['post'])} has both signs", line)
    if not np.isfinite(values).all():
        raise source.error("has weights too large to add up")
    values[negative] *= -1

    used = {role: column for role, column in columns.items() if role not in ("sign", "transmitter")}
    inhibitory, attributes = None, defaultdict(set, {spelling[name]: own for name, own in nodes.items()})
    if not negative.any() and (column := edge_list.sign_column(table, columns)) is not None:
        inhibitory = sorted(names.get_indexer(edge_list.inhibitory_cells(table, column, edges)).tolist())
        votes = edges["weight"].groupby([edges["pre"], table.frame.loc[edges.index, column]]).sum()
        for cell, word in votes.groupby(level=0).idxmax():
            attributes[cell].add(word)
        used["sign"] = column
    how = ", ".join(f"{role} in {table.name(column)}" for role, column in used.items())
    _report(source, values, how, table.ignored(used.values()) + dropped)
    return Connections(values, [*names], False, "weight" in columns, None, inhibitory, attributes)


def _square(source: Source, matrix: Matrix, is_sparse: bool) -> tuple[np.ndarray, list[str] | None]:
    """Return the matrix with the same cells on both sides, and their names."""
    spelling, values = _spellings(source, matrix.beside + matrix.above), matrix.values
    beside, above = ([spelling[name] for name in side] for side in (matrix.beside, matrix.above))
    for side in (pd.Index(beside), pd.Index(above)):
        for name in side[side.duplicated() | (side == "")]:
            raise source.error(f"two neurons are labelled {shown(name)}" if name else "a neuron has no label")
    if blanks := np.isnan(values).sum():
        log.warning("%s: empty cells (%d) count as no synapse.", source.path, blanks)
    if len(beside) == len(above) and set(beside).isdisjoint(above):
        # pandas and R number a side that has no names, as 0, 1, 2 or V1, V2, V3.
        numbered = [is_index([re.sub("^(X|V|Var)", "", name) for name in side]) for side in (beside, above)]
        if any(numbered):
            above = beside = above if numbered[0] else beside
    if not (beside and above):
        source.limit(max(values.shape), MAX_NEURONS, "neurons")
        if len(values) != values.shape[1] or not values.size:
            advice = ". If it is an edge list, give it a header with pre and post" * (values.shape[1] < 5)
            raise source.error(
                f"expected a square matrix, found {len(values)} rows of {values.shape[1]} numbers{advice}"
            )
        return values, beside or above or None
    if lone := [name for name in beside + above if name not in (set(beside) & set(above))]:
        cause = f"{listed(lone, 4)} label only a row or only a column"
        # A connectome may have muscles, which only receive.
        if not is_sparse or len(beside) == len(above) or set(beside).isdisjoint(above):
            raise source.error(f"{cause}; label the same cells alike on both sides, or give an edge list")
        log.warning("%s: %s, so those cells only send or only receive.", source.path, cause)
    names = list(dict.fromkeys(beside + above))
    frame = pd.DataFrame(np.nan_to_num(values), beside, above)
    return frame.reindex(index=names, columns=names, fill_value=0.0).to_numpy(copy=True), names


def _spellings(source: Source, mentioned: Iterable[str]) -> dict[str, str]:
    """Map each name to one spelling of its cell: the first, or the plain whole number."""
    names = list(dict.fromkeys(mentioned))
    long = [name for name in names if name.isdigit() and len(name) > 15]
    # So many zeros, in just the places that a spreadsheet drops, are no accident.
    rounded = long if re.fullmatch("0{6,}", "".join(name[15:] for name in long)) else []
    rounded += [
        name for name in names if re.fullmatch(r"(?i)\d[.,]?\d*e\+(1[1-9]|[2-9]\d)|\d{16,}[.,]0+", name)
    ]
    if rounded:
        raise source.error(
            f"long ids such as {shown(rounded[0])} were rounded, as a spreadsheet does, and their last "
            "digits are lost; export the table again, with the ids as text"
        )
    for name in (name for name in names if re.match(r"[\[{=]", name)):
        raise source.error(f"{shown(name)} is a list or a formula, not the name of one cell")
    first = {name_key(name): name for name in reversed(names)}
    source.limit(len(first), MAX_NEURONS, "neurons")
    return {name: key if (key := name_key(name)).isdigit() else first[key] for name in names}


def _report(source: Source, values: np.ndarray, how: str, ignored: list[str]) -> None:
    size = f"{counted(len(values), 'cell')}, {counted(int(np.count_nonzero(values)), 'connection')}"
    source.report(f"{size}, {how}", ignored)
