"""A square matrix from any format, with the labels around it if there are any."""

import logging
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.arrays import read_array
from stimtrain.files.cells import is_text, listed, number, shown
from stimtrain.files.source import MAX_NEURONS, Source
from stimtrain.files.tables import Row, Table, read_table

log = logging.getLogger(__name__)

_CORNER = re.compile(r"(?:(pre|from|source)|post|to|target)\w* ?[\\/] ?\w+", re.IGNORECASE)
_MOST_TITLE_ROWS = 50


@dataclass(frozen=True)
class Matrix:
    """As in the file. `rows` is "pre" or "post" if the corner cell says so, as in "pre/post"."""

    values: np.ndarray
    names: list[str] | None = None
    rows: str | None = None

    def postsynaptic_rows(self, rows: str | None) -> np.ndarray:
        if rows not in (None, "pre", "post"):
            raise InputError(f"rows must be pre or post (what the matrix's rows are), got {rows!r}")
        return self.values.T.copy() if (rows or self.rows) == "pre" else self.values


def read_matrix(source: Source) -> Matrix:
    if source.format in ("text", "xlsx"):
        return matrix_from(read_table(source))
    return Matrix(read_array(source))


def matrix_from(table: Table, blank_is_zero: bool = False) -> Matrix:
    """`blank_is_zero` holds only with labels on both sides, which fix the size whatever is left out."""
    table.source.limit(len(table.rows) - _MOST_TITLE_ROWS, MAX_NEURONS, "neurons")
    for start in range(min(_MOST_TITLE_ROWS, len(table.rows) - 1)):
        header, *body = _without_margin(table.rows[start:], len(table.rows) - start - 1)
        if _labels_match(header, body):
            return _labelled(table, header, body, blank_is_zero)
    return _plain(table)


def _without_margin(rows: list[Row], n_body: int) -> list[Row]:
    """Drop the empty columns to the left of the last `n_body` rows."""
    margin = min(next(c for c, cell in enumerate(row.cells) if cell) for row in rows[-n_body:])
    return [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows


def _labels_match(header: Row, body: list[Row]) -> bool:
    """Whether the header lists the very cells that start the rows below it."""
    corner, labels = header.cells[: -len(body)], header.cells[-len(body) :]
    if len(corner) > 1 or Counter(map(str.casefold, labels)) != Counter(r.at(0).casefold() for r in body):
        return False
    if any(map(is_text, labels)):
        return True
    # A symmetric matrix repeats its first row as its first column too.
    distinct = len(set(labels)) == len(body) > 1 and all(map(str.isdigit, labels))
    return distinct and (number(corner[0]) is None if corner else len(body[0].cells) > len(body))


def _labelled(table: Table, header: Row, body: list[Row], blank_is_zero: bool) -> Matrix:
    n = len(body)
    table.source.limit(n, MAX_NEURONS, "neurons")
    names = _distinct(table, [row.at(0) for row in body], header.line)
    column_of = {label.casefold(): c for c, label in enumerate(header.cells[-n:], 1)}
    columns = [(column_of[name.casefold()], shown(name)) for name in names]
    values, blanks = np.zeros((n, n)), 0
    for i, row in enumerate(body):
        table.refuse_overhang(row, Row(header.line, ["", *names]))
        given = [j for j, (c, _) in enumerate(columns) if row.at(c) or not blank_is_zero]
        values[i, given] = [table.number(row, *columns[j]) for j in given]
        blanks += n - len(given)
    if blanks:
        log.warning("%s: empty cells (%d) count as no synapse.", table.source.path, blanks)
    corner = _CORNER.fullmatch(header.cells[0]) if len(header.cells) > n else None
    return Matrix(values, names, ("pre" if corner[1] else "post") if corner else None)


def _plain(table: Table) -> Matrix:
    """Numbers under any title, with labels on one side at most, or with unrelated ones on both."""
    source = table.source
    widths = Counter(len(row.cells) for row in table.rows if _holds_numbers(row))
    if not widths:
        raise source.error("holds no rows of numbers")
    usual = max(widths, key=lambda width: (widths[width] * width, width))
    start = next(
        k
        for k, row in enumerate(table.rows)
        if _holds_numbers(row) and (len(row.cells) >= usual or not any(map(is_text, row.cells)))
    )
    margin = len(table.rows[-1].cells)
    rows = _without_margin(table.rows, len(table.rows) - start)
    usual -= margin - len(rows[-1].cells)
    header, body = rows[start - 1] if start else None, rows[start:]
    for row in body:
        if len(row.cells) != usual:
            raise source.error(f"has {len(row.cells)} cells, but other rows have {usual}", row.line)

    if len(body) == usual + 1 and _is_index(body[0].cells):
        header, *body = body
    first = [row.cells[0] for row in body]
    has_row_labels = 2 * sum(map(is_text, first)) > len(body) or (usual == len(body) + 1 and _is_index(first))
    n = usual - has_row_labels
    source.limit(n, MAX_NEURONS, "neurons")
    values = [[table.number(row, c, str(c + 1)) for c in range(has_row_labels, usual)] for row in body]
    if len(body) != n:
        raise source.error(
            f"expected a square matrix, but rows {body[0].line} to {body[-1].line} are {len(body)} rows "
            f"of {n} numbers"
        )
    above = header.cells[-n:] if header and len(header.cells) in (n, usual) else []
    if not has_row_labels:
        return Matrix(np.array(values), above if len(set(map(str.casefold, above)) - {""}) == n else None)
    known = set(map(str.casefold, first))
    if header and 0 < len(strangers := [label for label in above if label.casefold() not in known]) < n:
        raise source.error(f"no row has the label of column {listed(strangers)}", header.line)
    return Matrix(np.array(values), _distinct(table, first, None))


def _holds_numbers(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    values = cells[1:] or cells  # the first may be a label
    return 2 * sum(map(is_text, values)) <= len(values)


def _is_index(cells: list[str]) -> bool:
    """Whether these count from 0 or 1, as the labels that pandas and R add do."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _distinct(table: Table, names: list[str], line: int | None) -> list[str]:
    counts = Counter(map(str.casefold, names))
    for name in names:
        if not name or counts[name.casefold()] > 1:
            cause = f"two neurons are labelled {shown(name)}" if name else "a neuron has no label"
            raise table.source.error(cause, line)
    return names
