"""Finding the row and the column that label a matrix, and the orientation that they state."""

import re
from collections import Counter
from statistics import median_low
from typing import NamedTuple

import numpy as np

from stimtrain.files.tables.cells import is_text, number
from stimtrain.files.tables.names import name_key
from stimtrain.files.tables.table import MOST_TITLE_ROWS, Row, Table

_SIDE = r"(?:(pre|from|source)|post|to|target)"
_CORNER = re.compile(rf"{_SIDE}[\w -]{{0,20}}(?:[\\/]|\u2192|->) ?\w[\w -]*", re.IGNORECASE)  # rows first
_AXIS = re.compile(rf"(?:\w+_)?{_SIDE}(?:-?synaptic)?(?:[ _]?(?:neuron|cell|root|pt|id|name)s?){{0,3}}", re.I)
_IN_WORDS = [
    re.compile(rf"\brows?(?: ?[:=] ?| are | give )(?:the )?{_SIDE}(?:-?syn|s?\b)", re.IGNORECASE),
    re.compile(rf"\b{_SIDE}(?:-?synaptic)? ?(?:\(rows?\)|in rows|\u2193)", re.IGNORECASE),
]
_MOST_LABEL_COLUMNS = 12


class Line(NamedTuple):
    """A row, with its cells sorted into numbers and text."""

    row: Row
    values: np.ndarray  # NaN where a cell is not a usable number
    numeric: np.ndarray  # bool, for each cell
    texts: list[int]  # the columns that hold text
    width: int  # the columns up to the last number


class Frame(NamedTuple):
    """`header` is shifted to lie above the columns that it labels, and `body` is all that follows it."""

    header: Row | None
    label: int | None  # the column of the rows' labels
    body: list[Line]
    is_fixed: bool = False  # by the labels alone, however many cells are empty


def find_frame(table: Table) -> Frame:
    lines = [_line(table, row) for row in table.rows]
    return _by_shared_labels(table, lines) or _by_corner(table, lines) or _by_numbers(table, lines)


def stated_rows(table: Table, frame: Frame) -> str | None:
    """Return "pre" or "post" if a title, the corner or the name of the labels says what the rows are."""
    first = next((line.row.line for line in frame.body if line.numeric.any()), 0)
    above = [" ".join(row.cells)[:1000] for row in table.rows if row.line < first]
    found = [pattern.search(text) for text in above for pattern in _IN_WORDS]
    if frame.header and frame.label is not None:
        corners = [row.at(frame.label) for row in table.rows if row.line < first] + [
            frame.header.at(frame.label)
        ]
        found += map(_CORNER.fullmatch, corners)
        # pandas names the columns in the corner and the rows beneath it, or only the rows, in the corner.
        beneath = frame.body[0].row
        alone = len(beneath.cells) == frame.label + 1 and beneath.cells[-1] not in frame.header.cells
        found.append(_AXIS.fullmatch(beneath.cells[-1] if alone else frame.header.at(frame.label)))
    return next(("pre" if match[1] else "post" for match in found if match), None)


