"""Labelled rows of features: checking them, holding some out, and choosing a few that stand for all."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stimtrain.errors import InputError
from stimtrain.randomness import stream


def titles_of(features: Any) -> list[str] | None:
    """Return the titles of a data frame's columns; None for an array, or columns that are only numbered."""
    titles = list(getattr(features, "columns", ()))
    return titles if titles and all(isinstance(title, str) for title in titles) else None


def by_title(features: Any, titles: Sequence[str] | None, what: str = "features") -> Any:
    """Return a data frame's columns in the order of `titles`. All else goes by position."""
    if not (titles and (given := titles_of(features))) or given == list(titles):
        return features
    if absent := [title for title in titles if title not in given]:
        raise InputError(
            f"the {what} have no column {absent[0]!r}: rename it, or pass an array in the order of training"
        )
    return features[list(titles)]


def as_features(features: ArrayLike, columns: int | None = None, what: str = "features") -> np.ndarray:
    """Return `features` as finite numbers [rows, columns], or say which is not one."""
    try:
        table = np.asarray(features)
    except ValueError:
        raise InputError(f"the rows of the {what} differ in length") from None
    if table.ndim != 2 or not table.shape[1] or columns not in (None, table.shape[1]):
        raise InputError(f"the {what} need the shape [rows, {columns or 'columns'}], got {list(table.shape)}")
    titles = list(getattr(features, "columns", range(table.shape[1])))
    if hasattr(features, "isna") and table.dtype == object:  # pandas' own NA is no float
        table = np.where(features.isna(), np.nan, table)
    numbers = np.empty(table.shape)
    for column, title in enumerate(titles):
        try:
            numbers[:, column] = table[:, column]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"column {title!r} of the {what} is not all numbers ({error}): leave it out, or give each of "
                "its values a column of 0 and 1"
            ) from None
    for row, column in np.argwhere(~np.isfinite(numbers))[:1]:
        raise InputError(
            f"the {what} have a missing or infinite value in row {row}, column {titles[column]!r}: "
            "fill it in, or leave that row or column out"
        )
    return numbers


def as_labels(labels: ArrayLike, rows: int, what: str = "labels") -> list[Any]:
    """Return one label for each row: all numbers, or else all text."""
    array = np.asarray(labels.tolist() if hasattr(labels, "tolist") else labels, dtype=object)
    if array.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{rows} rows need as many {what}, got the shape {list(array.shape)}")
    values = [value.item() if isinstance(value, np.generic) else value for value in array.flat]
    for row, value in enumerate(values):
        if not (
            value.strip() if isinstance(value, str) else isinstance(value, Real) and math.isfinite(value)
        ):
            raise InputError(f"row {row} of the {what} has no value ({value!r}): fill it in, or leave it out")
    return [str(value) for value in values] if any(isinstance(value, str) for value in values) else values


def hold_out(labels: np.ndarray, names: Sequence[str], share: float, seed: int) -> np.ndarray:
    """Return which rows are held out: that `share` of each class, but at least one row and never all."""
    if not (isinstance(share, Real) and 0 <= share < 1):
        raise InputError(f"task.test_share must be at least 0 and below 1, got {share!r}")
    held, rng = np.zeros(len(labels), dtype=bool), stream(seed, "held-out rows")
    for label, name in enumerate(names if share else ()):
        rows = rng.permutation(np.flatnonzero(labels == label))
        if len(rows) < 2:
            raise InputError(
                f"class {name!r} has only one row, too few to hold any out: add rows, leave the class out, "
                "or set task.test_share=0"
            )
        held[rows[: np.clip(round(share * len(rows)), 1, len(rows) - 1)]] = True
    return held


def representatives(stimuli: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Return about `count` rows, or all if there are no more, with each class in its own proportion.

    Within a class they are evenly spaced along the direction in which its `stimuli` vary most.
    """
    if len(labels) <= count:
        return np.arange(len(labels))
    chosen = []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        centred, wanted = stimuli[rows] - stimuli[rows].mean(0), max(1, count * len(rows) // len(labels))
        order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
        chosen.append(rows[order[((np.arange(wanted) + 0.5) * len(rows) / wanted).astype(int)]])
    return np.sort(np.concatenate(chosen))
