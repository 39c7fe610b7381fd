"""The rows of one sheet of an Excel workbook, as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

from stimtrain.files.tables.cells import UNCOMPUTED
from stimtrain.files.tables.markup import refuse_entities
from stimtrain.files.tables.source import MAX_CELLS, MAX_ROWS, Source

Rows = Iterator[list[str]]

_FORMULA = re.compile(rb"</(\w+:)?f>")


class _Book(NamedTuple):
    titles: list[str]
    visible: list[str]
    rows: Callable[[str], Rows]  # of the sheet with this title


@contextmanager
def open_sheet(source: Source) -> Iterator[Rows]:
    """Give the rows of the sheet that `source.entry` names, or else of the only one with a table."""
    with source.parsing(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other things that are not values
        book = _xlsx(source) if source.format == "xlsx" else _xls(source)
        suitable = book.visible
        if source.entry is None and len(suitable) > 1:
            widths = {title: _width(source, book.rows(title)) for title in suitable}
            suitable = [title for title, width in widths.items() if width == max(1, *widths.values())]
        yield book.rows(source.choose(book.titles, suitable, "sheet with a table"))


def _width(source: Source, rows: Rows) -> int:
    """Return 0 for an empty sheet, 1 for a single column and 2 for a table, reading no more than needed."""
    width = n_cells = 0
    for row in islice(rows, MAX_ROWS):
        source.limit(n_cells := n_cells + len(row), MAX_CELLS, "cells")
        if "".join(row[1:]).strip():
            return 2
        width = max(width, bool("".join(row).strip()))
    return width


def _xlsx(source: Source) -> _Book:
    import openpyxl

    has_formulas = False
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        for name in archive.namelist():
            refuse_entities(source, archive.open(name))
            if name.startswith("xl/worksheets/") and not has_formulas:
                has_formulas = bool(_FORMULA.search(archive.open(name).read(archive.getinfo(name).file_size)))
        never_calculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")

    def load(data_only: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the declared size may be wrong, or vast
        return book

    values, formulas = load(data_only=True), load(data_only=False) if has_formulas else None

    def rows(title: str) -> Rows:
        if formulas is None:
            return (["" if value is None else str(value) for value in row] for row in values[title].values)
        # A program that writes formulas stores nothing for them, or 0 for them all.
        placeholders = never_calculated and not any(
            cell.value for row in paired(title) for cell, written in row if written.data_type == "f"
        )
        return ([_text(cell, written, placeholders) for cell, written in row] for row in paired(title))

    def paired(title: str) -> Iterator[Iterator[tuple[Any, Any]]]:
        assert formulas is not None
        n_cells = 0
        for row, written in islice(zip(values[title].rows, formulas[title].rows, strict=True), MAX_ROWS + 1):
            source.limit(n_cells := n_cells + len(row), MAX_CELLS, "cells")
            yield zip(row, written, strict=True)

    visible = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return _Book([sheet.title for sheet in values.worksheets], visible, rows)


def _text(cell: Any, written: Any, placeholders: bool) -> str:
    # A formula whose result is the empty text has no value either, but has the type of text.
    if written.data_type == "f" and cell.data_type != "str" and (cell.value is None or placeholders):
        return UNCOMPUTED
    return "" if cell.value is None else str(cell.value)


def _xls(source: Source) -> _Book:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in source.data:
        raise source.error("is a password-protected Excel file; save it without the password")
    book = xlrd.open_workbook(file_contents=source.data, logfile=io.StringIO(), ragged_rows=True)

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:  # which must not pass for the number that stores it
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        return str(cell.value).removesuffix(".0") if cell.ctype == xlrd.XL_CELL_NUMBER else str(cell.value)

    def rows(title: str) -> Rows:
        return ([*map(text, row)] for row in book.sheet_by_name(title).get_rows())

    return _Book(book.sheet_names(), [sheet.name for sheet in book.sheets() if not sheet.visibility], rows)
