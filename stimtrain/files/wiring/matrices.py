"""A square matrix from any format, with the labels around it if there are any."""

import logging
import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.tables.arrays import read_array
from stimtrain.files.tables.cells import counted, listed, shown, squashed
from stimtrain.files.tables.frame import Frame, find_frame, is_index, stated_rows
from stimtrain.files.tables.layout import Layout, lay_out
from stimtrain.files.tables.names import spellings
from stimtrain.files.tables.source import ARRAY_FORMATS, MAX_NEURONS, Source
from stimtrain.files.tables.table import MOST_TITLE_ROWS, Row, Table, read_table
from stimtrain.files.wiring.signs import Signs

log = logging.getLogger(__name__)

_SIDE = "(?:pre|post)(?:synaptic)?|from|to|source|target|row|col(?:umn)?|cell|neuron"
_DECORATION = re.compile(rf"^(?:{_SIDE}|(?:x|v|var|unnamed)(?=\d))|(?:{_SIDE})$")


@dataclass(frozen=True)
class Matrix:
    """Weights as they lie in the file. `rows` is "pre" or "post" if the file says what its rows are."""

    values: np.ndarray
    names: list[str] | None = None
    rows: str | None = None
    columns: dict[str, str] = field(default_factory=dict)  # an edge list's titles, by their role
    ignored: list[str] = field(default_factory=list)
    signs: Signs | None = None
    attributes: list[set[str]] = field(default_factory=list)  # what the file says of each cell
    undirected: bool = False

    def postsynaptic_rows(self, rows: str | None) -> np.ndarray:
        if rows not in (None, "pre", "post"):
            raise InputError(f"rows must be pre or post (what the matrix's rows are), got {rows!r}")
        return self.values.T.copy() if (rows or self.rows) == "pre" else self.values

    def report(self, source: Source, rows: str | None) -> None:
        """Say in one line what was understood."""
        if self.columns:
            how = f"from {shown(self.columns['pre'])} to {shown(self.columns['post'])}"
            how += " and back, as the graph is undirected" * self.undirected
            for role, title in self.columns.items():
                how += f", {role}s in {shown(title)}" * (role not in ("pre", "post"))
        else:
            why = "as set" if rows else "as the file says" if self.rows else "by default"
            why += ", though the file says otherwise" * bool(rows and self.rows and rows != self.rows)
            how = f"rows {rows or self.rows or 'post'}synaptic ({why})"
        connections = counted(int(np.count_nonzero(self.values)), "connection")
        source.report(f"{counted(len(self.values), 'cell')}, {connections}, {how}", self.ignored)


def read_matrix(source: Source) -> Matrix:
    if source.format not in ARRAY_FORMATS:
        return matrix_from(read_table(source))
    values, others = read_array(source)
    return Matrix(values, ignored=[f"the variables {listed(others, 20)}"] if others else [])


def matrix_from(table: Table, is_wiring: bool = False, rows: str | None = None) -> Matrix:
    """Return the matrix in a table. `rows` is the orientation, if the user gave one.

    A wiring with labels on both sides may leave out what is not connected: cells, rows and columns.
    """
    source = table.source
    source.limit(len(table.rows) - MOST_TITLE_ROWS, MAX_NEURONS, "neurons")
    frame = find_frame(table)
    layout, stated = lay_out(table, frame), stated_rows(table, frame)
    if not layout.values.size:
        raise source.error("holds no rows of numbers")
    header, label = frame.header, frame.label
    beside = None if label is None else [row.at(label) for row in layout.rows]
    above = None if header is None else [header.at(c) for c in layout.columns]
    values = _numbers(table, frame, layout, blank_is_zero=is_wiring and frame.is_fixed)
    spelling = spellings(source, [*(beside or ()), *(above or ())])
    if beside:
        beside = _distinct(table, [spelling[name] for name in beside], [row.line for row in layout.rows])
    if header and above:
        above = _distinct(table, [spelling[name] for name in above], [header.line] * len(above))
    if header and beside and above and not _are_the_same_cells(table, beside, above, stated):
        if set(beside) != set(above):
            _check_sides(table, header, beside, above, is_wiring, rows or stated)
        names = list(dict.fromkeys(beside + above))
        source.limit(len(names), MAX_NEURONS, "neurons")
        index, square = {name: k for k, name in enumerate(names)}, np.zeros((len(names), len(names)))
        square[: len(beside), [index[name] for name in above]] = values
        return Matrix(square, names, stated, ignored=layout.ignored)
    source.limit(values.shape[1], MAX_NEURONS, "neurons")
    if len(values) != values.shape[1]:
        raise source.error(
            f"expected a square matrix, but rows {layout.rows[0].line} to {layout.rows[-1].line} are "
            f"{len(values)} rows of {values.shape[1]} numbers"
        )
    if beside and above and sorted(map(_stem, beside)) == sorted(stems := [*map(_stem, above)]):
        column_of = {stem: c for c, stem in enumerate(stems)}
        if len(column_of) == len(above):
            values = values[:, [column_of[_stem(name)] for name in beside]]
    return Matrix(values, beside or above, stated, ignored=layout.ignored)


