"""Statistics of each column of readings [rows, channels] that pass over gaps (NaN)."""

import numpy as np


def mean(readings: np.ndarray) -> np.ndarray:
    """A channel with no reading gives 0, here and below."""
    return np.nansum(readings, 0) / np.isfinite(readings).sum(0).clip(1)


def variance(readings: np.ndarray) -> np.ndarray:
    squares = np.nansum(np.square(readings - mean(readings)), 0)
    return squares / (np.isfinite(readings).sum(0) - 1).clip(1) * varies(readings)


def least(readings: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.fmin.reduce(readings, 0))


def greatest(readings: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.fmax.reduce(readings, 0))


def varies(readings: np.ndarray) -> np.ndarray:
    return greatest(readings) > least(readings)
