"""The labels of a connectome's cells, and choosing cells by name or label."""

import difflib
import logging
from fnmatch import fnmatchcase
from pathlib import Path

from stimtrain.errors import InputError
from stimtrain.files.cells import listed, shown, tidy
from stimtrain.files.source import open_source
from stimtrain.files.tables import read_table

log = logging.getLogger(__name__)


def read_labels(path: str | Path, names: list[str], ordered: bool) -> list[set[str]]:
    """Each cell's labels, from rows of a name and its labels or, if cells are `ordered`, one label a row."""
    table = read_table(open_source(path))
    index = {name.casefold(): k for k, name in enumerate(names)}
    wide = [row for row in table.rows if len(row.cells) > 1]
    if 2 * len(wide) > len(table.rows) > 1 or (wide and not ordered):
        known = {row.cells[0].casefold() for row in wide} & index.keys()
        if 2 * len(known) >= min(len(wide), len(names)):
            labels: list[set[str]] = [set() for _ in names]
            for row in wide:
                if (name := row.cells[0].casefold()) in index:
                    labels[index[name]].update(cell for cell in row.cells[1:] if cell)
            # The first row may be a header.
            if strangers := [row.cells[0] for row in wide[1:] if row.cells[0].casefold() not in index]:
                log.warning("%s: the wiring has no cell %s.", path, listed(strangers))
            return labels
    if not ordered:
        raise table.source.error("each row needs the name of a cell in the edge list, then its labels")
    column = [" ".join(row.cells).strip() for row in table.rows]
    if len(column) == 1:
        column = table.rows[0].cells
    # Rows above the labels pass for a title or header only if they are no label themselves.
    heading, column = column[: -len(names)], column[-len(names) :]
    if len(column) < len(names) or len(heading) > 4 or set(heading) & set(column):
        raise table.source.error(f"has {len(heading + column)} labels, but the wiring has {len(names)} cells")
    if heading:
        log.warning("%s: %s is taken for a heading, not a label.", path, listed(heading))
    return [{label} for label in column]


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
