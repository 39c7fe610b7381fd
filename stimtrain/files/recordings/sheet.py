"""A table of trials or events, told apart from the titles, units and notes around it."""

import re
from collections.abc import Sequence

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.recordings import titles as kinds
from stimtrain.files.recordings.parts import TIME_UNITS, Times
from stimtrain.files.tables.cells import is_text, listed, named_columns, number, numbers, shown, squashed
from stimtrain.files.tables.layout import is_total
from stimtrain.files.tables.table import MOST_TITLE_ROWS, Row, Table

GAPS = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}


class Sheet:
    """A header and the rows beneath it. It keeps track of the columns that were read, to report the rest."""

    def __init__(self, table: Table) -> None:
        self.table, self.source = table, table.source
        self.header, self.body = _labelled_header(table) or _header_above_numbers(table)
        self._skipped: list[str] = []
        self._read: set[int] = set()
        self.titles = self.header.cells if self.header else [""] * max(len(row.cells) for row in self.body)
        self.words = [kinds.words(title) for title in self.titles]
        above = table.rows[: len(table.rows) - len(self.body)]
        self._units = above[-1] if above and above[-1] is not self.header else Row(0, [])
        self._drop_footer()
        if self.header:
            for row in self.body:
                if len(row.cells) > len(self.titles):
                    table.refuse_overhang(row, self.header)

    def find(self, *patterns: re.Pattern[str]) -> list[int]:
        """Return the columns whose titles fit any of `patterns`."""
        return [c for c, title in enumerate(self.words) if any(p.fullmatch(title) for p in patterns)]

    def starting(self, start: str) -> list[int]:
        return [c for c, title in enumerate(self.titles) if title.casefold().startswith(start.casefold())]

    def cells(self, column: int) -> list[str]:
        return [row.at(column) for row in self.body]

    def named(self, columns: Sequence[int]) -> str:
        return listed([self.titles[c] for c in columns], 3) if self.header else f"all {len(columns)} columns"

    def error(self, cause: str) -> InputError:
        return self.source.error(cause, (self.header or self.body[0]).line)

    def labels(self, column: int) -> list[str]:
        self._read.add(column)
        if "" in (cells := self.cells(column)):
            raise self.source.error(
                f"column {self._name(column)} has no value", self.body[cells.index("")].line
            )
        return cells

    def numbers(self, columns: Sequence[int], gaps: bool = False) -> np.ndarray:
        """Return [rows, columns]. With `gaps`, a cell that is empty or says NaN gives NaN."""
        self._read.update(columns)
        values = np.empty((len(self.body), len(columns)))
        for k, column in enumerate(columns):
            cells = self.cells(column)
            values[:, k] = self.table.numbers(Row(0, cells))
            for row in np.flatnonzero(np.isnan(values[:, k])):
                if not (gaps and cells[row].casefold() in GAPS):
                    self.table.number(self.body[row], column, self._name(column))  # raises
        return values

    def times(self, prefer: str, default_unit: str | None) -> tuple[Times, str]:
        """Return the column of times, and how it was understood. `prefer` chooses among several."""
        found = self.find(kinds.TIME)
        found = [c for c in found if kinds.unit_of_time(self.titles[c]) != "samples"] or found
        found = [c for c in found if re.search(prefer, self.words[c])] or found
        if not found:
            raise self.error("has no column of times to go with the spike times; title one 'time (s)'")
        if len(found) > 1:
            raise self.error(f"the times could be any of {self.named(found)}; keep one of these columns")
        name = self._name(found[0])
        stated = kinds.unit_of_time(self.titles[found[0]]) or kinds.unit_of_time(self._units.at(found[0]))
        if stated == "samples":
            raise self.error(f"column {name} counts samples, whose rate is not known; convert it to seconds")
        unit = stated or default_unit
        seconds = self.numbers(found)[:, 0] * TIME_UNITS[unit or "s"]
        return Times(seconds, unit is None), f"{name} in {unit or 's (assumed)'}"

    def ignored(self) -> list[str]:
        unread = [c for c in range(len(self.titles)) if c not in self._read]
        filled = [c for c in unread if any(row.at(c) for row in self.body)]
        return named_columns(self.titles, filled) + self._skipped

    def _name(self, column: int) -> str:
        return shown(self.titles[column]) if self.titles[column] else str(column + 1)

    def _drop_footer(self) -> None:
        last = self.body[-1].line
        if self.words[0] == "investigator":  # Axion's settings lie beside the spikes, and its wells beneath
            end = next((row.line for row in self.body if squashed(row.at(0)) == "wellinformation"), last + 1)
            self.body = [row for row in self.body if row.line < end and len(row.cells) > 2]
            if not self.body:
                raise self.error("lists no spikes")
        labels = self.find(*kinds.LABELS)
        while len(self.body) > 1 and _is_footer(self.body[-1], labels):
            self.body.pop()
        if self.body[-1].line < last:
            self._skipped.append(f"the rows after row {self.body[-1].line}")


