"""What the arrays of `Estimator.diagnostics` say of the cells, and of how well they are predicted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class CellMap:
    """How stimulation reaches each cell.

    Attributes:
        gains: [N], the current that a cell gets from a unit of its own stimulation, or on an array of
            the electrode that reaches it best.
        stray: [N, electrodes], the current that the row's cell gets from a unit that was meant for another.
        deaf: [N], true for the cells that do not respond to their stimulation.
    """

    gains: np.ndarray
    stray: np.ndarray
    deaf: np.ndarray

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray], key: str = "reach") -> "CellMap | None":
        """Return the map in `arrays`, or None if there is none."""
        if key not in arrays:
            return None
        reach = np.nan_to_num(arrays[key].astype(float), posinf=0, neginf=0)
        cells = np.arange(len(reach))
        own = cells, cells if reach.shape[1] == len(reach) else reach.argmax(1)
        gains, reach[own] = reach[own], 0
        return cls(gains, reach, arrays.get("deaf", np.zeros(len(gains))).astype(bool))


@dataclass(frozen=True)
class Predictions:
    """Readings, one for each cell and probe, and what was predicted for each before it was fitted.

    Attributes:
        predicted: [readings], in units of r_max, like `recorded`.
    """

    predicted: np.ndarray
    recorded: np.ndarray

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> "Predictions | None":
        """Return the finite pairs in `arrays`, or None if there are none."""
        if "predicted" not in arrays or "recorded" not in arrays:
            return None
        predicted, recorded = (arrays[name].astype(float) for name in ("predicted", "recorded"))
        usable = np.isfinite(predicted) & np.isfinite(recorded)
        return cls(predicted[usable], recorded[usable]) if usable.any() else None

    @property
    def explained_variance(self) -> float:
        """The share of the readings' variance that was predicted (R squared); NaN if they never vary."""
        total = float(self.recorded.var())
        return 1 - float(np.square(self.recorded - self.predicted).mean()) / total if total else float("nan")


def summary(arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return the scalars that sum `arrays` up, by their TensorBoard names."""
    scalars = {}
    if cells := CellMap.of(arrays):
        scalars["calibration/deaf_cells"] = float(cells.deaf.sum())
    if predictions := Predictions.of(arrays):
        scalars["calibration/explained_variance"] = predictions.explained_variance
    return scalars
