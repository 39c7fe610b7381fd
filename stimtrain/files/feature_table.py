"""A table of features with a column of labels."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stimtrain.files.tables.cells import counted, is_text, listed, named_columns, shown, squashed, tidy
from stimtrain.files.tables.source import MAX_NEURONS, open_source
from stimtrain.files.tables.table import MOST_TITLE_ROWS, Row, Table, read_table

log = logging.getLogger(__name__)

FEWEST_COUNTED = 10  # rows; in fewer, a feature may rise in steps of one by chance

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "?"}
_ROW_NAMES = re.compile(r"|id|index|unnamed0|rowid|rownames?|sampleid")  # as pandas, R and databases add


@dataclass(frozen=True)
class FeatureTable:
    titles: list[str]
    features: np.ndarray  # [rows, titles]
    labels: list[str]


def read_features(
    path: str | Path,
    label: str | None,
    entry: str | None = None,
    ignore: Sequence[str] = (),
    titles: Sequence[str] | None = None,
) -> FeatureTable:
    """Read the column called `label`, and as features all others but those to `ignore` and the rows' names.

    Args:
        titles: read just these features, in this order, as those of another table.
    """
    table = read_table(open_source(path, entry))
    source, header = table.source, _header(table, label)
    body = [row for row in table.rows if row.line > header.line]
    if not body:
        raise source.error("no rows follow this header", header.line)
    if all(len(row.cells) == len(header.cells) + 1 for row in body) and _name_rows(body):
        header = Row(header.line, ["", *header.cells])  # R gives the rows' names no title
    source.limit(len(header.cells), MAX_NEURONS, "columns")
    labelling = _column(table, header, str(label))
    others = [column for column in range(len(header.cells)) if column != labelling]
    if titles is None:
        unwanted = {_column(table, header, title) for title in ignore}
        columns = [c for c in others if c not in unwanted and not _is_row_name(header.cells[c])]
        titles = [header.cells[column] for column in columns]
    columns = [_column(table, header, title) for title in titles]
    if not columns:
        raise source.error(f"has no column of features beside {shown(header.cells[labelling])}", header.line)
    features = np.array([_features(table, header, row, columns) for row in body])
    for row in (row for row in body if row.at(labelling).casefold() in _MISSING):
        raise source.error(_missing(header, row, labelling), row.line)
    if len(body) >= FEWEST_COUNTED:
        for column in np.flatnonzero((np.diff(features, axis=0) == 1).all(0)):
            log.warning(
                "Column %s counts the rows, and gives the labels away if they are sorted. If it is no "
                "feature, leave it out with task.ignore.",
                shown(titles[column]),
            )
    unused = [c for c in sorted(set(others) - set(columns)) if any(row.at(c) for row in body)]
    source.report(
        f"{counted(len(body), 'row')}; labels from {shown(header.cells[labelling])}, "
        f"features from {listed(list(titles))}",
        named_columns(header.cells, unused),
    )
    return FeatureTable(list(titles), features, [row.at(labelling) for row in body])


def _matching(row: Row, title: str) -> list[int]:
    """Case matters only if it tells two columns apart."""
    similar = [c for c, cell in enumerate(row.cells) if cell.casefold() == tidy(title).casefold()]
    return [c for c in similar if row.cells[c] == tidy(title)] or similar


def _header(table: Table, label: str | None) -> Row:
    top = table.rows[:MOST_TITLE_ROWS]
    widest = max(top, key=lambda row: len(row.cells))
    full = [row for row in top if 2 * len(row.cells) > len(widest.cells)]
    # A label in the body is no title: the rows above it would be lost.
    full = full[: next((k + 1 for k, row in enumerate(full) if _is_data(row)), None)]
    for row in full if label is not None else ():
        if _matching(row, str(label)) and not (_is_data(row) and _looks_alike(row, table)):
            return row
    wanted = "needs task.label=TITLE" if label is None else f"has no column {shown(label)}"
    advice = "; add a row of titles if there is none" if _is_data(full[0]) else ""
    found = next((row for row in reversed(full) if not _is_data(row)), full[0])
    raise table.source.error(f"{wanted} for the labels; found {listed(found.cells)}{advice}", found.line)


def _is_data(row: Row) -> bool:
    return 2 * sum(map(is_text, row.cells)) <= sum(map(bool, row.cells))


def _looks_alike(row: Row, table: Table) -> bool:
    """Whether a row is one of the body's, and not a header whose titles are numbers, such as wavelengths."""
    texts = [c for c, cell in enumerate(row.cells) if is_text(cell)]
    return bool(texts) and all(sum(other.at(c) == row.at(c) for other in table.rows) > 1 for c in texts)


def _column(table: Table, header: Row, title: str) -> int:
    found = _matching(header, title)
    if len(found) > 1:
        raise table.source.error(f"two columns are called {shown(title)}; rename one", header.line)
    if not found:
        raise table.source.error(f"has no column {shown(title)}, only {listed(header.cells)}", header.line)
    return found[0]


def _is_row_name(title: str) -> bool:
    return bool(_ROW_NAMES.fullmatch(squashed(title))) and (title in ("", "#") or squashed(title) != "")


def _name_rows(body: list[Row]) -> bool:
    first = [row.cells[0] for row in body]
    return len(set(first)) == len(first) and all(cell.isdigit() or is_text(cell) for cell in first)


def _features(table: Table, header: Row, row: Row, columns: list[int]) -> np.ndarray:
    table.refuse_overhang(row, header)
    values = np.pad(table.numbers(row), (0, len(header.cells) - len(row.cells)), constant_values=np.nan)
    for column in np.array(columns)[np.isnan(values[columns])].tolist():
        cell, title = row.at(column), shown(header.cells[column])
        if cell.casefold() in _MISSING:
            cause = _missing(header, row, column)
            raise table.source.error(f"{cause}, or leave the column out with task.ignore", row.line)
        if is_text(cell):
            raise table.source.error(
                f"column {title} holds the text {shown(cell)}, but a feature must be a number: correct it, "
                "give each of its values a column of 0 and 1, or leave the column out with task.ignore",
                row.line,
            )
        table.number(row, column, title)  # says what else is wrong
    return values[columns]


def _missing(header: Row, row: Row, column: int) -> str:
    mark = f" ({shown(row.at(column))})" if row.at(column) else ""
    return f"column {shown(header.cells[column])} has a missing value{mark}: fill it in, or delete the row"
