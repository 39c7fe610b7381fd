"""The labels of a connectome's cells, and choosing cells by name or label."""

import difflib
import logging
from fnmatch import fnmatchcase
from pathlib import Path

from stimtrain.errors import InputError
from stimtrain.files.tables.cells import counted, listed, shown, tidy
from stimtrain.files.tables.names import check_names, name_key
from stimtrain.files.tables.source import open_source
from stimtrain.files.tables.table import Table, read_table

log = logging.getLogger(__name__)


def read_labels(path: str | Path, names: list[str], ordered: bool) -> list[set[str]]:
    """Each cell's labels, from rows of a name and its labels or, if cells are `ordered`, one label a row."""
    table = read_table(open_source(path))
    keys = _name_columns(table, names)
    if not keys and not ordered:
        raise table.source.error("each row needs the name of a cell in the edge list, and its labels")
    labels = _by_name(table, names, keys) if keys else _in_order(table, len(names))
    how = (
        f"by the names in column {' and '.join(str(key + 1) for key in sorted(keys))}" if keys else "in order"
    )
    table.source.report(f"labels for {sum(map(bool, labels)):,} of {counted(len(names), 'cell')}, {how}")
    return labels


def _name_columns(table: Table, names: list[str]) -> list[int]:
    """Return the columns that hold the cells' names: one, or more if a row lists a left and a right cell."""
    rows = [row for row in table.rows if len(row.cells) > 1]
    if 2 * len(rows) <= len(table.rows) or len(rows[0].cells) == len(names) > 2 > len(rows):
        return []
    cells = set(map(name_key, names))
    found: dict[int, list[str]] = {c: [] for c in range(max(len(row.cells) for row in rows))}
    for row in rows:
        for column, key in enumerate(map(name_key, row.cells)):
            if key in cells:
                found[column].append(key)
    first, *others = sorted(found, key=lambda column: -len(set(found[column])))
    keys, named = [first], set(found[first])
    for column in others[:-1]:  # some column must be left for the labels
        # A column of classes repeats its values, and one of partners names cells that have their own rows.
        new = set(found[column]) - named
        if len(new) >= 0.9 * len(found[column]) and 4 * len(new) > len(found[first]):
            keys.append(column)
            named |= new
    if 2 * len(named) < min(len(rows), len(names)):
        check_names(table.source, [cell for row in rows for cell in row.cells[:2]])  # a likely cause
        return []
    return keys


def _by_name(table: Table, names: list[str], keys: list[int]) -> list[set[str]]:
    index = {name_key(name): k for k, name in enumerate(names)}
    labels: list[set[str]] = [set() for _ in names]
    strangers = []
    for position, row in enumerate(row for row in table.rows if len(row.cells) > 1):
        own = {cell for c, cell in enumerate(row.cells) if cell and c not in keys}
        for name in filter(None, map(row.at, keys)):
            if name_key(name) in index:
                labels[index[name_key(name)]] |= own
            elif name == str(len(names)) and names[0] == "0":
                raise table.source.error(
                    f"there is no cell {name}: cells without names count from 0", row.line
                )
            elif position:  # the first row may be a header
                strangers.append(name)
    if strangers:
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


def select(
    terms: list[str], names: list[str], labels: list[set[str]], attributes: list[set[str]], option: str
) -> list[int]:
    """The cells that `terms` mean, in that order. A term is a name, a label, or a pattern with * and ?.

    `attributes` are labels from the wiring file itself. They count only if nothing else matches.
    """
    chosen: dict[int, None] = {}
    folded_names = [name.casefold() for name in names]
    folded_labels = [{label.casefold().rstrip(".") for label in own} for own in labels]
    for term in terms:
        key = tidy(term).casefold()
        named = [k for k, name in enumerate(folded_names) if name == key]
        named = named or [k for k, name in enumerate(names) if name_key(name) == name_key(key)]
        labelled = [k for k, own in enumerate(folded_labels) if key.rstrip(".") in own]
        if named and labelled and named != labelled:
            raise InputError(f"{option}: {shown(term)} is both a cell's name and a label; rename the label")
        cells = named or labelled
        cells = cells or [
            k
            for k, name in enumerate(folded_names)
            if any(fnmatchcase(word, key) for word in (name, *folded_labels[k]))
        ]
        cells = cells or [k for k, own in enumerate(attributes) if key in map(str.casefold, own)]
        if not cells:
            hint = _hint(key, names, labels + attributes)
            raise InputError(f"{option}: no cell has the name or label {shown(term)}{hint}")
        chosen.update(dict.fromkeys(cells))
    return list(chosen)


def _hint(key: str, names: list[str], labels: list[set[str]]) -> str:
    all_labels = sorted(set().union(*labels))
    words = {word.casefold(): word for word in names + all_labels}
    if close := difflib.get_close_matches(key, words):
        return f"; did you mean {listed([words[word] for word in close])}?"
    known = f"the labels are {listed(all_labels)}" if all_labels else "connectome.labels is not set"
    return f"; the names are {listed(names, 4)}, and {known}"
