"""A matrix of numbers in any format, told apart from the labels, notes and totals around it."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from stimtrain.files.arrays import open_arrays
from stimtrain.files.cells import listed, name_key, numbers, squashed
from stimtrain.files.source import MAX_CELLS, Source
from stimtrain.files.table import TOP_ROWS, Table, is_total

_SIDE = r"(?<![a-z])(?:(pre|from|source)|post|to|target)(?:-?syn|s?(?![a-z]))"


@dataclass(frozen=True)
class Matrix:
    """Numbers as they lie in the file, with NaN for an empty cell of one that is labelled on both sides."""

    values: np.ndarray
    beside: list[str] = field(default_factory=list)  # the rows' labels
    above: list[str] = field(default_factory=list)
    rows: str | None = None  # "pre" or "post", if the file says what its rows are
    ignored: list[str] = field(default_factory=list)


def matrix_in_arrays(source: Source, shape: tuple[int, int] | None = None) -> Matrix:
    """Return the array that was asked for, or else the only one of this `shape`, by default square."""
    with open_arrays(source) as arrays:
        matrices = {name: own for name, own in arrays.shapes.items() if len(own) == 2}
        fitting = [name for name, own in matrices.items() if own == (shape or (max(own[0], 2),) * 2)]
        names = [*arrays.shapes]
        name = source.choose(names, names if len(names) == 1 else fitting, "matrix of a fitting shape")
        if name not in matrices:
            raise source.error(f"expected a matrix, found the shape {list(arrays.shapes[name])}")
        source.limit(matrices[name][0] * matrices[name][1], MAX_CELLS, "cells")
        values = np.array(arrays.load(name), float, order="C")
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise source.error(f"column {column + 1} holds {values[row, column]}, not a finite number", row + 1)
    others = [other for other in names if other != name]
    return Matrix(values, ignored=[f"the variables {listed(others, 20)}"] if others else [])


def matrix_in_table(table: Table, extra_rows: int = 0, is_sparse: bool = False) -> Matrix:
    """Return the matrix in a table that was read without a header.

    Args:
        extra_rows: how many more rows than columns are expected, which shows labels that are numbers.
        is_sparse: allow empty cells in a matrix that is labelled on both sides.
    """
    frame = table.frame.loc[:, (table.frame.to_numpy() != "").any(axis=0)]
    cells, values = frame.to_numpy(), numbers(frame.to_numpy())
    is_number = ~np.isnan(values)
    is_word = (cells != "") & ~is_number
    if not is_number.any():
        raise table.source.error("holds no rows of numbers")
    header, label = _margins(cells, is_number, is_word, extra_rows)
    start = 0 if header is None else header + 1
    titles = np.full(cells.shape[1], "", object) if header is None else cells[header]
    corner = "" if label is None else titles[label]
    labels = np.full(len(cells), "", object) if label is None else cells[:, label]
    if header is not None and label == 0:
        titles, corner = _aligned(titles, cells[start:][is_number[start:].any(axis=1)])
    both = header is not None and label is not None
    if (
        both
        and start < len(cells)
        and (cells[start] != "").sum() == 1
        and _side(corner)
        and _side(labels[start])
    ):
        corner, start = labels[start], start + 1  # pandas names the columns in the corner, the rows beneath

    # A row or a column that the other side names is a cell's, whatever it holds.
    named_rows, named_columns = _among(labels, titles) & both, _among(titles, labels) & both
    filled = (cells != "").sum(axis=1)
    is_short = filled < np.median(filled[is_number.any(axis=1)]) - (label is not None and header is None) / 2
    is_note = (
        is_word.any(axis=1) & (is_short | (is_word.sum(axis=1) > is_number.sum(axis=1) + 1)) & (not both)
    )
    is_lone = both & (filled == 1) & np.array([re.fullmatch(r"\w\S*", name) is not None for name in labels])
    rows = np.flatnonzero(named_rows | is_lone | (is_number.any(axis=1) & ~is_note))
    rows = rows[rows >= start]
    counts = is_number[rows].sum(axis=0)
    is_empty = both & np.array(
        [re.fullmatch(r"(?i)(?!notes?$|comments?$)\S+", t) is not None for t in titles]
    )
    holds = named_columns | (((counts > 0) | is_empty) & (counts >= is_word[rows].sum(axis=0)))
    if label is not None:
        holds[0 if counts[label + 1 :].any() else label : label + 1] = False
    columns = np.flatnonzero(holds)
    if not (len(rows) and len(columns)):
        raise table.source.error("holds no rows of numbers")
    block = values[np.ix_(rows, columns)]
    rows = rows[: len(rows) - (label is not None and is_total(labels[rows[-1]], block))]
    may_be_totals = header is not None or len(rows) < len(block)
    columns = columns[: len(columns) - (may_be_totals and is_total(titles[columns[-1]], block.T))]

    by_position = dict(zip(frame.columns, titles, strict=True))
    body = replace(
        table,
        frame=frame.iloc[rows],
        titles=[by_position.get(column, "") for column in range(len(table.titles))],
        skipped=[*frame.index[start:].difference(frame.index[rows])],
    )
    heading = " ".join(cells[: rows[0]].ravel())
    return Matrix(
        body.numbers([*frame.columns[columns]], gaps=[""] if is_sparse and both else []),
        [] if label is None else [*labels[rows]],
        [] if header is None else [*titles[columns]],
        _side(heading, r"\brows?(?: ?[:=] ?| are | give )(?:the )?") or _side(corner),
        body.ignored(frame.columns[[*columns] if label is None else [*columns, label]]),
    )


def is_index(cells: list[str]) -> bool:
    """Whether these count from 0 or 1, as the labels that pandas and R add do."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _margins(
    cells: np.ndarray, is_number: np.ndarray, is_word: np.ndarray, extra_rows: int
) -> tuple[int | None, int | None]:
    """Return the row and the column that hold labels, where there are any."""
    counts = is_number.sum(axis=1)
    numbered = counts > 0
    worded = np.flatnonzero(2 * is_word[numbered].sum(axis=0) > numbered.sum()).tolist()
    label = max(worded, key=lambda column: len(set(cells[numbered, column])), default=None)
    first = int(np.argmax(counts >= np.median(counts[numbered])))  # the first usual row of numbers

    def rank(row: int) -> tuple[int, int, int]:
        shared = 0 if label is None else _among(cells[row], cells[row + 1 :, label]).sum()
        return shared * (shared > 1), len(set(cells[row, is_word[row]])) * (row < first), row

    header: int | None = (best := max(range(min(len(cells), TOP_ROWS)), key=rank))
    shared, words, _ = rank(best)
    # A title that spaces have cut apart starts above the labels, and has no numbered names such as V1.
    is_prose = label == 0 and cells[best, 0] and not re.search("[0-9]", "".join(cells[best]))
    if not shared and words < (
        counts[first] + 1 if is_prose else max(counts[first] - 1, min(counts[first], 2))
    ):
        header = None
    elif not shared and label is not None and not is_number[:, label:].any():
        label = None  # notes on the right

    # Labels that are numbers show by a corner that is none, or by a row or a column too many.
    top = int(np.argmax(counts >= max(counts[first] - 1, 2)))
    corner, ids, body = cells[top, 0], [*cells[top, is_number[top]]], cells[first:][numbered[first:]]
    has_ids = header is None and not is_number[top, 0] and len(set(ids)) == cells.shape[1] - 1 > 1
    are_whole = not (numbers(np.array(ids, object)) % 1).any()
    if has_ids and are_whole and body[-1, 0] and (label is None or not corner or _side(corner)):
        return top, 0
    excess = len(body) - counts[first] - extra_rows
    if label is None and header is not None:
        return header, 0 if body[-1, 0] and (excess == -1 or not cells[header, 0]) else None
    if label is None and excess == -1 and is_index([*body[:, 0]]):
        label, excess = 0, int(top < first)
    return top if header is None and excess == 1 and is_index(ids) else header, label


def _aligned(titles: np.ndarray, body: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the titles above their columns, and the corner, which R omits and spaces may cut apart."""
    words, n = [*titles[: np.flatnonzero(titles != "")[-1] + 1]], len(body)
    is_square = n and (body != "").any(axis=0).sum() == n + 1 and (body[:, : n + 1] != "").all()
    if is_square and (len(words) == n or _among(np.array(words[-n:]), body[:, 0]).all()) and all(words[-n:]):
        return np.array(["", *words[-n:], *[""] * len(titles)][: len(titles)], object), " ".join(words[:-n])
    if words[0] and words[0] in body[:, 0] and words.count(words[0]) == 1:
        return np.array(["", *titles[:-1]], object), ""
    return titles, titles[0]


def _among(names: np.ndarray, others: np.ndarray) -> np.ndarray:
    keys = set(map(name_key, set(others))) - {""}
    return np.array([name_key(name) in keys for name in names], bool)


def _side(text: str, before: str = "") -> str | None:
    """Return "pre" or "post", by the first side that `text` names."""
    match = re.search(before + _SIDE, text.casefold())
    return None if not match or (not before and "col" in squashed(text)) else "pre" if match[1] else "post"
