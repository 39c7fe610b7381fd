"""A table with a row for each trial, and a column for each electrode, each channel, or both."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from stimtrain.files.tables.cells import is_text, listed, named_columns, number, numbers, shown, squashed
from stimtrain.files.tables.layout import is_total
from stimtrain.files.tables.source import Source
from stimtrain.files.tables.table import MOST_TITLE_ROWS, Row, Table, read_table

ROLES = ("stimulation", "counts")

_STARTS = {
    "stimulation": re.compile(r"stim|electrode|input|in[\W_]*\d"),
    "counts": re.compile(r"count|spike|response|channel|output|(ch|out)[\W_]*\d"),
}
# Columns such as "trial", "stimulus_id" and "Spike total" describe a trial, and are no electrode or channel.
_BOOKKEEPING = re.compile(
    r"(.*[\W_])?(trials?|block|repeat|index|id|no|number|time(stamp)?|onset|duration|seconds|date|type|name"
    r"|label|condition|notes?|comments?|total|sum|mean|average)([\W_]+(m?s|sec|min))?\W*|unnamed: 0|#|"
)


class Columns(NamedTuple):
    values: np.ndarray  # [trials, columns]
    names: list[str] | None = None


def read_columns(source: Source, roles: tuple[str, ...], starts: dict[str, str]) -> list[Columns]:
    """Return the columns of each role, known by how their titles start. A lone role needs no titles."""
    table = read_table(source)
    header, body = _header_and_body(table)
    width = max(len(row.cells) for row in body)
    titles = header.cells if header else [""] * width
    if {"cycle", "format_version"} <= set(titles):
        raise source.error("is an exported protocol, which holds rates and no probes; fit the run's folder")
    columns = [_columns(titles, role, starts.get(role)) for role in roles]
    if len(roles) == 1 and roles[0] not in starts and not columns[0]:
        columns = [[c for c, title in enumerate(titles) if not (header and _is_bookkeeping(title))]]
    for role, own in zip(roles, columns, strict=True):
        if not own:
            found = f"its header has {listed(titles)}" if header else "it has no header"
            raise source.error(
                f"has no columns of {role}: {found}. Title them stim_... and count_..., say how their titles "
                f"start with --{role} START, or give a file of each",
                (header or body[0]).line,
            )
    used = [column for own in columns for column in own]
    if header:
        for title, times in Counter(titles[column] for column in used).items():
            if times > 1:
                raise source.error(f"{shown(title)} is the title of two electrodes or channels", header.line)
        for row in body:
            table.refuse_overhang(row, header)
    unused = sorted(set(range(width)) - set(used))
    ignored = named_columns(titles, [c for c in unused if any(row.at(c) for row in body)])
    while len(body) > 1 and _is_footer(body[-1], used):
        ignored.append(f"row {body.pop().line}")
    values = np.array([_values(table, row, used, titles) for row in body])
    understood = [
        f"{role} from {listed([titles[c] for c in own], 3) if header else f'all {width} columns'}"
        for role, own in zip(roles, columns, strict=True)
    ]
    source.report("; ".join(understood), ignored)
    blocks = np.split(values, np.cumsum([len(own) for own in columns[:-1]], dtype=int), axis=1)
    return [
        Columns(block, [titles[c] for c in own] if header else None)
        for block, own in zip(blocks, columns, strict=True)
    ]


def _header_and_body(table: Table) -> tuple[Row | None, list[Row]]:
    """The header is the fullest row above the numbers, which leaves out titles and a row of units."""
    top = table.rows[:MOST_TITLE_ROWS]
    widths = [sum(number(cell) is not None for cell in row.cells) for row in top]
    if not max(widths):
        raise table.source.error("has no rows of numbers; expected a row for each trial")
    start = next(k for k, width in enumerate(widths) if 2 * width > max(widths))
    if not start and len(top) > 2 and _numbers_its_columns(*top):
        return top[0], table.rows[1:]
    above = [row for row in top[:start] if 2 * len(row.cells) > len(top[start].cells)]
    header = max(reversed(above), key=lambda row: len(set(row.cells) - {""}), default=None)
    # A damaged first trial must be refused like any other, and not pass for a title.
    while (
        start and top[start - 1] is not header and widths[start - 1] and (header or top[start - 1] in above)
    ):
        start -= 1
    return header, table.rows[start:]


def _numbers_its_columns(first: Row, *below: Row) -> bool:
    """Whether a row of numbers is a header: 0, 1, 2, 3... as pandas writes, or any after a corner cell."""
    if not first.cells[0]:  # a missing value, unless the trials are numbered beneath it
        return bool((np.diff(numbers([row.cells[0] for row in below])) == 1).all())
    if is_text(first.cells[0]):
        return _is_bookkeeping(first.cells[0])
    size = len(first.cells)
    return size > 3 and any(first.cells == [str(k + origin) for k in range(size)] for origin in (0, 1))


def _columns(titles: list[str], role: str, start: str | None) -> list[int]:
    pattern = _STARTS[role] if start is None else re.compile(re.escape(start.casefold()))
    return [
        c for c, title in enumerate(titles) if pattern.match(title.casefold()) and not _is_bookkeeping(title)
    ]


def _is_bookkeeping(title: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold()
    return bool(_BOOKKEEPING.fullmatch(words))


def _is_footer(row: Row, used: list[int]) -> bool:
    """Whether a last row is one of totals or a note, and no trial."""
    first = next(cell for cell in row.cells if cell)
    is_note = not any(number(row.at(column)) is not None for column in used) and len(row.cells) <= 2
    return is_text(first) and bool(squashed(first)) and (is_note or is_total(first, adds_up=True))


def _values(table: Table, row: Row, used: list[int], titles: list[str]) -> np.ndarray:
    values = np.full(len(titles), np.nan)
    values[: len(row.cells)] = table.numbers(row)
    for column in np.compress(np.isnan(values[used]), used):
        table.number(row, column, shown(titles[column]) if titles[column] else str(column + 1))  # raises
    return values[used]
