"""Whether a table is an edge list, and what each of its columns holds."""

import logging
import re
from dataclasses import dataclass, replace

from stimtrain.files.tables.cells import is_text, listed, number, shown, squashed
from stimtrain.files.tables.names import name_key
from stimtrain.files.tables.table import MOST_TITLE_ROWS, Row, Table

log = logging.getLogger(__name__)

_CELL = "(synaptic)?(neuron|cell|root|ptroot|body)?(id|name)?"
_WORD = (
    "syn|synaptic|neuron|cell|pt|root|body|node|unit|partner|skeleton|seg|segment|skid|g?id|name|index|idx"
)
_ANY_CELL = f"({_WORD}){{0,4}}"
# Each role has its usual titles, and rarer ones that count only if no column has a usual one.
_TITLES = {
    "pre": (
        f"(pre|source|src|from|origin|sending){_CELL}|bodyidpre|(neuron|cell)1",
        f"{_ANY_CELL}(pre|source|src|from|sender|upstream){_ANY_CELL}|node1|startid",
    ),
    "post": (
        f"(post|target|dst|to|destination|receiving){_CELL}|bodyidpost|(neuron|cell)2",
        f"{_ANY_CELL}(post|target|tgt|dst|dest|to|receiver|downstream){_ANY_CELL}|node2|endid",
    ),
    "weight": (
        "weights?|n?synapses|(syn|synapse)?count|strength|nbr|numberof(connections|synapses)",
        "(n|no|nb|num|number|total)?(of)?(syns?|synapses?|connections|contacts|sections)(counts?|number)?"
        "|(edge|syn|synapse|synaptic|connection|total|signed)?(weight|strength)(ns|pa|mv)?"
        "|w|n|counts|value|connectivity|connected|conductance(ns)?",
    ),
    "kind": ("(edge|synapse|connection)?(type|kind)",),
    "sign": (
        "(edge|syn|synapse|pre)?(sign|polarity)|(is)?(excitatory|inhibitory)|ei|signedweight",
        "(pre|top|predicted|consensus)?(nt|(neuro)?transmitter)(type|pre)?",
    ),
}
_NEVER_A_WEIGHT = re.compile(
    r"(pre|post|ctr)?(pt)?(position)?[xyz](pre|post)?|.*(id|index|idx)|(unnamed|delay|dist|time|layer|trial).*|key|"
)
_FEWEST_WITHOUT_HEADER = 5  # rows of bare numbers; fewer could be a small matrix


@dataclass(frozen=True)
class EdgeList:
    table: Table
    header: Row
    columns: dict[str, int]  # by the keys of _TITLES

    @property
    def body(self) -> list[Row]:
        return [row for row in self.table.rows if row.line > self.header.line]


def find_edge_list(table: Table, weight: str | bool | None = None) -> EdgeList | None:
    """Return the table as an edge list, or None if it is not one. `weight` is as in `read_wiring`."""
    header = table.rows[0] if table.graph else _header(table)
    if header is None:
        found = _without_header(table)
        return found and _with_weight(found, weight)
    if any(row.line < header.line and row.cells == header.cells for row in table.rows):
        raise table.source.error("the header is repeated", header.line)
    matches = {role: _titled(header, patterns) for role, patterns in _TITLES.items()}
    if table.graph:
        matches |= {"pre": [0], "post": [1]}
    matches["sign"] = matches["sign"][:1]
    if weight is not None:
        matches["weight"] = []
    for role, columns in matches.items():
        if len(columns) > 1:
            twins = listed([header.cells[c] for c in columns])
            remedy = "name one with connectome.weight" if role == "weight" else "rename one"
            raise table.source.error(f"columns {twins} could each be the {role}; {remedy}", header.line)
    return _with_weight(EdgeList(table, header, {role: c[0] for role, c in matches.items() if c}), weight)


def _titled(row: Row, patterns: tuple[str, ...]) -> list[int]:
    """Return the columns whose titles match the first of the patterns that any matches."""
    titles = [(c, squashed(cell)) for c, cell in enumerate(row.cells) if cell and not cell[0].isdigit()]
    for pattern in map(re.compile, patterns):
        if columns := [c for c, title in titles if pattern.fullmatch(title)]:
            return columns
    return []


def _header(table: Table) -> Row | None:
    for tiers in (1, 2):
        for row in reversed(table.rows[:MOST_TITLE_ROWS]):  # the last, since a title may say "from" and "to"
            names_ends = all(_titled(row, _TITLES[end][:tiers]) for end in ("pre", "post"))
            if names_ends and not _labels_a_matrix(row, table):
                return row
    return None


def _labels_a_matrix(header: Row, table: Table) -> bool:
    """Cells may be called neuron1 and neuron2, or source and target."""
    below = {row.at(0) for row in table.rows if row.line > header.line}
    corner = max(1, len(header.cells) - len(below)) if table.split_at_spaces else 1  # such as "From \ To"
    return bool(below) and below.issuperset(header.cells[corner:])


def _without_header(table: Table) -> EdgeList | None:
    """Two names in each row, and perhaps a weight."""
    first, width = table.rows[0], len(table.rows[0].cells)
    if width not in (2, 3) or any(len(row.cells) != width for row in table.rows):
        return None
    if width == 3 and is_text(first.cells[2]):
        if _titled(first, _TITLES["weight"][:1]) == [2]:
            cause = f"has weights, but {listed(first.cells[:2])} do not say which cell is presynaptic"
            raise table.source.error(f"{cause}; call those columns pre and post", first.line)
        return None
    names = {cell for row in table.rows for cell in row.cells[:2]}
    are_ids = len(table.rows) >= _FEWEST_WITHOUT_HEADER and len(names) > 2
    are_ids = are_ids and all(name_key(name).isdigit() or "e+" in name.lower() for name in names)
    if not (are_ids or all(map(is_text, names)) or table.source.suffix in (".edgelist", ".edges")):
        return None
    roles = ["pre", "post", "weight"][:width]
    log.warning("%s has no header that is known; its columns are read as %s.", table.source.path, roles)
    return EdgeList(table, Row(0, roles), {role: column for column, role in enumerate(roles)})


def _with_weight(edges: EdgeList, weight: str | bool | None) -> EdgeList:
    source, titles = edges.table.source, edges.header.cells
    others = {role: column for role, column in edges.columns.items() if role != "weight"}
    if weight is False:
        return replace(edges, columns=others)
    if weight is not None:
        folded = [title.casefold() for title in titles]
        if str(weight).casefold() not in folded:
            raise source.error(
                f"connectome.weight: no column is called {weight!r}, only {listed(titles, 20)}"
            )
        return replace(edges, columns=others | {"weight": folded.index(str(weight).casefold())})
    if "weight" in edges.columns:
        return edges
    # Only zeros and signs matter, so an unknown column of positive numbers changes nothing either way.
    body = edges.body
    for column, title in enumerate(titles):
        if column in others.values() or _NEVER_A_WEIGHT.fullmatch(squashed(title)):
            continue
        least = 1.0
        for row in body:
            if (value := number(row.at(column))) is None:
                break
            least = min(least, value)
        else:
            if least <= 0:
                raise source.error(
                    f"the column {shown(title)} has zeros or negative numbers, and may be the weight. If so, "
                    "call it weight or name it with connectome.weight; if not, set connectome.weight=false",
                    edges.header.line,
                )
    return edges