def _labelled_header(table: Table) -> tuple[Row, list[Row]] | None:
    """Find the header of a table that names electrodes or channels, whose rows may hold few numbers."""
    for k, row in enumerate(table.rows[:-1][:MOST_TITLE_ROWS]):
        titles = [kinds.words(cell) for cell in row.cells]
        label, other = (
            any(pattern.fullmatch(title) for pattern in patterns for title in titles)
            for patterns in (kinds.LABELS, (kinds.TIME, kinds.TRIAL, kinds.COUNT, kinds.AMPLITUDE))
        )
        if label and other:
            body = table.rows[k + 1 :]
            has_units = len(body) > 1 and not re.search("[0-9]", "".join(body[0].cells))
            return row, body[has_units:]
    return None


def _header_above_numbers(table: Table) -> tuple[Row | None, list[Row]]:
    """The header is the fullest row above the numbers, which leaves out titles and a row of units."""
    top = table.rows[:MOST_TITLE_ROWS]
    widths = [sum(number(cell) is not None for cell in row.cells) for row in top]
    if not max(widths):
        raise table.source.error("has no rows of numbers; expected a row for each trial")
    start = next(k for k, width in enumerate(widths) if 2 * width > max(widths))
    if not start and len(top) > 2 and _numbers_its_columns(*top):
        return top[0], table.rows[1:]
    above = [row for row in top[:start] if 2 * len(row.cells) > len(top[start].cells)]
    header = max(reversed(above), key=lambda row: len(set(row.cells) - GAPS - {"NaN", "NA"}), default=None)
    if header and not any(is_text(cell) and cell.casefold() not in GAPS for cell in header.cells):
        header = None  # a first trial with many gaps
    # A damaged first trial must be refused like any other, and not pass for a title.
    while (
        start and top[start - 1] is not header and widths[start - 1] and (header or top[start - 1] in above)
    ):
        start -= 1
    # Nor may a first trial that is all gaps be lost.
    while start and {cell.casefold() for cell in top[start - 1].cells} <= GAPS:
        start -= 1
    return header, table.rows[start:]


def _numbers_its_columns(first: Row, *below: Row) -> bool:
    """Whether a row of numbers is a header: 0, 1, 2, 3... as pandas writes, or any after a corner cell."""
    if first.cells[0].casefold() in GAPS:  # a missing value, unless the trials are numbered beneath it
        return bool((np.diff(numbers([row.cells[0] for row in below])) == 1).all())
    if is_text(first.cells[0]):
        return bool(kinds.BOOKKEEPING.fullmatch(kinds.words(first.cells[0])))
    size = len(first.cells)
    return size > 3 and any(first.cells == [str(k + origin) for k in range(size)] for origin in (0, 1))


def _is_footer(row: Row, labels: list[int]) -> bool:
    """Whether a last row is one of totals or a note, and no trial."""
    first = next(cell for cell in row.cells if cell)
    if not (is_text(first) and squashed(first)) or first.casefold() in GAPS:
        return False
    is_note = len(row.cells) <= 2 and all(number(cell) is None for cell in row.cells)
    return (is_note and not any(row.at(c) for c in labels if c)) or is_total(first, adds_up=True)
