"""How a table's features become stimuli."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stimtrain.errors import InputError

POINTS = 25  # at which each curve is stored
WIDTH = 1.5  # the distance at which a tuning curve reaches 0, in units of the curves' spacing


@dataclass(frozen=True)
class Encoding:
    """One piecewise linear curve for each input, from the value of one feature to a strength from 0 to 1.

    Attributes:
        feature: [inputs], the column that each input follows.
        points: [inputs, points], rising values of that feature. A curve is flat beyond them.
        heights: [inputs, points], the strengths there.
    """

    feature: np.ndarray
    points: np.ndarray
    heights: np.ndarray

    @classmethod
    def fit(cls, kind: str, features: np.ndarray, n_inputs: int) -> Self:
        """Share `n_inputs` out among the columns of `features` [rows, columns].

        Under `direct`, all of a feature's inputs rise from its least value to its greatest. Under `tuning`
        each prefers another part of its range. They are spaced by rank, so that units, skew and outliers do
        not matter. A feature that never varies drives nothing.
        """
        if kind not in ("tuning", "direct"):
            raise InputError(f"task.encoding must be tuning or direct, got {kind!r}")
        feature, ranks = np.arange(n_inputs) * features.shape[1] // n_inputs, np.linspace(0, 1, POINTS)
        points, heights = np.zeros((2, n_inputs, POINTS))
        for column, values in enumerate(map(np.unique, features.T)):
            own = np.flatnonzero(feature == column)
            points[own] = np.quantile(values[[0, -1]] if kind == "direct" else values, ranks)
            if len(values) > 1:
                heights[own] = ranks if kind == "direct" or len(own) == 1 else _tuning(ranks, len(own))
        return cls(feature, points, heights)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Return the strengths [rows, inputs] for `features` [rows, columns]."""
        curves = zip(self.feature, self.points, self.heights, strict=True)
        return np.stack([np.interp(features[:, column], x, y) for column, x, y in curves], 1)


def _tuning(ranks: np.ndarray, count: int) -> np.ndarray:
    """Return `count` overlapping curves [count, points] with flat tops."""
    distance = np.abs(ranks * (count + 1) - 1 - np.arange(count)[:, None])
    distance[0, ranks * (count + 1) < 1] = distance[-1, ranks * (count + 1) > count] = 0
    return np.clip(WIDTH - distance, 0, 1)
