"""Labelled rows of features: checking them, and holding some out."""

import logging
import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import pdtr

from stimtrain.errors import InputError, refuse
from stimtrain.randomness import stream

log = logging.getLogger(__name__)

MOST_CLASSES = 100
MOST_LEVELS = 10  # numbers that are taken for classes even if each has a single row
# The titles that pandas, R and databases give to the rows' names.
ROW_NAMES = re.compile(r"(?i)|#|index|(row|sample)?[ _.]?id|row[ _.]?names?|unnamed: [0-9.]+|\.\.\.[0-9]+")

Columns = Sequence[str | int] | str | int | None  # by title, or an array's by number; True is all


def titled_features(
    features: ArrayLike, labels: ArrayLike, titles: Sequence[str] | None, keep: Columns
) -> tuple[list[str] | None, np.ndarray]:
    """Return the titles of the features in use, if they have any, and their values [rows, columns]."""
    if not titles and (titles := titles_of(features)):
        titles = _feature_titles(features, labels, titles, keep)
        features = by_title(features, titles)
    return list(titles) if titles else None, as_features(features, len(titles) if titles else None)


def column_titles(columns: Columns) -> list[str]:
    """Return what a key such as `task.ignore` names, as a list of text."""
    several = isinstance(columns, Sequence) and not isinstance(columns, str)
    return [] if columns is None else [*map(str, columns if several else [columns])]  # type: ignore[arg-type]


def is_kept(title: str, keep: Columns) -> bool:
    return keep is True or title.casefold() in map(str.casefold, column_titles(keep))


def titles_of(features: Any) -> list[str] | None:
    """Return the titles of a data frame's columns as text, and None for an array."""
    return [*map(str, getattr(features, "columns", ()))] or None


def by_title(features: Any, titles: Sequence[str] | None, what: str = "features") -> Any:
    """Return a data frame's columns in the order of `titles`. An array goes by position."""
    if not (titles and (given := titles_of(features))) or given == list(titles):
        return features
    for title in (title for title in titles if given.count(title) != 1):
        if any(list(side) == [*map(str, range(len(side)))] for side in (given, titles)):
            return features  # pandas' numbers for columns that had no titles
        cause = "more than one column" if title in given else "no column"
        raise InputError(
            f"the {what} have {cause} {title!r}: rename it, or pass an array in the order of training"
        )
    return features[[features.columns[given.index(title)] for title in titles]]


def as_features(features: ArrayLike, columns: int | None = None, what: str = "features") -> np.ndarray:
    """Return `features` as finite numbers [rows, columns], or say which is not one."""
    try:
        table = np.ma.asarray(features)
    except ValueError:
        raise InputError(f"the rows of the {what} differ in length") from None
    if table.ndim != 2 or not table.shape[1] or columns not in (None, table.shape[1]):
        raise InputError(f"the {what} need the shape [rows, {columns or 'columns'}], got {list(table.shape)}")
    titles = list(getattr(features, "columns", range(table.shape[1])))
    # pandas' own NA is no float.
    is_given = ~(np.asarray(features.isna()) if hasattr(features, "isna") else np.ma.getmaskarray(table))
    numbers = np.full(table.shape, np.nan)
    for column, title in enumerate(titles):
        try:
            numbers[is_given[:, column], column] = table.data[is_given[:, column], column]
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
    """Return one label for each row: all numbers, or else all text without padding."""
    array = np.asarray(labels.tolist() if hasattr(labels, "tolist") else labels, dtype=object)
    if array.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{rows} rows need as many {what}, got the shape {list(array.shape)}")
    values = [value.item() if isinstance(value, np.generic) else value for value in array.flat]
    for row, value in enumerate(values):
        if not (
            value.strip() if isinstance(value, str) else isinstance(value, Real) and math.isfinite(value)
        ):
            raise InputError(f"row {row} of the {what} has no value ({value!r}): fill it in, or leave it out")
    if not any(isinstance(value, str) for value in values):
        return values
    texts = {
        value: unicodedata.normalize("NFC", " ".join(str(value).split())) for value in dict.fromkeys(values)
    }
    return [texts[value] for value in values]


def row_groups(table: np.ndarray) -> np.ndarray:
    """Return a number for each row, from 0, which equal rows share."""
    rows = np.ascontiguousarray(table + 0.0)  # never -0.0
    return np.unique(rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel(), return_inverse=True)[1]


def held_out_rows(
    table: np.ndarray, labels: np.ndarray, names: Sequence[str], share: float, seed: int
) -> np.ndarray:
    """Return which rows are held out: that `share` of each class's different rows, with their repeats."""
    if share == 0:
        return np.zeros(len(labels), dtype=bool)
    groups, rng = row_groups(table), stream(seed, "held-out rows")
    shuffled = [groups[rng.permutation(np.flatnonzero(labels == label))] for label in range(len(names))]
    held, is_free = np.zeros(len(groups), dtype=bool), np.ones(len(groups), dtype=bool)
    for own in sorted(shuffled, key=len):  # equal rows with several labels go with the rarest
        own = own[np.sort(np.unique(own, return_index=True)[1])]
        own = own[is_free[own]]
        held[own[: min(max(round(share * len(own)), 1), len(own) - 1)]] = True
        is_free[own] = False
    for name, own in zip(names, shuffled, strict=True):
        if held[own].all() or not held[own].any():
            raise InputError(
                f"class {name!r} has only one row, or too few different ones, to hold any out: add rows, "
                "leave the class out, or set task.test_share=0. For measurements, use task=regression"
            )
    return held[groups]


