"""A table's header and its rows, told apart from the titles, notes and totals around them."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from stimtrain.errors import InputError
from stimtrain.files.cells import is_text, listed, number, numbers, shown, squashed, tidy
from stimtrain.files.grids import read_grid
from stimtrain.files.source import MAX_CELLS, Source

TOP_ROWS = 50  # among which the header is sought
TOTAL = re.compile(r"(grand|row|col|column|sub)?(totals?|sums?|mean|average)|all|summe|gesamt|somme")

_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class Row(NamedTuple):
    line: int  # as a spreadsheet numbers it
    cells: list[str]  # the last is never empty


@dataclass(frozen=True)
class Table:
    """Cells as tidy text. `frame` is indexed by the rows' numbers in the file, and by columns from 0."""

    source: Source
    frame: pd.DataFrame
    titles: list[str]  # of every column in the file, and "" where there is none
    header_line: int = 0  # 0 if there is no header
    skipped: list[int] = field(default_factory=list)  # the rows of notes and totals

    def error(self, cause: str) -> InputError:
        return self.source.error(cause, self.header_line)

    def name(self, column: int) -> str:
        return shown(self.titles[column]) if self.titles[column] else str(column + 1)

    def column(self, title: str) -> int:
        """Return the one column with this title. Case matters only if it tells two columns apart."""
        similar = [c for c, own in enumerate(self.titles) if own.casefold() == tidy(title).casefold()]
        found = [c for c in similar if self.titles[c] == tidy(title)] or similar
        if len(found) > 1:
            raise self.error(f"two columns are called {shown(title)}; rename one")
        if not found:
            raise self.error(f"has no column {shown(title)}, only {listed(self.titles, 20)}")
        return found[0]

    def texts(self, column: int, missing: Collection[str] = ("",)) -> np.ndarray:
        """Return a column's cells, none of which may be among those that mean `missing`, in lower case."""
        cells = self.frame[column]
        for cell in (cell for cell in cells.unique() if cell.casefold() in missing):
            raise self.source.error(f"column {self.name(column)} has no value", (cells == cell).idxmax())
        return cells.to_numpy()

    def numbers(self, columns: Sequence[int], gaps: Collection[str] = (), advice: str = "") -> np.ndarray:
        """Return [rows, columns]. Cells among `gaps`, in lower case, are NaN; other text is refused."""
        cells = self.frame[list(columns)].to_numpy()
        values = numbers(cells)
        causes = {}
        for cell in pd.unique(cells[np.isnan(values)]):
            if cell.casefold() not in gaps:
                what = "a formula with no stored value" if cell.startswith("=") else "not a finite number"
                causes[cell] = f"holds {shown(cell)}, which is {what}" if cell else "has no value"
        if (mark := self._thousands_mark) in "".join(cells.ravel("K")):
            for cell in filter(_DECIMAL_OR_THOUSANDS.fullmatch, pd.unique(cells.ravel())):
                if mark in cell:
                    causes[cell] = (
                        f"holds {shown(cell)}, which could be {number(cell)} or {cell.replace(mark, '')}"
                    )
        if causes:
            row, k = divmod(int(pd.Series(cells.ravel()).isin(causes).argmax()), len(columns))
            cause = f"column {self.name(columns[k])} {causes[cells[row, k]]}{advice}"
            raise self.source.error(cause, self.frame.index[row])
        return values

    def ignored(self, used: Collection[int]) -> list[str]:
        """Return phrases for `Source.report` on the skipped rows, and on filled columns not `used`."""
        unused = [self.name(column) for column in _filled(self.frame).difference(list(used))]
        parts: dict[str, Sequence[object]] = {"column": unused, "row": self.skipped}
        return [
            f"{noun}{'s' * (len(own) > 1)} {', '.join(map(str, own[:20]))}{' and more' * (len(own) > 20)}"
            for noun, own in parts.items()
            if own
        ]

    @cached_property
    def _thousands_mark(self) -> str:
        """The comma, or the point in a table that has decimal commas."""
        cells = (cell for cell in self.frame.to_numpy().ravel("K") if "," in cell)
        return "." if any(not (is_text(c) or _DECIMAL_OR_THOUSANDS.fullmatch(c)) for c in cells) else ","