def _numbers(table: Table, frame: Frame, layout: Layout, blank_is_zero: bool) -> np.ndarray:
    header, columns = frame.header if frame.label is not None else None, np.array(layout.columns)
    if header and (untitled := [c for c in layout.columns if not header.at(c)]):
        for row in layout.rows:
            table.refuse_overhang(row, header)
        raise table.source.error(f"column {untitled[0] + 1} has numbers but no label", header.line)
    if not header:
        widths = [line.width for line in frame.body if line.width]
        usual = Counter(widths).most_common(1)[0][0]
        for line in frame.body:
            if line.width > usual:  # the others may have that cell too, and hold no number in it
                for other in frame.body:
                    if other.width == usual and other.row.at(usual):
                        table.number(other.row, usual, str(usual + 1))
            if line.width and (len(line.row.cells) < usual or line.width > usual):
                cause = f"has {len(line.row.cells)} cells, but other rows have {usual}"
                raise table.source.error(cause, line.row.line)
    missing = np.isnan(layout.values)
    for k in np.flatnonzero(missing.any(1)):
        row = layout.rows[k]
        suspects = columns[missing[k]]
        if blank_is_zero:
            suspects = suspects[suspects < len(row.cells)]
        for c in suspects.tolist():
            if not blank_is_zero or row.cells[c]:
                table.number(row, c, shown(header.at(c)) if header else str(c + 1))
    if missing.any():
        log.warning("%s: empty cells (%d) count as no synapse.", table.source.path, missing.sum())
    return np.where(missing, 0.0, layout.values)


def _stem(label: str) -> str:
    """Return a label without what marks its side ("to A"), or what R does to it (X101, AVA.L)."""
    return _DECORATION.sub("", squashed(label)) or squashed(label)


def _are_the_same_cells(table: Table, beside: list[str], above: list[str], stated: str | None) -> bool:
    """Whether labels that differ are only another way to name or to count the rows."""
    if len(beside) != len(above) or set(beside) == set(above):
        return False
    rows, columns = [*map(_stem, beside)], [*map(_stem, above)]
    if set(beside) & set(above):
        return sorted(rows) == sorted(columns) and not (is_index(beside) and is_index(above))
    is_title = (
        table.split_at_spaces and not stated and any(re.fullmatch("[A-Za-z][a-z]+", word) for word in above)
    )
    abridged = all(a in b or b in a for a, b in zip(rows, columns, strict=True))
    return sorted(rows) == sorted(columns) or is_index(rows) or is_index(columns) or abridged or is_title


def _check_sides(
    table: Table, header: Row, beside: list[str], above: list[str], is_wiring: bool, rows: str | None
) -> None:
    """Refuse rows and columns of different cells where that is more likely a slip than meant."""
    shared = set(beside) & set(above)
    no_row, no_column = ([name for name in side if name not in shared] for side in (above, beside))
    lacks = [f"no row has the label of column {listed(no_row, 4)}"] * bool(no_row)
    lacks += [f"no column has the label of row {listed(no_column, 4)}"] * bool(no_column)
    cause = ", and ".join(lacks)
    if not is_wiring:
        raise table.source.error(
            f"{cause}; expected a square matrix, with the same cells on both sides", header.line
        )
    if shared and len(beside) == len(above):
        raise table.source.error(f"{cause}; is a label misspelt?", header.line)
    if not shared and rows is None:
        raise table.source.error(f"{cause}; if they are different cells, set connectome.rows", header.line)
    log.warning("%s: %s, so those cells only send or only receive.", table.source.path, cause)


def _distinct(table: Table, names: list[str], lines: list[int]) -> list[str]:
    seen = set()
    for name, line in zip(names, lines, strict=True):
        if not name or name in seen:
            cause = f"two neurons are labelled {shown(name)}" if name else "a neuron has no label"
            raise table.source.error(cause, line)
        seen.add(name)
    return names
