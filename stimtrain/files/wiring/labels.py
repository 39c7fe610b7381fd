"""The labels of a connectome's cells, and choosing cells by name or label."""

import difflib
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.cells import counted, listed, name_key, shown, tidy
from stimtrain.files.source import Source, open_source
from stimtrain.files.table import Sheet


def read_labels(path: str | Path, names: list[str], ordered: bool) -> list[set[str]]:
    """Return each cell's labels, from rows of a name and its labels or, if `ordered`, from one row a cell."""
    source = open_source(path)
    cells = Sheet(source).table(None).frame.to_numpy()
    index, labels = {name_key(name): k for k, name in enumerate(names)}, [set[str]() for _ in names]
    named = [set(map(name_key, column)) & index.keys() for column in cells.T]
    first = max(range(len(named)), key=lambda column: len(named[column]))
    if (
        cells.shape[1] < 2
        or len(cells) < 2 < len(names) == cells.size
        or 2 * len(named[first]) < min(len(cells), len(names))
    ):
        if not ordered:
            raise source.error("each row needs the name of a cell in the edge list, and its labels")
        return _in_order(source, cells, len(names))
    # A row may list a left and a right cell. A column of partners names cells that have their own rows.
    keys = [first, *(c for c, own in enumerate(named) if 2 * len(own - named[first]) > len(named[first]))]
    keys = keys if len(keys) < len(named) else [first]
    for row in cells:
        for key in set(map(name_key, row[keys])) & index.keys():
            labels[index[key]] |= set(np.delete(row, keys)) - {""}
    strangers = [name for name in cells[1:, keys].ravel() if name and name_key(name) not in index]
    if names[0] == "0" and str(len(names)) in strangers:
        raise source.error(f"there is no cell {len(names)}: cells without names count from 0")
    found = f"labels for {sum(map(bool, labels)):,} of {counted(len(names), 'cell')}, by their names"
    source.report(found, [f"{listed(strangers)}, which the wiring lacks"] if strangers else [])
    return labels


def _in_order(source: Source, cells: np.ndarray, n_cells: int) -> list[set[str]]:
    # A label of several words may have been cut apart at its spaces.
    rows = [{*row, tidy(" ".join(row))} - {""} for row in (cells.T if len(cells) == 1 else cells)]
    heading, body = rows[:-n_cells], rows[-n_cells:]
    # Rows above the labels pass for a title or header only if they are no label themselves.
    if len(body) < n_cells or len(heading) > 4 or any(row in body for row in heading):
        raise source.error(f"has {len(rows)} labels, but the wiring has {n_cells} cells")
    ignored = [f"the heading {shown(max(row, key=len))}" for row in heading if row]
    source.report(f"labels for {counted(n_cells, 'cell')}, in order", ignored)
    return body


def select(
    terms: list[str], names: list[str], labels: list[set[str]], attributes: list[set[str]], option: str
) -> list[int]:
    """Return the cells that `terms` mean, in that order. A term is a name, a label or a glob pattern.

    `attributes` are labels from the wiring file itself. They count only if nothing else matches.
    """

    def matching(words: list[set[str]], term: str, is_pattern: bool = False) -> list[int]:
        key, fits = name_key(tidy(term)), fnmatchcase if is_pattern else str.__eq__
        return [k for k, own in enumerate(words) if any(fits(name_key(w), key) for w in own)]

    chosen: dict[int, None] = {}
    for term in terms:
        named, labelled = matching([{name} for name in names], term), matching(labels, term)
        if named and labelled and named != labelled:
            raise InputError(f"{option}: {shown(term)} is both a cell's name and a label; rename the label")
        both = [{name, *own} for name, own in zip(names, labels, strict=True)]
        if not (cells := named or labelled or matching(both, term, True) or matching(attributes, term)):
            known = sorted(set().union(*labels, *attributes))
            words = {word.casefold(): word for word in names + known}
            hint = f"the names are {listed(names, 4)}, and "
            hint += f"the labels {listed(known)}" if known else "labels need connectome.labels"
            if close := difflib.get_close_matches(term.casefold(), words):
                hint = f"did you mean {listed(words[word] for word in close)}?"
            raise InputError(f"{option}: no cell has the name or label {shown(term)}; {hint}")
        chosen.update(dict.fromkeys(cells))
    return list(chosen)
