"""An association file: one row for each input-output pair."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stimtrain.files.cells import counted, listed, shown
from stimtrain.files.source import MAX_NEURONS, open_source
from stimtrain.files.table import Sheet

MAX_PAIRS = 1000

# Words that head a spreadsheet's bookkeeping, and only happen to start with "in" or "out".
_BOOKKEEPING = (
    r"ind(ex|ice|x|$)|info|includ|incubat|individual|initials|instance|interval|invalid|outlier|outcome"
)


@dataclass(frozen=True)
class Pairs:
    names: list[str]
    inputs: np.ndarray  # [pairs, input columns], from 0 to 1
    outputs: np.ndarray  # [pairs, output columns], 0 or 1


def read_pairs(path: str | Path, entry: str | None = None) -> Pairs:
    """Columns that start with `in` are inputs, those with `out` outputs; `name` is optional."""
    sheet = Sheet(source := open_source(path, entry))
    if not (header := sheet.header(lambda cells: _columns(cells, "in") and _columns(cells, "out"))):
        found = max(sheet.top[:10], key=lambda row: len(row.cells))
        expected = "a header with columns that start with 'in' and with 'out', such as name,in0,in1,out0"
        raise source.error(f"expected {expected}; found {listed(found.cells)}", found.line)
    table = sheet.table(header)
    source.limit(len(lines := table.frame.index), MAX_PAIRS, "pairs")
    source.limit(len(table.titles), MAX_NEURONS, "columns")
    inputs, outputs = _columns(table.titles, "in"), _columns(table.titles, "out")
    naming = [column for column, title in enumerate(table.titles) if title.casefold() in ("name", "names")]
    columns = [table.column(table.titles[column]) for column in inputs + outputs]  # which refuses twins
    values, is_input = table.numbers(columns) + 0.0, np.isin(columns, inputs)  # never -0.0
    for row, k in np.argwhere((values < 0) | (values > 1) | (~is_input & (values % 1 != 0))):
        rule = "an input, which runs from 0 to 1" if is_input[k] else "an output, which is 0 or 1"
        cause = f"column {table.name(columns[k])} holds {values[row, k]:g}, but its name makes it {rule}"
        raise source.error(cause, lines[row])
    names = [(naming and table.frame.at[line, naming[0]]) or f"pair {k}" for k, line in enumerate(lines, 1)]
    pairs = Pairs(names, values[:, is_input], values[:, ~is_input])
    _, first, which = np.unique(pairs.inputs, axis=0, return_index=True, return_inverse=True)
    for k in np.flatnonzero((pairs.outputs != pairs.outputs[first[which]]).any(axis=1)):
        other = f"{shown(names[first[which[k]]])} in row {lines[first[which[k]]]}"
        raise source.error(
            f"{shown(names[k])} has the same input as {other}, but a different output", lines[k]
        )
    used = [listed(table.titles[column] for column in own) for own in (inputs, outputs)]
    understood = f"{counted(len(names), 'pair')}; inputs from {used[0]}, outputs from {used[1]}"
    source.report(understood, table.ignored(columns + naming[:1]))
    return pairs


def _columns(titles: list[str], prefix: str) -> list[int]:
    """In the order of their numbers if they differ only by those (in0, in1...), else of the file."""
    found = {c: title.casefold() for c, title in enumerate(titles) if title.casefold().startswith(prefix)}
    found = {c: title for c, title in found.items() if not re.match(_BOOKKEEPING, title)} or found
    stems = {title.rstrip("0123456789") for title in found.values()}
    return sorted(found, key=lambda c: (len(found[c]), found[c])) if len(stems) == 1 else [*found]
