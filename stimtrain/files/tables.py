"""The one place where text files and spreadsheets become rows of tidy cells."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from stimtrain.files.cells import is_text, number, shown, tidy
from stimtrain.files.decoding import decode
from stimtrain.files.source import MAX_CELLS, MAX_ROWS, Source

_SEPARATORS = "\t;, "  # the first wins a tie
_COMMA_OR_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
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
    split_at_spaces: bool

    def number(self, row: Row, column: int, column_name: str) -> float:
        cell = row.at(column)
        if (value := number(cell)) is None:
            cause = f"holds {shown(cell)}, which is not a finite number" if cell else "has no value"
            raise self.source.error(f"column {column_name} {cause}", row.line)
        if "," in cell and _COMMA_OR_THOUSANDS.fullmatch(cell) and not self._has_decimal_commas:
            raise self.source.error(
                f"{shown(cell)} in column {column_name} could be {value} or {cell.replace(',', '')}; "
                "write it as one of them",
                row.line,
            )
        return value

    def refuse_overhang(self, row: Row, header: Row) -> None:
        if len(row.cells) > len(header.cells):
            raise self.source.error(
                f"has {len(row.cells)} cells, but the header in row {header.line} has {len(header.cells)} "
                "(a cell that contains the separator needs quotes)",
                row.line,
            )

    @cached_property
    def _has_decimal_commas(self) -> bool:
        cells = (cell for row in self.rows for cell in row.cells if "," in cell)
        return any(not is_text(cell) and not _COMMA_OR_THOUSANDS.fullmatch(cell) for cell in cells)


def read_table(source: Source) -> Table:
    if source.format not in ("text", "xlsx"):
        raise source.error(f"is a .{source.format} file, but a table is needed here: CSV, TSV or .xlsx")
    rows, separator = (_sheet_rows(source), None) if source.format == "xlsx" else _text_rows(source)
    if not rows:
        raise source.error("is empty")
    return Table(source, rows, separator == " ")


def _tidy_rows(source: Source, raw: Iterable[tuple[int, Iterable[str]]]) -> list[Row]:
    rows, n_cells = [], 0
    for line, raw_cells in raw:
        cells = [tidy(cell) for cell in raw_cells]
        n_cells += len(cells)
        source.limit(n_cells, MAX_CELLS, "cells")
        source.limit(line, MAX_ROWS, "rows")
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows


def _text_rows(source: Source) -> tuple[list[Row], str]:
    text = decode(source)
    source.limit(text.count("\n"), MAX_ROWS, "rows")
    lines = ["" if line.startswith("```") else line for line in text.split("\n")]
    for index, line in enumerate(lines):  # numpy.savetxt writes its header as a comment
        if not line.startswith("# "):
            break
        lines[index] = line[2:]
    if declared := re.fullmatch(r'"?sep=([^"])"?[ ,;]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        last = [line[:2000] for line in lines if line.strip(_SEPARATORS)][-20:]
        # Splitting at spaces splits at tabs too, so it would win on a title and then cut names in two.
        tabs = {line.strip().count("\t") for line in last[-2:]}
        candidates = _SEPARATORS.replace(" ", "") if len(tabs) == 1 and 0 not in tabs else _SEPARATORS
        separator = max(candidates, key=lambda candidate: _fit(last, candidate))
    if separator != " ":
        source.limit(text.count(separator), MAX_CELLS, "cells")
    return _tidy_rows(source, _records(source, lines, separator)), separator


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


def _sheet_rows(source: Source) -> list[Row]:
    import openpyxl

    with source.parsing(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other things that are not values
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            if sheet.title == source.entry or (source.entry is None and sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # the declared size may be wrong, or vast
                texts = (["" if value is None else str(value) for value in row] for row in sheet.values)
                sheets[sheet.title] = _tidy_rows(source, enumerate(texts, 1))
    filled = [title for title, rows in sheets.items() if rows]
    tabular = [title for title in filled if any(len(row.cells) > 1 for row in sheets[title])]
    return sheets[source.choose(book.sheetnames, tabular or filled, "sheet with a table")]