class Sheet:
    """A file that is read in two steps: its `top`, to choose the header, and then once as a `table`."""

    def __init__(self, source: Source) -> None:
        self.source, chunks = source, (chunk for chunk in read_grid(source) if len(chunk))
        if (first := next(chunks, None)) is None:
            raise source.error("is empty")
        self._chunks, top = chain([first], chunks), first[:TOP_ROWS]
        rows = zip(top.index, top.to_numpy(), strict=True)
        self.top = [Row(line, [*cells[: np.flatnonzero(cells != "")[-1] + 1]]) for line, cells in rows]

    def header(self, fits: Callable[[list[str]], object]) -> Row | None:
        """Return the fullest of the top rows whose cells fit, since a title may use the same words."""
        found = [row for row in self.top if fits(row.cells)]
        best = max(reversed(found), key=lambda row: len(set(row.cells) - {""}), default=None)
        if best and (first := next(row for row in found if row.cells == best.cells)) is not best:
            raise self.source.error(f"the header of row {first.line} is repeated", best.line)
        return best

    def table(self, header: Row | None) -> Table:
        """Return the rows beneath `header` without notes and totals, or all rows if there is none."""
        parts, size = [], 0
        for chunk in self._chunks:
            parts.append(chunk[chunk.index > header.line] if header else chunk)
            self.source.limit(size := size + chunk.size - len(chunk), MAX_CELLS, "cells")
        if header and not any(map(len, parts)):
            raise self.source.error("no rows follow this header", header.line)
        return self._table(pd.concat(parts), header)

    def chunks(self, header: Row, keep: Callable[[pd.DataFrame], pd.Series] | None = None) -> Iterator[Table]:
        """Yield the rows that `keep` chooses beneath `header` in parts, for a file too long to hold."""
        for chunk in self._chunks:
            body = chunk[chunk.index > header.line]
            if len(body := body[keep(body)] if keep else body):
                yield self._table(body, header)

    def _table(self, frame: pd.DataFrame, header: Row | None) -> Table:
        line, titles = header or (0, [])
        width = max([len(titles), *(_filled(frame) + 1)])
        frame, end = frame.iloc[:, :width], len(frame)
        while header and end > max(1, len(frame) - TOP_ROWS) and _is_footer(frame.to_numpy()[:end]):
            end -= 1
        if header and (overhangs := (frame.iloc[:end, len(titles) :] != "").any(axis=1)).any():
            cause = f"has more cells than the header in row {line}; is a separator not in quotes?"
            raise self.source.error(cause, overhangs.idxmax())
        titles = titles + [""] * (width - len(titles))
        return Table(self.source, frame.iloc[:end], titles, line, [*frame.index[end:]])


def _filled(frame: pd.DataFrame) -> pd.Index:
    return frame.columns[(frame.to_numpy() != "").any(axis=0)]


def _is_footer(rows: np.ndarray) -> bool:
    """Whether the last of `rows` is a note, or holds the totals of the others."""
    column, *others = np.flatnonzero(rows[-1] != "")
    word = rows[-1, column]
    if not is_text(word) or word in rows[:-1, column]:
        return False
    if not others and rows.shape[1] > 1 and (" " in word or word.startswith(("#", "```"))):
        return True
    has_gaps = ((rows[-1] == "") & (rows[-2] != "")).any()
    return bool(TOTAL.fullmatch(squashed(word))) and (has_gaps or is_total(word, numbers(rows[:, others])))


def is_total(label: str, values: np.ndarray) -> bool:
    """Whether the last row of `values` holds totals. SuM is a nucleus too, so most labels need proof."""
    if len(values) < 3 or (label and not TOTAL.fullmatch(squashed(label))):
        return False
    given = ~np.isnan(values[-1])
    sums = np.nansum(values[:-1], axis=0)[given]
    adds_up = any(np.allclose(values[-1, given], sums / count, rtol=0.01) for count in (1, len(values) - 1))
    return "total" in label.casefold() or bool(adds_up and sums.any())
