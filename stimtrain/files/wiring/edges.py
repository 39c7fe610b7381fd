"""The connections in an edge list, which has one row for each."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from stimtrain.files.tables.cells import counted, listed, named_columns, number, shown, squashed
from stimtrain.files.tables.layout import is_total
from stimtrain.files.tables.names import spellings
from stimtrain.files.tables.source import MAX_NEURONS
from stimtrain.files.tables.table import Row
from stimtrain.files.wiring.edge_columns import EdgeList
from stimtrain.files.wiring.matrices import Matrix
from stimtrain.files.wiring.signs import Signs, sign_of

# WormAtlas lists each synapse twice: as sent (S, or Sp if polyadic) and as received (R, Rp).
_RECEIVED = {"r", "rp", "receive", "received", "receivepoly", "receiving"}


class _Edge(NamedTuple):
    pre: str
    post: str
    weight: float
    row: Row


def edge_matrix(edge_list: EdgeList, kinds: list[str] | None) -> Matrix:
    """Sum the weights of the edges of these kinds. Every cell is kept, in order of first mention."""
    table, header, body = edge_list.table, edge_list.header, edge_list.body
    source, graph = table.source, table.graph
    ignored = []
    if body and _is_total(edge_list, body[-1]):
        ignored.append(f"the totals in row {body.pop().line}")
    if not body:
        raise source.error("no edges follow this header", header.line)
    edges = [_edge(edge_list, row) for row in body]
    wanted = _wanted(edge_list, kinds, edges)
    edges, dropped = _from_the_sending_side(edge_list, edges, wanted)

    nodes = graph.nodes if graph else {}
    spelling = spellings(source, [*nodes, *(name for edge in edges for name in edge[:2])])
    names = list(dict.fromkeys(spelling.values()))
    source.limit(len(names), MAX_NEURONS, "neurons")
    position = {name: k for k, name in enumerate(names)}
    index = {name: position[cell] for name, cell in spelling.items()}
    values = np.zeros((len(names), len(names)))
    for pre, post, weight, row in edges:
        if wanted is None or _kind(edge_list, row) in wanted:
            so_far = values.item(index[post], index[pre])
            if min(so_far, weight) < 0 < max(so_far, weight):
                raise source.error(f"{shown(pre)} to {shown(post)} has both signs", row.line)
            values[index[post], index[pre]] = so_far + weight
    if not np.isfinite(values).all():
        raise source.error("has weights too large to add up")

    used = {role: column for role, column in edge_list.columns.items() if role != "sign"}
    signs = None
    if values.min() >= 0 and (column := _sign_column(edge_list, edges)) is not None:
        signs, used["sign"] = Signs(header.cells[column], [Counter() for _ in names]), column
        for edge in edges:
            if value := edge.row.at(column):
                signs.votes[index[edge.pre]][value] += edge.weight  # type: ignore[assignment]
    attributes = [{value for value, _ in votes.most_common(1)} for votes in signs.votes] if signs else []
    attributes = attributes or [set() for _ in names]
    for name, words in nodes.items():
        attributes[index[name]] |= words
    filled = {c for row in body for c, cell in enumerate(row.cells) if cell}
    ignored += named_columns(header.cells, sorted(filled - {*used.values()}))
    columns = {role: header.cells[column] for role, column in used.items()}
    both_ways = graph is not None and not graph.directed
    return Matrix(values, names, "post", columns, ignored + dropped, signs, attributes, both_ways)


def _is_total(edge_list: EdgeList, row: Row) -> bool:
    ends = [row.at(edge_list.columns[end]) for end in ("pre", "post")]
    return not all(ends) and any(is_total(cell, adds_up=True) for cell in row.cells if squashed(cell))


def _edge(edge_list: EdgeList, row: Row) -> _Edge:
    table, columns = edge_list.table, edge_list.columns
    table.refuse_overhang(row, edge_list.header)
    pre, post = row.at(columns["pre"]), row.at(columns["post"])
    if not (pre and post):
        raise table.source.error(f"the {'post' if pre else 'pre'}synaptic cell is missing", row.line)
    if (column := columns.get("weight")) is None:
        return _Edge(pre, post, 1.0, row)
    weight = _sum_of_list(row.at(column))
    if weight is None:
        weight = table.number(row, column, shown(edge_list.header.cells[column]))
    return _Edge(pre, post, weight, row)


def _sum_of_list(cell: str) -> float | None:
    """Return the weight of a connection whose synapses are listed one by one, as in [1, 1, 2]."""
    if not (cell.startswith("[") and cell.endswith("]")):
        return None
    sizes = [number(item.strip(" '")) for item in cell[1:-1].split(",") if item.strip()]
    known = [size for size in sizes if size is not None]
    is_sound = len(known) == len(sizes) and not min(known, default=0) < 0 < max(known, default=0)
    return sum(known) if is_sound else None


def _kind(edge_list: EdgeList, row: Row) -> str:
    return row.at(edge_list.columns["kind"]).casefold().rstrip(".")


def _wanted(edge_list: EdgeList, kinds: list[str] | None, edges: list[_Edge]) -> set[str] | None:
    source = edge_list.table.source
    if kinds is None:
        return None
    if "kind" not in edge_list.columns:
        raise source.error("connectome.kinds needs a column called type or kind")
    present = {_kind(edge_list, edge.row): edge.row.line for edge in reversed(edges)}
    if "" in present:
        raise source.error("the kind of edge is missing", present[""])
    if absent := [kind for kind in kinds if kind.casefold() not in present]:
        raise source.error(f"no edge is of kind {listed(absent)}; the kinds are {listed(sorted(present))}")
    return {kind.casefold() for kind in kinds}


def _from_the_sending_side(
    edge_list: EdgeList, edges: list[_Edge], wanted: set[str] | None
) -> tuple[list[_Edge], list[str]]:
    """Return the edges with those listed as received turned round or dropped, and what was dropped."""
    if "kind" not in edge_list.columns:
        return edges, []
    kinds = [_kind(edge_list, edge.row) for edge in edges]
    receiving = {kind for kind in set(kinds) if squashed(kind) in _RECEIVED}
    pairs = [(edge.pre.casefold(), edge.post.casefold()) for edge in edges]
    sent = {pair: kind for pair, kind in zip(pairs, kinds, strict=True) if kind not in receiving}
    mirrored = [pair[::-1] in sent for pair, kind in zip(pairs, kinds, strict=True) if kind in receiving]
    # Under a header that says which cell is presynaptic, R may as well mean "right".
    is_neutral = edge_list.header.cells[edge_list.columns["pre"]].endswith("1")
    if not (is_neutral or (2 * sum(mirrored) > len(mirrored) and {"s", "sp", "send", "sent"} & set(kinds))):
        receiving = set()
    kept, dropped = [], Counter[str]()
    for edge, pair, kind in zip(edges, pairs, kinds, strict=True):
        if kind == pair[1] == "nmj":
            dropped["onto 'NMJ', which is no cell"] += 1
        elif kind not in receiving:
            kept.append(edge)
        elif pair[::-1] in sent and kind not in (wanted or ()):
            dropped["repeating a synapse from its receiving side"] += 1
        else:
            kept.append(edge._replace(pre=edge.post, post=edge.pre))
    if not kept:
        raise edge_list.table.source.error("holds no synapses between cells")
    return kept, [f"{counted(amount, 'row')} {what}" for what, amount in dropped.items()]


def _sign_column(edge_list: EdgeList, edges: list[_Edge]) -> int | None:
    """Return the column of signs. That of kinds serves if it only says excitatory and inhibitory."""
    for role, enough in (("sign", any), ("kind", all)):
        if (column := edge_list.columns.get(role)) is not None:
            values = {edge.row.at(column) for edge in edges}
            # As kinds, numbers are codes, and E may be electrical.
            codes = role == "kind" and any(len(value) < 3 or not value.isalpha() for value in values)
            if not codes and enough(sign_of(value, edge_list.header.cells[column]) for value in values):
                return column
    return None
