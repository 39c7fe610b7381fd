"""The classification or regression that a user's table, or one of scikit-learn's data sets, describes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.cells import MISSING, counted, is_text, listed, name_key, number, shown, tidy
from stimtrain.files.source import MAX_NEURONS, open_source
from stimtrain.files.table import Row, Sheet
from stimtrain.tasks.classification import Classification
from stimtrain.tasks.examples import ROW_NAMES, Columns, column_titles, is_kept
from stimtrain.tasks.regression import Regression
from stimtrain.tasks.rows import Rows

DATASETS = {"classification": ("iris", "wine", "breast_cancer", "digits"), "regression": ("diabetes",)}

_NUMERIC_LABEL = re.compile(r"[+-]?(0|[1-9][0-9]{0,14})([.,][0-9]+)?(e[+-]?[0-9]{1,2})?", re.IGNORECASE)


def classification_from_file(
    file: str | Path | None = None,
    label: str | None = None,
    *,
    dataset: str | None = None,
    entry: str | None = None,
    ignore: Columns = None,
    keep: Columns = None,
    classes: Sequence[Any] | None = None,
    test_file: str | Path | None = None,
    n_neurons: int | None = None,
    n_electrodes: int | None = None,
    **options: Any,
) -> Classification:
    """The rows of a table or of a `dataset`. See `Classification` for the arguments that are not below.

    Args:
        label: the title of the column of labels.
        entry: the sheet of `file`.
        ignore: the titles of columns that are no features.
        classes: the labels whose rows are kept; by default all.
        test_file: a table of held-out rows, with the same titles in any order.
    """
    titles, parts, names = _read("classification", file, label, dataset, entry, ignore, keep, test_file)
    if file is not None:
        typed = _typed({cell for _, cells in parts for cell in cells})
        parts = [(features, [typed[cell] for cell in cells]) for features, cells in parts]
    if classes is not None:
        wanted = _chosen_labels(column_titles(classes), parts[0][1], names)
        parts = [
            (x[[label in wanted for label in y]], [label for label in y if label in wanted]) for x, y in parts
        ]
    test_features, test_labels = parts[1] if test_file is not None else (None, None)
    task = Classification(
        *parts[0],
        test_features=test_features,
        test_labels=test_labels,
        names=names,
        titles=titles,
        keep=keep,
        n_neurons=n_neurons,
        n_electrodes=n_electrodes,
        **options,
    )
    return _within_limit(task, n_neurons)


def regression_from_file(
    file: str | Path | None = None,
    label: str | None = None,
    *,
    dataset: str | None = None,
    entry: str | None = None,
    ignore: Columns = None,
    keep: Columns = None,
    test_file: str | Path | None = None,
    n_neurons: int | None = None,
    n_electrodes: int | None = None,
    **options: Any,
) -> Regression:
    """The rows of a table or of a `dataset`; see `classification_from_file` and `Regression`."""
    titles, parts, _ = _read("regression", file, label, dataset, entry, ignore, keep, test_file)
    if test_file is not None:
        options["test_features"], options["test_labels"] = parts[1]
    task = Regression(*parts[0], titles=titles, n_neurons=n_neurons, n_electrodes=n_electrodes, **options)
    return _within_limit(task, n_neurons)


def _read(
    kind: str, file: Any, label: Any, dataset: Any, entry: Any, ignore: Columns, keep: Columns, test_file: Any
) -> tuple[list[str] | None, list[tuple[np.ndarray, Any]], dict[Any, str]]:
    """Return the features' titles, each table's features and labels, and a data set's names for labels."""
    if (file is None) == (dataset is None):
        raise InputError(
            f"task={kind} needs either task.dataset, one of {', '.join(DATASETS[kind])}, "
            "or task.file=FILE with task.label=TITLE"
        )
    if file is None:
        table_keys = {"label": label, "entry": entry, "ignore": ignore, "test_file": test_file}
        for key in (key for key, value in table_keys.items() if value is not None):
            raise InputError(f"task.{key} goes with task.file, not with task.dataset")
        features, labels, names = _dataset(kind, dataset)
        return None, [(features, labels)], names
    label, numeric = None if label is None else str(label), kind == "regression"
    titles, features, cells = read_features(file, label, entry, ignore, keep, numeric=numeric)
    held_out = (
        [] if test_file is None else [read_features(test_file, label, titles=titles, numeric=numeric)[1:]]
    )
    return titles, [(features, cells), *held_out], {}


def _within_limit(task: Rows, n_neurons: int | None) -> Rows:
    if n_neurons is None and task.n_neurons > MAX_NEURONS:
        raise InputError(
            f"{task.features.shape[1]} features need {task.n_neurons:,} neurons, above the limit of "
            f"{MAX_NEURONS:,}: give fewer, such as the leading principal components"
        )
    return task