def overlap(table: np.ndarray, test_table: np.ndarray) -> int:
    """Return how many distinct held-out rows have the features of a training row, and warn of any."""
    known, unseen = np.split(row_groups(np.concatenate([table, test_table])), [len(table)])
    if count := len(np.intersect1d(known, unseen)):
        log.warning("%d of the held-out rows are also training rows, and flatter the score.", count)
    return count


def warn_of_guessing(accuracy: float, classes: Sequence[Any]) -> None:
    if accuracy * len(classes) <= 1:
        log.warning("Guessing would reach task.accuracy=%g. Ask for more.", accuracy)


def _feature_titles(frame: Any, labels: Any, titles: list[str], keep: Columns) -> list[str]:
    """Return a data frame's titles, without those of the rows' names and of the labels' own column."""
    own = getattr(labels, "name", None)
    label = str(own) if str(own) in titles and own in frame and np.array_equal(frame[own], labels) else None
    unused = [t for t in titles if (t == label or ROW_NAMES.fullmatch(t)) and not is_kept(t, keep)]
    if unused == titles:
        raise InputError(f"the columns {unused} hold labels or the rows' names, so no feature is left")
    if unused:
        log.warning("The columns %s hold labels or the rows' names, and are left out; see task.keep.", unused)
    return [title for title in titles if title not in unused]


def classes_of(labels: list[Any]) -> list[Any]:
    classes = sorted(set(labels))
    if len(classes) < 2:
        raise InputError(f"a classification needs at least two different labels, got {classes}")
    if len(classes) > MOST_CLASSES:
        raise InputError(
            f"there are {len(classes)} different labels, and at most {MOST_CLASSES} classes can be taught: "
            "check that they are labels, and not the rows' names. For measurements, use task=regression"
        )
    has_fractions = not isinstance(classes[0], str) and any(label % 1 for label in classes)
    if has_fractions and len(classes) > max(MOST_LEVELS, len(labels) / 2):
        raise InputError(
            f"{len(labels)} rows have {len(classes)} different numbers as labels, which look like "
            "measurements: use task=regression, or write the classes as text"
        )
    spellings: dict[str, Any] = {}
    for label in classes:  # only a warning, since AA and Aa may well be two
        if (other := spellings.setdefault(str(label).casefold().lstrip("0").rstrip("."), label)) != label:
            log.warning(
                "The labels %r and %r are two classes. If they are one, spell them alike.", other, label
            )
    return classes


def numbered(labels: list[Any], classes: list[Any]) -> np.ndarray:
    number = {label: k for k, label in enumerate(classes)}
    for unknown in (label for label in labels if label not in number):
        raise InputError(
            f"a held-out row has the label {unknown!r}, which no training row has: correct it, or leave "
            "the row out"
        )
    return np.array([number[label] for label in labels], dtype=np.int64)


def refuse_leaks(table: np.ndarray, labels: np.ndarray, titles: Sequence[str], keep: Columns) -> None:
    """Refuse columns that would give the held-out rows' labels away, whatever their titles and order."""
    different = np.unique(row_groups(np.c_[table, labels]), return_index=True)[1]
    table, labels = table[different], labels[different]
    suspects = [column for column, title in enumerate(titles) if not is_kept(title, keep)]
    ids = [column for column in suspects if _is_id(table[:, column], labels)]
    # A copy of the label is one column, or several of 0 and 1, with one value in each class.
    by_class = table[np.unique(labels, return_index=True)[1]]
    copies = [c for c in suspects if np.ptp(by_class[:, c]) and (table[:, c] == by_class[labels, c]).all()]
    is_chance = len(table) - len(by_class) < 8  # with so few rows, a feature may match the labels
    if is_chance or len(np.unique(by_class[:, copies], axis=0)) < len(by_class):
        copies = []
    causes = {
        "looks like an id, whole numbers that name the rows": ids,
        "and the labels determine each other": copies,
    }
    refuse(
        [
            f"column {', '.join(repr(titles[c]) for c in columns)} {cause}, so it may give held-out "
            "labels away: leave it out (task.ignore), or name it in task.keep if it is a measurement"
            for cause, columns in causes.items()
            if columns
        ]
    )


def _is_id(column: np.ndarray, labels: np.ndarray) -> bool:
    """Whether a column holds whole numbers that name rows, or subjects with several rows each."""
    values, first, which = np.unique(column, return_index=True, return_inverse=True)
    if len(values) < 10 or (values % 1).any() or np.abs(values).max() >= 2**62:
        return False
    repeats, changes = len(column) - len(values), np.count_nonzero(np.diff(labels[first]))
    # Measurements that lie this densely would repeat, as birthdays do. The estimate may be twice too high.
    steps = np.diff(values.astype(np.int64))
    expected_repeats = len(column) / (2 * np.median(steps) / np.gcd.reduce(steps))
    if repeats < expected_repeats / 4 and pdtr(repeats, expected_repeats) < 1e-3:
        return True
    if not repeats:  # sparse numbers could be either: they count if they sort the labels, or are many
        return len(column) >= (20 if changes == labels.max() else 500)
    # Each subject has one label. Unlike a measurement's, its size explains none, or all come equally often.
    is_arbitrary = changes > max(2 * labels.max(), len(values) / 5) or not np.ptp(np.bincount(which))
    return bool(
        is_arbitrary and repeats >= max(20, len(column) / 20) and (labels[first][which] == labels).all()
    )
