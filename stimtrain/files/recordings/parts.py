"""What the readers of recordings are asked for, and what they give back."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from stimtrain.estimation.recordings.trials import MOST_COLUMNS
from stimtrain.files.tables.cells import number
from stimtrain.files.tables.names import spellings
from stimtrain.files.tables.source import MAX_CELLS, Source

ROLES = ("stimulation", "counts")
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}


@dataclass(frozen=True)
class Selection:
    """Which part of a file is meant. `read_recordings` describes each."""

    stimulation: str | None = None
    counts: str | None = None
    entry: str | None = None
    time_unit: str | None = None


@dataclass(frozen=True)
class Times:
    seconds: np.ndarray
    is_assumed: bool = False  # that the file's unit was seconds, since nothing stated it


@dataclass(frozen=True)
class Columns:
    """The stimulation or the counts.

    Attributes:
        values: [trials, columns].
        understood, ignored: for the line that ends the read.
        trials: what the file calls each trial, if it does.
    """

    values: np.ndarray
    names: list[str] | None
    understood: str
    ignored: Sequence[str] = ()
    trials: list[str] | None = None
    onsets: Times | None = None


@dataclass(frozen=True)
class Spikes:
    """Spikes in any order.

    Attributes:
        channel: [spikes], each one's place in `names`.
        observed: for the channels that were not recorded throughout, their [intervals, 2] in seconds.
    """

    times: Times
    channel: np.ndarray
    names: list[str]
    understood: str
    ignored: Sequence[str] = ()
    observed: dict[int, np.ndarray] = field(default_factory=dict)


def natural(name: str) -> list[tuple[Decimal, str]]:
    """Return a key that sorts numbers as numbers, so that ch2 comes before ch10."""
    if not name.isdecimal() and (value := number(name)) is not None:
        return [(Decimal(-1), ""), (Decimal(value), ""), (Decimal(-1), "")]
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(Decimal(part), "") if k % 2 else (Decimal(-1), part) for k, part in enumerate(parts)]


def numbered(source: Source, labels: Iterable[str], noun: str) -> tuple[list[str], np.ndarray]:
    """Return the different labels in sorted order, and each label's place among them."""
    labels = list(labels)
    spelled = spellings(source, labels)
    source.limit(len(distinct := set(spelled.values())), MOST_COLUMNS, noun)
    names = sorted(distinct, key=lambda name: (natural(name), name))
    place = {name: k for k, name in enumerate(names)}
    return names, np.array([place[spelled[label]] for label in labels], int)


def check_size(source: Source, trials: int, columns: int) -> None:
    source.limit(trials * columns, MAX_CELLS, "cells, as a matrix with a row for each trial,")
