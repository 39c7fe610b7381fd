"""Arrays as pixels, for the report and TensorBoard alike. It needs no matplotlib, which is slow to draw."""

import io
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageColor

from stimtrain.tasks.association import LIT
from stimtrain.training.diagnostics import CellMap, Predictions

RATE = "rₘₐₓ"
SIGNED = ("#17427e", "#5b9be0", "#ffffff", "#ee7f66", "#96191c")
GREYS = ("#f3f5f8", "#1b2533")
HEAT = ("#f8f9fb", "#fdc27e", "#e5594f", "#8a226a", "#1d1147")
MOST_PIXELS = (400, 1200)  # rows and columns; a screen would show no more
MOST_BINS = 40
LONGEST_ROW = 6  # values that are not folded


class Scale(NamedTuple):
    """A map from values to evenly spaced colours. Values beyond its ends take the colour of the end."""

    label: str
    low: float
    high: float
    colors: tuple[str, ...]

    @classmethod
    def signed(cls, label: str, values: np.ndarray) -> "Scale":
        return cls(label, -largest(values), largest(values), SIGNED)

    @classmethod
    def positive(cls, label: str, values: np.ndarray) -> "Scale":
        return cls(label, 0, largest(values), HEAT)


OUTPUTS = Scale(f"rate ({RATE})", 0, LIT, GREYS)


class Picture(NamedTuple):
    """`values` [rows, columns], and what runs along each axis. `extent` is (left, right, bottom, top)."""

    values: np.ndarray
    scale: Scale
    across: str
    down: str
    extent: tuple[float, float, float, float] | None = None


def weights(values: np.ndarray, label: str = "weight") -> Picture:
    return Picture(values, Scale.signed(label, values), "from neuron", "to neuron")


def calibration(arrays: Mapping[str, np.ndarray]) -> dict[str, Picture]:
    """Return what an estimator's diagnostics show, by name."""
    found = {}
    if cells := CellMap.of(arrays):
        scale = Scale.positive("reach", arrays.get("true_reach", arrays["reach"]))
        for name in sorted(arrays.keys() & {"reach", "true_reach"}):
            found[name] = Picture(arrays[name], scale, "electrode", "channel")
        found["gains"] = Picture(fold(cells.gains), Scale.positive("gain", cells.gains), "channel", "channel")
        if len(cells.stray) == len(cells.stray.T):  # each cell has an electrode of its own
            scale = Scale.signed("stray current", cells.stray)
            found["stray_light"] = Picture(cells.stray, scale, "electrode", "channel")
    if pairs := Predictions.of(arrays):
        top = largest(np.append(pairs.recorded, pairs.predicted))
        bins = min(MOST_BINS, len(np.unique(pairs.recorded)))  # more would stripe a picture of spike counts
        counts = np.histogram2d(pairs.recorded.clip(0), pairs.predicted.clip(0), bins, [(0, top)] * 2)[0]
        density, axes = np.log10(1 + counts[::-1]), (f"predicted ({RATE})", f"recorded ({RATE})")
        scale = Scale.positive("log₁₀ of the readings", density)
        found["predicted_against_recorded"] = Picture(density, scale, *axes, (0, top, 0, top))
    return found


def confusion(trials: Mapping[str, np.ndarray], name: str) -> Picture:
    """Return the share of each class's trials that got each answer. Unanswered ones make a row fall short."""
    shares = class_means(trials[f"{name}/answers"], trials[f"{name}/labels"])
    return Picture(shares, Scale("recorded share", 0, 1, GREYS), "the tissue's answer", "true class")


def class_means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the mean [true class, class] of `values` [trials, class], or NaN where none was recorded."""
    members, is_read = np.eye(values.shape[1])[labels].T, np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return members @ np.where(is_read, values, 0) / (members @ is_read)


def png(values: np.ndarray, scale: Scale, side: int) -> bytes:
    """Paint `values` [rows, columns] as square pixels, about `side` across. NaN is transparent."""
    values = shrink(values, (2 * side, 2 * side))
    zoom = max(1, side // max(values.shape))  # in whole blocks, since browsers blur a tiny image
    levels, gap = np.linspace(0, 1, 63), 63  # few shades compress well
    shares = ((values - scale.low) / (scale.high - scale.low)).clip(0, 1)
    indices = np.where(np.isnan(shares), gap, shares * (gap - 1)).round().astype(np.uint8)
    stops = np.array([ImageColor.getrgb(color) for color in scale.colors])
    palette = np.column_stack([np.interp(levels, np.linspace(0, 1, len(stops)), rgb) for rgb in stops.T])
    image, file = Image.fromarray(indices.repeat(zoom, 0).repeat(zoom, 1)), io.BytesIO()
    image.putpalette([*palette.round().astype(int).flat, 255, 255, 255])
    image.save(file, "png", transparency=gap)
    return file.getvalue()


def fold(values: np.ndarray, shape: tuple[int, int] | None = None) -> np.ndarray:
    """Fold the last axis into a picture, by default an upright rectangle or else a padded square."""
    *batch, n = values.shape
    if shape is None:
        widths = [width for width in range(1, math.isqrt(n) + 1) if n % width == 0 and n <= 2 * width**2]
        columns = n if n <= LONGEST_ROW else max(widths, default=math.ceil(math.sqrt(n)))
        shape = (math.ceil(n / columns), columns)
    padding = np.full((*batch, shape[0] * shape[1] - n), np.nan)
    return np.concatenate([values, padding], -1).reshape(*batch, *shape)


def tile(pictures: np.ndarray) -> np.ndarray:
    """Join `pictures` [down, across, rows, columns] into one, each in a margin of half a pixel of NaN."""
    doubled = pictures.repeat(2, 2).repeat(2, 3)
    framed = np.pad(doubled, ((0, 0), (0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    return np.block([list(row) for row in framed])


def shrink(values: np.ndarray, most: tuple[int, int] = MOST_PIXELS) -> np.ndarray:
    """Keep evenly spaced rows and columns. Averaging instead would wash sparse values out."""
    return values[np.ix_(*map(evenly, values.shape, most))]


def evenly(size: int, most: int) -> np.ndarray:
    """Return at most `most` indices below `size`, evenly spaced, the first and the last among them."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def largest(values: np.ndarray) -> float:
    """Return the largest finite size among `values`, or 1 if there is none, so that a scale can end at it."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
