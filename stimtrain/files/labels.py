"""The labels of a connectome's cells, and choosing cells by name or label."""

import difflib
import logging
from fnmatch import fnmatchcase
from pathlib import Path

from stimtrain.errors import InputError
from stimtrain.files.cells import listed, shown, tidy
from stimtrain.files.source import open_source
from stimtrain.files.tables import Table, read_table

log = logging.getLogger(__name__)


def read_labels(path: str | Path, names: list[str], ordered: bool) -> list[set[str]]:
    """Each cell's labels, from rows of a name and its labels or, if cells are `ordered`, one label a row."""
    table = read_table(open_source(path))
    labels = _by_name(table, names)
    if labels is None and not ordered:
        raise table.source.error("each row needs the name of a cell in the edge list, and its labels")
    return labels or _in_order(table, len(names))


def _by_name(table: Table, names: list[str]) -> list[set[str]] | None:
    """None unless some column holds mostly the cells' names."""
    index = {name.casefold(): k for k, name in enumerate(names)}
    rows = [row for row in table.rows if len(row.cells) > 1]
    if 2 * len(rows) <= len(table.rows) or len(rows[0].cells) == len(names) > 2 > len(rows):
        return None
    known = [len({row.at(c).casefold() for row in rows} & index.keys()) for c in range(len(rows[-1].cells))]
    if 2 * max(known) < min(len(rows), len(names)):
        return None
    key = known.index(max(known))
    labels: list[set[str]] = [set() for _ in names]
    for row in rows:
        if (name := row.at(key).casefold()) in index:
            labels[index[name]].update(cell for c, cell in enumerate(row.cells) if cell and c != key)
        elif name == str(len(names)) and names[0] == "0":
            raise table.source.error(f"there is no cell {name}: cells without names count from 0", row.line)
    # The first row may be a header.
    if strangers := [row.at(key) for row in rows[1:] if row.at(key).casefold() not in index]:
        log.warning("%s: the wiring has no cell %s.", table.source.path, listed(strangers))
    return labels


def _in_order(table: Table, n_cells: int) -> list[set[str]]:
    if len(table.rows) == 1:
        rows = [[cell] for cell in table.rows[0].cells]
    else:
        rows = [[" ".join(row.cells)] if table.split_at_spaces else row.cells for row in table.rows]
    heading, body = rows[:-n_cells], rows[-n_cells:]
    # Rows above the labels pass for a title or header only if they are no label themselves.
    if len(body) < n_cells or len(heading) > 4 or any(row in body for row in heading):
        raise table.source.error(f"has {len(rows)} labels, but the wiring has {n_cells} cells")
    if heading:
        titles = listed([" ".join(row) for row in heading])
        log.warning("%s: %s is taken for a heading, not a label.", table.source.path, titles)
    return [set(row) - {""} for row in body]


def select(terms: list[str], names: list[str], labels: list[set[str]], option: str) -> list[int]:
    """The cells that `terms` mean, in that order. A term is a name, a label, or a pattern with * and ?."""
    chosen: dict[int, None] = {}
    folded_names = [name.casefold() for name in names]
    folded_labels = [{label.casefold() for label in own} for own in labels]
    for term in terms:
        key = tidy(term).casefold()
        named = [k for k, name in enumerate(folded_names) if name == key]
        labelled = [k for k, own in enumerate(folded_labels) if key in own]
        if named and labelled and named != labelled:
            raise InputError(f"{option}: {shown(term)} is both a cell's name and a label; rename the label")
        cells = named or labelled
        cells = cells or [
            k
            for k, name in enumerate(folded_names)
            if any(fnmatchcase(word, key) for word in (name, *folded_labels[k]))
        ]
        if not cells:
            raise InputError(
                f"{option}: no cell has the name or label {shown(term)}{_hint(key, names, labels)}"
            )
        chosen.update(dict.fromkeys(cells))
    return list(chosen)


def _hint(key: str, names: list[str], labels: list[set[str]]) -> str:
    all_labels = sorted(set().union(*labels))
    words = {word.casefold(): word for word in names + all_labels}
    if close := difflib.get_close_matches(key, words):
        return f"; did you mean {listed([words[word] for word in close])}?"
    known = f"the labels are {listed(all_labels)}" if all_labels else "connectome.labels is not set"
    return f"; the names are {listed(names, 4)}, and {known}"
