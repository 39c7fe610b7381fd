"""The classification that a user's table, or one of scikit-learn's data sets, describes."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stimtrain.errors import InputError
from stimtrain.files.feature_table import read_features
from stimtrain.files.tables.cells import listed, number
from stimtrain.files.tables.source import MAX_NEURONS
from stimtrain.tasks.base import Physics
from stimtrain.tasks.channels import ChannelList
from stimtrain.tasks.classification import Classification

log = logging.getLogger(__name__)

DATASETS = ("iris", "wine", "breast_cancer", "digits")

_NUMERIC_LABEL = re.compile(r"[+-]?(0|[1-9][0-9]{0,14})([.,][0-9]+)?(e[+-]?[0-9]{1,2})?", re.IGNORECASE)


def classification_from_file(
    file: str | Path | None = None,
    label: str | None = None,
    *,
    dataset: str | None = None,
    entry: str | None = None,
    ignore: Sequence[str] | str | None = None,
    classes: Sequence[Any] | None = None,
    test_file: str | Path | None = None,
    test_share: float = 0.3,
    split_seed: int = 0,
    encoding: str = "tuning",
    accuracy: float = 0.9,
    lasts: float = 0.0,
    input_channels: ChannelList = None,
    output_channels: ChannelList = None,
    n_neurons: int | None = None,
    n_electrodes: int | None = None,
    physics: Physics | None = None,
) -> Classification:
    """The rows of a table or of a `dataset`. See `Classification` for the arguments that are not below.

    Args:
        label: the title of the column of labels.
        entry: the sheet of `file`.
        ignore: the titles of columns that are no features.
        classes: the labels whose rows are kept; by default all.
        test_file: a table of held-out rows, with the same titles in any order.
    """
    if (file is None) == (dataset is None):
        raise InputError(
            f"task=classification needs either task.dataset, one of {', '.join(DATASETS)}, "
            "or task.file=FILE with task.label=TITLE"
        )
    names: dict[Any, str] = {}
    titles = None
    label = None if label is None else str(label)
    if file is None:
        table_keys = {"label": label, "entry": entry, "ignore": ignore, "test_file": test_file}
        for key in (key for key, value in table_keys.items() if value is not None):
            raise InputError(f"task.{key} goes with task.file, not with task.dataset")
        features, labels, names = _dataset(dataset)
        parts = [(features, labels)]
    else:
        tables = [read_features(file, label, entry, _texts(ignore))]
        titles = tables[0].titles
        if test_file is not None:
            tables.append(read_features(test_file, label, titles=titles))
        typed = _typed({cell for table in tables for cell in table.labels})
        parts = [(table.features, [typed[cell] for cell in table.labels]) for table in tables]
    if classes is not None:
        wanted = _chosen_labels(_texts(classes), parts[0][1], names)
        parts = [
            (x[[label in wanted for label in y]], [label for label in y if label in wanted]) for x, y in parts
        ]
    test_features, test_labels = parts[1] if test_file is not None else (None, None)
    task = Classification(
        *parts[0],
        test_share=test_share,
        test_features=test_features,
        test_labels=test_labels,
        encoding=encoding,
        accuracy=accuracy,
        lasts=lasts,
        split_seed=split_seed,
        names=names,
        titles=titles,
        input_channels=input_channels,
        output_channels=output_channels,
        n_neurons=n_neurons,
        n_electrodes=n_electrodes,
        physics=physics,
    )
    if n_neurons is None and task.n_neurons > MAX_NEURONS:
        raise InputError(
            f"{task.features.shape[1]} features need {task.n_neurons:,} neurons, above the limit of "
            f"{MAX_NEURONS:,}: give fewer, such as the leading principal components"
        )
    return task


def _dataset(name: Any) -> tuple[np.ndarray, list[Any], dict[Any, str]]:
    """Return the features, the labels as scikit-learn numbers them, and the labels' names."""
    if name not in DATASETS:
        raise InputError(f"task.dataset must be one of {', '.join(DATASETS)}, got {name!r}")
    from sklearn import datasets

    loaded = getattr(datasets, f"load_{name}")()
    return loaded.data, loaded.target.tolist(), dict(enumerate(map(str, loaded.target_names)))


def _texts(given: Any) -> list[str]:
    return [] if given is None else list(map(str, given if isinstance(given, list | tuple) else [given]))


def _typed(cells: set[str]) -> dict[str, Any]:
    """Labels are numbers if all of them are, so that 2 sorts before 10 and 1.0 is 1."""
    if not all(map(_NUMERIC_LABEL.fullmatch, cells)):
        spellings: dict[str, str] = {}
        for cell in sorted(cells):
            if (other := spellings.setdefault(cell.casefold().rstrip("."), cell)) != cell:
                log.warning(
                    "The labels %r and %r are two classes. If they are one, spell them alike.", other, cell
                )
        return {cell: cell for cell in cells}
    values = {cell: number(cell) or 0.0 for cell in cells}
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
