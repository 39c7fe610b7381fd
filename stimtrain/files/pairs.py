"""An association file: one row for each input-output pair."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stimtrain.files.tables.cells import counted, is_text, listed, named_columns, number, shown
from stimtrain.files.tables.source import MAX_NEURONS, open_source
from stimtrain.files.tables.table import Row, Table, read_table

MAX_PAIRS = 1000

# Words that head a spreadsheet's bookkeeping, and only happen to start with "in" or "out".
_BOOKKEEPING = re.compile(
    r"ind(ex|ice|x|$)|info|includ|incubat|individual|initials|instance|institut|interval|invalid|outlier|outcome"
)


@dataclass(frozen=True)
class Pairs:
    names: list[str]
    inputs: np.ndarray  # [pairs, input columns], from 0 to 1
    outputs: np.ndarray  # [pairs, output columns], 0 or 1


def read_pairs(path: str | Path, entry: str | None = None) -> Pairs:
    """Columns that start with `in` are inputs, those with `out` outputs; `name` is optional."""
    table = read_table(open_source(path, entry))
    source, header = table.source, _header(table)
    body = [row for row in table.rows if row.line > header.line]
    if not body:
        raise source.error("no pairs follow this header", header.line)
    source.limit(len(body), MAX_PAIRS, "pairs")
    source.limit(len(header.cells), MAX_NEURONS, "columns")
    inputs, outputs = _columns(header, "in"), _columns(header, "out")
    titles = [cell.casefold() for cell in header.cells]
    naming = [column for column, title in enumerate(titles) if title in ("name", "names")]
    for column in inputs + outputs + naming:
        if titles.count(titles[column]) > 1:
            raise source.error(f"two columns are called {shown(header.cells[column])}", header.line)
    unused = sorted(set(range(len(titles))) - {*inputs, *outputs, *naming})
    ignored = named_columns(header.cells, [c for c in unused if any(row.at(c) for row in body)])

    names = [(naming and row.at(naming[0])) or f"pair {k}" for k, row in enumerate(body, 1)]
    if names[-1].casefold().rstrip("s:") == "total":
        amounts = np.array([[number(row.at(c)) or 0 for c in inputs + outputs] for row in body])
        if np.allclose(amounts[-1], amounts[:-1].sum(0)):
            raise source.error("this is a row of totals, not a pair; delete it", body[-1].line)
    values = np.array([_values(table, header, row, inputs, outputs) for row in body])
    pairs = Pairs(names, values[:, : len(inputs)], values[:, len(inputs) :])
    _refuse_contradiction(table, body, pairs)
    source.report(
        f"{counted(len(body), 'pair')}; inputs from {listed([header.cells[c] for c in inputs])}, "
        f"outputs from {listed([header.cells[c] for c in outputs])}",
        ignored,
    )
    return pairs


def _columns(header: Row, prefix: str) -> list[int]:
    """In the order of their numbers if they differ only by those (in0, in1...), else of the file."""
    columns = [c for c, cell in enumerate(header.cells) if cell.casefold().startswith(prefix)]
    columns = [c for c in columns if not _BOOKKEEPING.match(header.cells[c].casefold())] or columns
    parts = [re.fullmatch(r"(\D*)([0-9]{1,9})", header.cells[c].casefold()) for c in columns]
    numbered = [(part[1], int(part[2]), c) for part, c in zip(parts, columns, strict=True) if part]
    if len(numbered) == len(columns) and len({stem for stem, _, _ in numbered}) == 1:
        return [column for _, _, column in sorted(numbered)]
    return columns


def _header(table: Table) -> Row:
    """The last candidate above the numbers, since a title may speak of inputs and outputs too."""
    header = None
    for row in table.rows:
        if _columns(row, "in") and _columns(row, "out") and (not header or _is_words(row)):
            header = row
        elif header and any(number(row.at(column)) is not None for column in _columns(header, "in")):
            break
    if header is None:
        first = max(table.rows[:10], key=lambda row: len(row.cells))
        raise table.source.error(
            "expected a header with columns that start with 'in' and with 'out', such as "
            f"name,in0,in1,out0; found {listed(first.cells)}",
            first.line,
        )
    return header


def _is_words(row: Row) -> bool:
    return all(is_text(cell) for cell in row.cells if cell)


def _values(table: Table, header: Row, row: Row, inputs: list[int], outputs: list[int]) -> list[float]:
    table.refuse_overhang(row, header)
    values = []
    for position, column in enumerate(inputs + outputs):
        title, is_input = shown(header.cells[column]), position < len(inputs)
        value = table.number(row, column, title)
        if not (0 <= value <= 1 if is_input else value in (0, 1)):
            rule = "an input, which runs from 0 to 1" if is_input else "an output, which is 0 or 1"
            raise table.source.error(
                f"column {title} holds {value:g}, but its name makes it {rule}", row.line
            )
        values.append(value + 0.0)  # never -0.0
    return values


def _refuse_contradiction(table: Table, body: list[Row], pairs: Pairs) -> None:
    first_with: dict[bytes, int] = {}
    for k, pattern in enumerate(pairs.inputs):
        other = first_with.setdefault(pattern.tobytes(), k)
        if (pairs.outputs[k] != pairs.outputs[other]).any():
            raise table.source.error(
                f"{shown(pairs.names[k])} has the same input as {shown(pairs.names[other])} in row "
                f"{body[other].line}, but a different output",
                body[k].line,
            )
