"""Telling a matrix's own rows and columns from the notes, groups and totals around it."""

import re
from dataclasses import dataclass

import numpy as np

from stimtrain.files.tables.cells import named_columns, squashed
from stimtrain.files.tables.frame import Frame, Line
from stimtrain.files.tables.names import name_key
from stimtrain.files.tables.source import MAX_NEURONS
from stimtrain.files.tables.table import MOST_TITLE_ROWS, Row, Table

_TOTAL = re.compile(r"(grand|row|col|column|sub)?(totals?|mean|average)(in|out|inputs?|outputs?)?")
_SUM = re.compile(r"(row|col|column)?sums?|all|\u03c3|summe|gesamt|somme|suma|totale|(in|out)?degree|")
_NOTES = re.compile(r"notes?|comments?|remarks?|description")


@dataclass(frozen=True)
class Layout:
    rows: list[Row]
    columns: list[int]
    values: np.ndarray  # [rows, columns], with NaN where a cell is empty or no number
    ignored: list[str]


def is_total(label: str, adds_up: bool) -> bool:
    """SuM is a nucleus too, so such a label, or none, marks totals only if the numbers add up."""
    return bool(_TOTAL.fullmatch(squashed(label)) or (adds_up and _SUM.fullmatch(squashed(label))))


def lay_out(table: Table, frame: Frame) -> Layout:
    header, label = frame.header or Row(0, []), frame.label
    width = max(len(row.cells) for row in (header, *(line.row for line in frame.body)))
    table.source.limit(width - MOST_TITLE_ROWS, MAX_NEURONS, "neurons")
    titles = [header.at(c) if c != label else "" for c in range(width)]
    above = set(map(name_key, titles)) - {""}
    beside = set() if label is None else {name_key(line.row.at(label)) for line in frame.body} - {""}
    # A note is told from a cell without synapses by having more words than any name.
    words = max((line.row.at(label or 0).count(" ") for line in frame.body if line.width), default=0)
    lone_words = words if above.isdisjoint(beside) else -1
    lines = [line for line in frame.body if _is_data(line, header, label, above, lone_words)]

    values, numbers, texts = np.full((len(lines), width), np.nan), np.zeros(width, int), np.zeros(width, int)
    for k, line in enumerate(lines):
        values[k, : len(line.values)] = line.values
        numbers[: len(line.values)] += line.numeric
        texts[line.texts] += 1
    first = label + 1 if label is not None and numbers[label + 1 :].any() else 0
    leftmost, rightmost = int(np.argmax(numbers > 0)), int(np.flatnonzero(numbers).max(initial=0))

    def holds_weights(c: int) -> bool:
        if name_key(titles[c]) in beside:
            return True
        if c < first or c == label or texts[c] > numbers[c] or _NOTES.fullmatch(squashed(titles[c])):
            return False
        if label is not None and frame.header and not titles[c]:  # the labels may be repeated on the right
            return bool(numbers[c]) and any(line.row.at(c) != line.row.at(label) for line in lines)
        if numbers[c] or (not first and c < leftmost):
            return bool(numbers[c])
        # An empty column is a cell without synapses if it has a name, and otherwise a gap to be refused.
        return c < rightmost or (bool(titles[c]) and titles[c].count(" ") <= words)

    columns = [c for c in range(width) if holds_weights(c)]
    rows = [line.row for line in lines]
    values = values[:, columns]
    keep_rows, keep_columns = np.ones(len(rows), bool), np.ones(len(columns), bool)
    if label is not None:
        keep_rows = _without_totals([row.at(label) for row in rows], values)
    if frame.header:
        keep_columns = _without_totals([titles[c] for c in columns], values.T)
    elif not keep_rows.all() and len(columns) > keep_rows.sum():
        keep_columns[-1] = not _adds_up(values.T)
    rows = [row for row, keep in zip(rows, keep_rows, strict=True) if keep]
    columns = [c for c, keep in zip(columns, keep_columns, strict=True) if keep]

    ignored = named_columns(titles, sorted(set(np.flatnonzero(numbers + texts).tolist()) - {label, *columns}))
    if skipped := sorted({line.row.line for line in frame.body} - {row.line for row in rows}):
        more = f" and {len(skipped) - 8} more" * (len(skipped) > 8)
        ignored.append(f"row{'s' * (len(skipped) > 1)} {', '.join(map(str, skipped[:8]))}{more}")
    return Layout(rows, columns, values[np.ix_(keep_rows, keep_columns)], ignored)


def _is_data(line: Line, header: Row, label: int | None, above: set[str], lone_words: int) -> bool:
    """Rows of units, of footnotes, and the header said again at the bottom are not."""
    if label is None:
        return line.width > 0
    if name_key(name := line.row.at(label)) in above:
        return True
    if not name and line.row.cells[label + 1 :] == header.cells[label + 1 :]:
        return False
    if line.width > label + 1 or (line.numeric[:label].any() and not any(header.cells[label + 1 :])):
        return True
    # Where no row is among the columns, a bare name is a cell without synapses.
    return len(line.row.cells) == label + 1 and name.count(" ") <= lone_words


def _without_totals(labels: list[str], values: np.ndarray) -> np.ndarray:
    """Return which of the rows of `values` to keep."""
    keep = np.array([not is_total(label, adds_up=False) for label in labels], bool)
    if len(labels) > 2 and is_total(labels[-1], adds_up=True) and _adds_up(values):
        keep[-1] = False
    return keep


def _adds_up(values: np.ndarray) -> bool:
    given = ~np.isnan(values[-1])
    with np.errstate(all="ignore"):
        sums = np.nansum(values[:-1], axis=0)[given]
        return bool(sums.any() and np.allclose(values[-1, given], sums, rtol=1e-3))