def is_index(cells: list[str]) -> bool:
    """Whether these count from 0 or 1, as the labels that pandas and R add do."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _line(table: Table, row: Row) -> Line:
    values = table.numbers(row)
    numeric = ~np.isnan(values)
    if numeric.sum() + row.cells.count("") < len(values):
        numeric = np.fromiter(map(bool, row.cells), bool, len(values))
    texts = [c for c in np.flatnonzero(numeric & np.isnan(values)).tolist() if is_text(row.cells[c])]
    numeric[texts] = False
    return Line(row, values, numeric, texts, int(np.flatnonzero(numeric).max(initial=-1)) + 1)


def _margin(row: Row) -> int:
    return next(c for c, cell in enumerate(row.cells) if cell)


def _by_shared_labels(table: Table, lines: list[Line]) -> Frame | None:
    """The header and the labels are the row and the column that have most names in common."""
    texts = Counter(c for line in lines for c in line.texts)
    margin = median_low(_margin(line.row) for line in lines)
    columns = {margin, margin + 1, *sorted(texts, key=lambda c: (-texts[c], c))[:_MOST_LABEL_COLUMNS]}
    keys = {c: [name_key(line.row.at(c)) for line in lines] for c in sorted(columns)}
    usual = {c: median_low(int(line.numeric[c + 1 :].sum()) for line in lines) for c in keys}
    best, most = None, (1, 0)  # of two equal headers, the lower one wins
    for start, line in enumerate(lines[:-1][:MOST_TITLE_ROWS], 1):
        own = set(map(name_key, set(line.row.cells)))
        for label, column in keys.items():
            below = [key for key in column[start:] if key]
            if (len(own.intersection(below)), start) <= most:
                continue
            header = _aligned(table, line.row, label, set(below), lines[start].row)
            titles = [name_key(cell) for c, cell in enumerate(header.cells) if cell and c != label]
            shared = len(set(titles) & set(below))
            # A title may mention a cell or two.
            spans = len(titles) >= max(2, usual[label] - 1) or shared == len(below)
            if (shared, start) > most and spans and _are_labels(header, label, titles, below):
                best, most = Frame(header, label, lines[start:], is_fixed=True), (shared, start)
    return best


def _aligned(table: Table, header: Row, label: int, below: set[str], next_row: Row) -> Row:
    """R writes no corner, and a split at spaces cuts a corner of several words apart."""
    corner, extra = header.at(label), len(header.cells) - len(next_row.cells)
    starts_with_cell = _margin(header) == label and name_key(corner) in below
    if starts_with_cell and header.cells.count(corner) == 1 and (is_text(corner) or extra < 0):
        return Row(header.line, ["", *header.cells])
    words = header.cells[: extra + 1]
    if table.split_at_spaces and label == 0 and extra > 0 and below.isdisjoint(map(name_key, words)):
        return Row(header.line, [" ".join(words), *header.cells[extra + 1 :]])
    return header


def _are_labels(header: Row, label: int, titles: list[str], below: list[str]) -> bool:
    """Whether a row and a column share enough names, and are not merely numbers that recur."""
    shared = set(titles) & set(below)
    ids, row_ids = ([key for key in keys if not is_text(key)] for keys in (titles, below))
    stray_numbers = len(ids) - len(shared.intersection(ids))
    if any(map(is_text, shared)) and 2 * stray_numbers < len(titles):
        return 2 * len(shared) > min(len(set(titles)), len(set(below)))
    # A symmetric matrix repeats its first row as its first column too, so bare numbers need more proof.
    distinct = all(len(set(keys)) == len(keys) and all(map(str.isdigit, keys)) for keys in (ids, row_ids))
    nested = len(set(ids) & set(row_ids)) == min(len(ids), len(row_ids)) > 1
    has_corner = all(number(cell) is None for cell in header.cells[: label + 1])
    return distinct and nested and has_corner and all(header.cells[label + 1 :])


def _by_corner(table: Table, lines: list[Line]) -> Frame | None:
    """A corner such as pre/post, or an empty one amid text, marks the labels, whatever they are called."""
    for start, line in enumerate(lines[:-1][:MOST_TITLE_ROWS], 1):
        label, cells, body = _margin(line.row), line.row.cells, lines[start:]
        spans = len(cells) >= max(other.width for other in body) > label
        if table.split_at_spaces or not (spans and all(cells[label:]) and len(cells) > label + 1):
            continue
        if _CORNER.fullmatch(cells[label]):
            return Frame(line.row, label, body, is_fixed=True)
        is_worded = len(set(cells[label:])) == len(line.texts) == len(cells) - label
        if is_worded and all(other.texts == [label - 1] for other in body):
            return Frame(line.row, label - 1, body, is_fixed=True)
    return None


def _by_numbers(table: Table, lines: list[Line]) -> Frame:
    """The body starts with the first full row of numbers, and any labels lie beside and above it."""
    numeric = [k for k, line in enumerate(lines) if _holds_numbers(line)]
    if not numeric:
        raise table.source.error("holds no rows of numbers")
    widths = Counter(lines[k].width for k in numeric)
    end = max(widths, key=lambda width: (widths[width] * width, width))
    start = next(k for k in numeric if len(lines[k].row.cells) >= end or not lines[k].texts)
    body = [lines[k] for k in numeric if k >= start]
    rows = [line.row for line in body]

    variety = _text_columns(body)
    label = max((c for c in variety if c < end), key=variety.__getitem__, default=None)
    first = min(map(_margin, rows)) if label is None else label + 1
    if label is None and end - first == len(rows) + 1:  # a column too many, which may hold numbers as labels
        unnamed = start and not lines[start - 1].row.at(first) and len(lines[start - 1].row.cells) == end
        if unnamed or is_index([row.at(first) for row in rows]):
            label, first = first, first + 1
    if len(rows) == end - first + 1 and is_index(rows[0].cells[first:]):  # a row too many
        return Frame(rows[0], label, lines[start + 1 :])

    for k in reversed(range(start)[-MOST_TITLE_ROWS:]):
        header = lines[k].row
        if label == 0 and len(header.cells) == end - 1 and all(header.cells):
            header = Row(header.line, ["", *header.cells])
        titles = {cell.casefold() for cell in header.cells[first:end]} - {""}
        overhangs = len(header.cells) > max(len(row.cells) for row in rows)
        if len(titles) == end - first and not overhangs and not _holds_numbers(lines[k]):
            return Frame(header, label, lines[k + 1 :])
        if len(header.cells) < end and (label is None or not _holds_numbers(lines[k])):
            break  # a title; a row of units, or one with empty cells, is passed over
    on_the_right = next((c for c in variety if variety[c] == len(rows)), None)
    return Frame(None, on_the_right if label is None else label, lines[start:])


def _text_columns(body: list[Line]) -> dict[int, int]:
    """Return how many different cells each column of mostly text has."""
    texts = Counter(c for line in body for c in line.texts)
    columns = sorted(c for c in texts if 2 * texts[c] > len(body))
    return {c: len({line.row.at(c).casefold() for line in body} - {""}) for c in columns}


def _holds_numbers(line: Line) -> bool:
    """Whether numbers make up half of the row, apart from a label at its start and a note at its end."""
    margin = _margin(line.row)
    others = sum(c not in (margin, line.width) for c in line.texts)
    return line.width > 0 and others <= line.numeric.sum()
