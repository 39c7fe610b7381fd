"""An edge list: one row for each connection."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from stimtrain.files.cells import is_text, listed, shown
from stimtrain.files.matrices import Matrix
from stimtrain.files.source import MAX_NEURONS
from stimtrain.files.tables import Row, Table

log = logging.getLogger(__name__)

_CELL = "(synaptic)?(neuron|cell|root|ptroot|body)?(id|name)?"
_TITLES = {
    "pre": f"(pre|source|src|from|origin|sending){_CELL}|bodyidpre|(neuron|cell)1",
    "post": f"(post|target|dst|to|destination|receiving){_CELL}|bodyidpost|(neuron|cell)2",
    "weight": "weights?|n?synapses|(syn|synapse)?count|strength|nbr|numberof(connections|synapses)",
    "kind": "(edge|synapse|connection)?(type|kind)",
}


@dataclass(frozen=True)
class EdgeList:
    table: Table
    header: Row
    columns: dict[str, int]  # by the keys of _TITLES

    def matrix(self, kinds: list[str] | None) -> Matrix:
        """Summed weights of the edges of these kinds. Every cell is kept, in order of first mention."""
        source = self.table.source
        body = [row for row in self.table.rows if row.line > self.header.line]
        if not body:
            raise source.error("no edges follow this header", self.header.line)
        wanted = self._wanted(kinds, body)
        index: dict[str, int] = {}
        names: list[str] = []
        edges = []
        for row in body:
            self.table.refuse_overhang(row, self.header)
            ends = []
            for end in ("pre", "post"):
                if not (name := row.at(self.columns[end])):
                    raise source.error(f"the {end}synaptic cell is missing", row.line)
                ends.append(index.setdefault(name.casefold(), len(index)))
                if len(index) > len(names):
                    names.append(name)
            source.limit(len(names), MAX_NEURONS, "neurons")
            weight = self._weight(row)
            if wanted is None or self._kind(row) in wanted:
                edges.append((row.line, ends[0], ends[1], weight))
        values = np.zeros((len(names), len(names)))
        for line, pre, post, weight in edges:
            if np.sign(values[post, pre]) * np.sign(weight) < 0:
                raise source.error(f"{shown(names[pre])} to {shown(names[post])} has both signs", line)
            values[post, pre] += weight
        return Matrix(values, names, "post")

    def _weight(self, row: Row) -> float:
        column = self.columns.get("weight")
        return 1.0 if column is None else self.table.number(row, column, shown(self.header.cells[column]))

    def _kind(self, row: Row) -> str:
        if not (kind := row.at(self.columns["kind"])):
            raise self.table.source.error("the kind of edge is missing", row.line)
        return kind.casefold().rstrip(".")

    def _wanted(self, kinds: list[str] | None, body: list[Row]) -> set[str] | None:
        if kinds is None:
            return None
        if "kind" not in self.columns:
            raise self.table.source.error("connectome.kinds needs a column called type or kind")
        present = {self._kind(row) for row in body}
        if absent := [kind for kind in kinds if kind.casefold() not in present]:
            raise self.table.source.error(
                f"no edge is of kind {listed(absent)}; the kinds are {listed(sorted(present))}"
            )
        return {kind.casefold() for kind in kinds}


def find_edge_list(table: Table) -> EdgeList | None:
    """The table as an edge list, or None if it is not one."""
    found = None
    for row in table.rows[:50]:
        titles = [re.sub(r"[\W_]", "", cell.casefold()) for cell in row.cells]
        matches = {
            role: [c for c, title in enumerate(titles) if re.fullmatch(pattern, title)]
            for role, pattern in _TITLES.items()
        }
        if matches["pre"] and matches["post"] and not _labels_a_matrix(row, table):
            found = row, matches  # the last one, since a title may say "from" and "to"
    if found is None:
        return _without_header(table)
    header, matches = found
    if any(row.line < header.line and row.cells == header.cells for row in table.rows):
        raise table.source.error("the header is repeated", header.line)
    for role, columns in matches.items():
        if len(columns) > 1:
            twins = listed([header.cells[c] for c in columns])
            raise table.source.error(f"columns {twins} could each be the {role}; rename one", header.line)
    return EdgeList(table, header, {role: columns[0] for role, columns in matches.items() if columns})


def _labels_a_matrix(header: Row, table: Table) -> bool:
    """Cells may be called neuron1 and neuron2, or source and target."""
    below = {row.at(0) for row in table.rows if row.line > header.line}
    return below.issuperset(header.cells[1:])


def _without_header(table: Table) -> EdgeList | None:
    """Two names in each row, and perhaps a weight."""
    width = len(table.rows[0].cells)
    if width not in (2, 3) or not all(
        len(row.cells) == width and [*map(is_text, row.cells)] == [True, True, False][:width]
        for row in table.rows
    ):
        return None
    roles = ["pre", "post", "weight"][:width]
    log.warning("%s has no header that is known; its columns are read as %s.", table.source.path, roles)
    return EdgeList(table, Row(0, roles), {role: column for column, role in enumerate(roles)})
