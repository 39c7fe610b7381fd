"""The one place where text files, spreadsheets and graphs become rows of tidy cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stimtrain.files.tables.cells import UNCOMPUTED, is_text, number, numbers, shown, tidy, tidy_all
from stimtrain.files.tables.decoding import decode
from stimtrain.files.tables.graphs import Graph, read_structured
from stimtrain.files.tables.sheets import open_sheet
from stimtrain.files.tables.source import ARRAY_FORMATS, MAX_CELLS, MAX_ROWS, Source

MOST_TITLE_ROWS = 50

_SEPARATORS = "\t;, "  # the first wins a tie
_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMBERS_RUN_TOGETHER = re.compile(r"[-+.,;\d\se]*\d[-+.,;\d\se]*", re.IGNORECASE)


class Row(NamedTuple):
    line: int  # as an editor or a spreadsheet numbers it
    cells: list[str]  # the last is never empty

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """The rows that are not empty. Titles and headers are still among them."""

    source: Source
    rows: list[Row]
    split_at_spaces: bool = False
    graph: Graph | None = None  # if the rows are a graph's edges, under a header

    def number(self, row: Row, column: int, column_name: str) -> float:
        cell = row.at(column)
        if (value := number(cell)) is None:
            cause = f"holds {shown(cell)}, which is not a finite number" if cell else "has no value"
            if cell == UNCOMPUTED:
                cause = "holds a formula with no stored value; open the file in a spreadsheet and save it"
            raise self.source.error(f"column {column_name} {cause}", row.line)
        if _DECIMAL_OR_THOUSANDS.fullmatch(cell) and (mark := self._thousands_mark) in cell:
            raise self.source.error(
                f"{shown(cell)} in column {column_name} could be {value} or {cell.replace(mark, '')}; "
                "write it as one of them",
                row.line,
            )
        return value

    def numbers(self, row: Row) -> np.ndarray:
        """Return the numbers in a row, with NaN wherever `number` would refuse the cell."""
        values = numbers(row.cells)
        if (mark := self._thousands_mark) in "".join(row.cells):
            values[[mark in cell and bool(_DECIMAL_OR_THOUSANDS.fullmatch(cell)) for cell in row.cells]] = (
                np.nan
            )
        return values

    def refuse_overhang(self, row: Row, header: Row) -> None:
        if len(row.cells) > len(header.cells):
            raise self.source.error(
                f"has {len(row.cells)} cells, but the header in row {header.line} has {len(header.cells)} "
                "(a cell that contains the separator needs quotes)",
                row.line,
            )

    @cached_property
    def _thousands_mark(self) -> str:
        """The comma, or the point in a table that has decimal commas."""
        cells = (cell for row in self.rows if "," in "".join(row.cells) for cell in row.cells if "," in cell)
        is_decimal = (not is_text(cell) and not _DECIMAL_OR_THOUSANDS.fullmatch(cell) for cell in cells)
        return "." if any(is_decimal) else ","


def read_table(source: Source) -> Table:
    if source.format in ARRAY_FORMATS:
        raise source.error(f"is a .{source.format} file, but a table is needed here: CSV, TSV or .xlsx")
    if source.format != "text":
        with open_sheet(source) as sheet:
            table = Table(source, _tidy_rows(source, enumerate(sheet, 1)))
    elif structured := read_structured(source, text := _without_fences(decode(source))):
        rows, graph = structured
        table = Table(source, _tidy_rows(source, enumerate(rows, 1)), graph=graph)
    else:
        table = _text_table(source, text)
    if not table.rows:
        raise source.error("is empty")
    return table


def _without_fences(text: str) -> str:
    """Blank the lines that mark a block of code, in text that was copied from Markdown."""
    return re.sub("(?m)^```.*", "", text) if "```" in text else text


def _tidy_rows(source: Source, raw: Iterable[tuple[int, list[str]]]) -> list[Row]:
    rows, n_cells = [], 0
    for line, raw_cells in raw:
        cells = tidy_all(raw_cells)
        n_cells += len(cells)
        source.limit(n_cells, MAX_CELLS, "cells")
        source.limit(line, MAX_ROWS, "rows")
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows


def _text_table(source: Source, text: str) -> Table:
    source.limit(text.count("\n"), MAX_ROWS, "rows")
    lines = text.split("\n")
    for index, line in enumerate(lines):  # numpy.savetxt writes its header as a comment
        if not line.startswith("# "):
            break
        lines[index] = line[2:]
    if declared := re.fullmatch(r'"?sep=([^"])"?[ ,;]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        last = [line[:2000] for line in lines if line.strip(_SEPARATORS)][-20:]
        # Splitting at spaces splits at tabs too, so it would win on a title and then cut names in two.
        tabs = [{part(line).count("\t") for line in last[-2:]} for part in (str.strip, str)]
        is_tabbed = any(len(counts) == 1 and min(counts) > least for least, counts in enumerate(tabs))
        candidates = _SEPARATORS.replace(" ", "") if is_tabbed else _SEPARATORS
        separator = max(candidates, key=lambda candidate: _fit(last, candidate))
    if separator != " ":
        source.limit(text.count(separator), MAX_CELLS, "cells")
    return Table(source, _tidy_rows(source, _records(source, lines, separator)), separator == " ")


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)


def _records(source: Source, lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    source.limit(max(map(len, lines)), 2**20, "characters in a row")
    reader, start = _reader([*lines, ""], separator), 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise source.error("a quotation mark is never closed", start)
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise source.error(f"cannot be split into cells ({error})", start) from None


def _fit(lines: list[str], separator: str) -> float:
    """How cleanly `separator` splits the lines. The last count most, since titles are on top."""
    score = 0.0
    for distance, line in enumerate(reversed(lines), 1):
        cells = [cell.strip() for cell in next(_reader([line], separator))]
        texts = [cell for cell in cells if is_text(tidy(cell))]
        if len(cells) > 1:
            suspect = sum(any(mark in cell for mark in ",;\t") for cell in texts)
            mangled = any(_NUMBERS_RUN_TOGETHER.fullmatch(cell) for cell in texts)
            score += (1 - suspect / len(cells)) / (4 if mangled else 1) / distance
    return score