def read_features(
    path: str | Path,
    label: str | None,
    entry: str | None = None,
    ignore: Columns = None,
    keep: Columns = None,
    titles: list[str] | None = None,
    numeric: bool = False,
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return a table's features' titles, the features and the labels. `titles` are those of another table."""
    sheet = Sheet(open_source(path, entry))
    header = _header(sheet, label)
    below = [row.cells for row in sheet.top if row.line > header.line]
    names = {cells[0] for cells in below}
    if {*map(len, below)} == {len(header.cells) + 1} and len(names) == len(below):
        header = Row(header.line, ["", *header.cells])  # R gives the rows' names no title
    table = sheet.table(header)
    table.source.limit(len(table.titles), MAX_NEURONS, "columns")
    labelling = table.column(str(label))
    if titles is None:
        unwanted = {labelling, *map(table.column, column_titles(ignore))}
        titles = [title for column, title in enumerate(table.titles) if column not in unwanted]
        titles = [
            title for title in titles if not ROW_NAMES.fullmatch(title) or (title and is_kept(title, keep))
        ]
    if not (columns := [*map(table.column, titles)]):
        raise table.error(f"has no column of features beside {table.name(labelling)}")
    advice = ". Fill in what is missing, give text a 0/1 column for each value, or use task.ignore"
    features, labels = table.numbers(columns, advice=advice), table.texts(labelling, MISSING)
    if numeric:
        labels = table.numbers([labelling], advice=". For classes, use task=classification")[:, 0]
    understood = f"labels from {table.name(labelling)}, features from {listed(titles)}"
    table.source.report(f"{counted(len(labels), 'row')}; {understood}", table.ignored([labelling, *columns]))
    return titles, features, labels


def _header(sheet: Sheet, label: str | None) -> Row:
    """Return the row with the label's title. It lies above the numbers, though titles may be numbers."""
    widest = max(len(row.cells) for row in sheet.top)
    full = [row for row in sheet.top if 2 * len(row.cells) > widest]
    first = next((row for row in full if 2 * sum(map(is_text, row.cells)) <= sum(map(bool, row.cells))), None)
    above = [row.cells for row in full if first is None or row.line < first.line]
    recurs = first and sum(label in row.cells for row in full) > 1
    candidates = [*above, first.cells] if first and is_text(label or "") and not recurs else above
    wanted = tidy(label or "\N{EMPTY SET}").casefold()
    if header := sheet.header(lambda cells: cells in candidates and wanted in map(str.casefold, cells)):
        return header
    cause = "needs task.label=TITLE" if label is None else f"has no column {shown(label)}"
    found = f"found {listed(above[-1])}" if above else f"add a row of titles above {listed(full[0].cells)}"
    raise sheet.source.error(f"{cause} for the labels; {found}")


def _dataset(kind: str, name: Any) -> tuple[np.ndarray, list[Any], dict[Any, str]]:
    """Return the features, the labels as scikit-learn numbers them, and the labels' names."""
    if name not in DATASETS[kind]:
        advice = "".join(f", which is for task={other}" for other in DATASETS if name in DATASETS[other])
        raise InputError(f"task.dataset must be one of {', '.join(DATASETS[kind])}, got {name!r}{advice}")
    from sklearn import datasets

    loaded = getattr(datasets, f"load_{name}")()
    return loaded.data, loaded.target.tolist(), dict(enumerate(map(str, loaded.get("target_names", ()))))


def _typed(cells: set[str]) -> dict[str, Any]:
    """Labels are numbers if all are different numbers, so that 2 sorts before 10. Either way, 1.0 is 1."""
    texts = {cell: key if (key := name_key(cell)).isdigit() else cell for cell in cells}
    values = {cell: number(cell) or 0.0 for cell in cells}
    if not all(map(_NUMERIC_LABEL.fullmatch, cells)) or len({*values.values()}) < len({*texts.values()}):
        return texts
    is_whole = all(value.is_integer() and abs(value) < 2**53 for value in values.values())
    return {cell: int(value) if is_whole else value for cell, value in values.items()}


def _chosen_labels(wanted: list[str], labels: list[Any], names: dict[Any, str]) -> set[Any]:
    present = sorted(set(labels))
    known = {str(label): label for label in present} | {name: label for label, name in names.items()}
    if absent := [text for text in wanted if text not in known]:
        raise InputError(
            f"task.classes names {listed(absent)}, but the labels are {listed([*map(str, present)])}"
        )
    return {known[text] for text in wanted}
