"""Delimited text, workbooks and JSON as grids of cells, in which the header is still a row like any other."""

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from stimtrain.files.cells import is_text, tidy
from stimtrain.files.source import ARRAY_FORMATS, MAX_BYTES, MAX_CELLS, Source

MAX_COLUMNS = 16_384  # as in Excel
_CHUNK_CELLS = 2**20


def read_grid(source: Source) -> Iterator[pd.DataFrame]:
    """Yield the rows that are not empty in chunks, as tidy text, indexed by their numbers in the file."""
    if source.format in ARRAY_FORMATS:
        raise source.error("holds arrays, but a table is needed here: CSV, TSV or .xlsx")
    with source.parsing():
        if source.format != "text":
            yield as_grid(_worksheet(source))
        elif (data := read_json(source)) is not None:
            yield as_grid(_json_rows(source, data))
        else:
            yield from map(as_grid, _delimited(source))


def as_grid(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame's values as tidy text, without empty rows, and with its rows counted from 1."""
    cells = frame.to_numpy(object, na_value="")
    if pd.api.types.infer_dtype(cells.ravel("K")) != "string":
        cells = np.frompyfunc(str, 1, 1)(cells)
    if re.search("[^!-~]", "".join(cells.ravel("K"))):
        cells = np.frompyfunc(tidy, 1, 1)(cells)
    return pd.DataFrame(cells, frame.index + 1, dtype=object)[(cells != "").any(axis=1)]


def _delimited(source: Source) -> Iterator[pd.DataFrame]:
    if re.search(r"(?im)^@attribute\s", source.text[: 2**16]):
        raise source.error("is ARFF, which is not read; save the table as CSV")
    if source.text.lstrip().lower().startswith(("<?xml", "<!doctype", "<html")):
        raise source.error("is XML or HTML, but neither GraphML nor GEXF; save the table as CSV")
    # numpy.savetxt writes its header as a comment.
    text = re.sub(r"\A(# .*\n)+", lambda comments: re.sub("(?m)^# ", "", comments[0]), source.text)
    declared = re.match(r'(?i)"?sep=([^"\n])"?[ ,;]*$', text.partition("\n")[0])
    separator = declared[1] if declared else _separator(text)
    data = text[declared.end() if declared else 0 :].encode()
    mark = None if separator == " " else separator.encode()
    width = max((len(line.split(mark)) for line in io.BytesIO(data)), default=0) + 1
    source.limit(width, MAX_COLUMNS, "columns")
    source.limit(width * data.count(b"\n"), MAX_BYTES, "cells")
    try:
        yield from pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_CHUNK_CELLS // width,
        )
    except pd.errors.ParserError as error:
        if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
            raise source.error("a quotation mark is never closed", int(unclosed[1]) + 1) from None
        raise


def _separator(text: str) -> str:
    """Return the separator that splits the last lines most cleanly, since titles are on top."""
    lines = [line[:2000] for line in text.rstrip("\t;, \n").rsplit("\n", 20)[-20:] if line.strip("\t;, ")]

    def fit(separator: str) -> float:
        score = 0.0
        for distance, line in enumerate(reversed(lines), 1):
            line = " ".join(line.split()) if separator == " " else line
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            texts = [cell.strip() for cell in cells if is_text(tidy(cell))]
            if len(cells) > 1:
                unsplit = sum(any(mark in cell for mark in ",;\t") for cell in texts)
                run_together = any(re.fullmatch(r"(?=.*\d)[-+.,;\d\seE]+", cell) for cell in texts)
                score += (1 - unsplit / len(cells)) / (4 if run_together else 1) / distance**0.5
        return score

    # Splitting at spaces splits at tabs too, so it would win on a title and then cut names in two.
    tabs = [line.strip().count("\t") for line in lines]
    return max("\t;," if 2 * np.count_nonzero(tabs) > len(tabs) else "\t;, ", key=fit)


def _worksheet(source: Source) -> pd.DataFrame:
    """Return the sheet that was asked for, or else the only one with a table."""
    parts = {}
    if source.format == "xlsx":
        archive = zipfile.ZipFile(io.BytesIO(source.data))
        parts = {name: archive.read(name) for name in archive.namelist() if name.startswith("xl/work")}
    for xml in parts.values():  # pandas fills the rectangle up to the farthest cell
        corners = re.findall(rb'<c r="([A-Z]+)([0-9]+)"[^>/]*>', xml)
        width = max((int(letters, 36) for letters in {letters for letters, _ in corners}), default=0)
        source.limit(width * int(corners[-1][1]) // 3 if corners else 0, MAX_CELLS, "cells")

    def read(name: str | None, rows: int | None = None, **engine: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):  # about styles, and other things that are no values
            keys = {"header": None, "dtype": object, "na_filter": False, "nrows": rows}
            return pd.read_excel(io.BytesIO(source.data), name, engine_kwargs=engine, **keys)

    quiet: dict[str, Any] = {} if parts else {"logfile": io.StringIO()}
    tops = read(None, 0 if source.entry else 50, **quiet)
    widths = {name: min(top.shape[1], 2) for name, top in tops.items()}
    tables = [name for name, width in widths.items() if width == max(1, *widths.values())]
    values = read(name := source.choose([*widths], tables, "sheet with a table"), **quiet).fillna("#N/A")
    if any(re.search(rb"</f>(?!<v>(?!0?<))", xml) for xml in parts.values()):
        # A program that writes formulas stores nothing for them, or else 0 and a request to calculate.
        written = read(name, data_only=False).fillna("#N/A")
        is_formula = written.map(lambda cell: str(cell).startswith("=")).to_numpy(bool)
        stored = set(values.reindex_like(written).fillna("").to_numpy()[is_formula])
        if stored <= ({"", 0} if b'fullCalcOnLoad="1"' in parts["xl/workbook.xml"] else {""}):
            return written
    # Only 15 digits are stored, which a longer id must show.
    return values.map(lambda cell: f"{cell:.14e}" if isinstance(cell, int) and cell >= 10**15 else str(cell))


def read_json(source: Source) -> Any:
    """Return the value in a JSON file, or the list of those on its lines, or None if it is not JSON."""
    if source.suffix != ".json" and not re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', source.text):
        return None
    source.limit(source.text.count(","), MAX_CELLS, "cells")
    try:
        return json.loads(source.text, parse_float=str)  # numbers keep their spelling
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise source.error(f"is not valid JSON ({error.msg})", error.lineno) from None
    return [json.loads(line, parse_float=str) for line in source.text.split("\n") if line.strip()]


def _json_rows(source: Source, data: Any) -> pd.DataFrame:
    if isinstance(data, dict) and {"columns", "data"} <= data.keys():  # pandas' "split"
        data = [data["columns"], *data["data"]]
    elif isinstance(data, dict) and len(data) == 1:  # a list under a name
        (data,) = data.values()
    parts = [*data.values()] if isinstance(data, dict) else data
    if not (isinstance(parts, list) and {*map(type, parts)} in ({list}, {dict})):
        raise source.error("is JSON, but not a list of records, of rows or of columns")
    width = max(map(len, parts)) if isinstance(parts[0], list) else len(set().union(*parts))
    source.limit(width * len(parts), MAX_CELLS, "cells")
    frame = pd.DataFrame(data, dtype=object)
    is_titled = isinstance(data, dict) or isinstance(parts[0], dict)
    return pd.DataFrame([frame.columns, *frame.to_numpy()], dtype=object) if is_titled else frame
