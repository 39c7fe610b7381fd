"""TensorBoard's pictures of the calibration, and of predictions against recordings."""

import math
from collections.abc import Mapping

import numpy as np
from PIL import Image, ImageDraw

from stimtrain.monitoring.pictures import weight_image
from stimtrain.training.diagnostics import CellMap, Predictions

SIDE, HEADING, BINS = 240, 28, 40
DEAF = (40, 110, 200)


def calibration_images(
    arrays: Mapping[str, np.ndarray], full_count: float | None, has_array: bool = False
) -> dict[str, np.ndarray]:
    """Return RGB bytes by TensorBoard name. `full_count` is a probe's spikes at r_max, if counted."""
    images = {}
    if has_array and "reach" in arrays:
        heading = f"Darkest: {np.abs(arrays['reach']).max():.2g}\nAcross: electrode. Down: channel"
        images["calibration/reach"] = headed(weight_image(arrays["reach"]), heading)
    elif cells := CellMap.of(arrays):
        heading = f"Darkest: {np.abs(cells.stray).max():.2g}\nFrom the column's channel to the row's"
        images["calibration/gains"] = _gain_map(cells)
        images["calibration/stray_light"] = headed(weight_image(cells.stray), heading)
    if predictions := Predictions.of(arrays):
        images["calibration/predicted_against_recorded"] = _density(predictions, full_count)
    return images


def _gain_map(cells: CellMap) -> np.ndarray:
    n, top = len(cells.gains), cells.gains.max()
    columns = 10 * math.ceil(math.sqrt(n) / 10)
    shade = (cells.gains / (top or 1)).clip(0, 1)[:, None]
    colours = np.where(cells.deaf[:, None], DEAF, 255 - shade * (105, 230, 227))
    grid = np.pad(colours, [(0, -n % columns), (0, 0)], constant_values=225).reshape(-1, columns, 3)
    return headed(
        grid, f"Darkest: a gain of {top:.2g}. Blue: deaf ({cells.deaf.sum()})\n{columns} channels a row"
    )


def _density(predictions: Predictions, full_count: float | None) -> np.ndarray:
    top = max(predictions.predicted.max(), predictions.recorded.max(), 1e-9)
    bins = BINS
    if full_count:  # whole numbers of spikes to a bin, or the picture would be striped
        width = math.ceil((top * full_count + 1) / BINS)
        bins = math.ceil((top * full_count + 1) / width)
        edges = (width * np.arange(bins + 1) - 0.5) / full_count
    else:
        edges = np.linspace(0, top, bins + 1)
    readings = np.histogram2d(predictions.recorded.clip(0), predictions.predicted.clip(0), (edges, edges))[0]
    shade = np.log1p(readings[::-1, :, None]) / np.log1p(readings.max())
    extent = f"{edges[-1] * full_count:.0f} spikes" if full_count else f"{top:.2g} r_max"
    heading = f"Across: predicted. Up: recorded\n0 to {extent}. R2 {predictions.explained_variance:.2f}"
    return headed(255 - shade * (232, 189, 129), heading, diagonal=True)


def headed(pixels: np.ndarray, heading: str, diagonal: bool = False) -> np.ndarray:
    height = round(SIDE * min(pixels.shape[0] / pixels.shape[1], 1.5))
    image = Image.new("RGB", (SIDE, HEADING + height), "white")
    body = Image.fromarray(pixels.round().astype(np.uint8)).resize((SIDE, height), Image.Resampling.NEAREST)
    image.paste(body, (0, HEADING))
    pen = ImageDraw.Draw(image)
    pen.multiline_text((2, 0), heading, "black", spacing=2)
    pen.rectangle((0, HEADING, SIDE - 1, HEADING + height - 1), outline="grey")
    if diagonal:
        pen.line((0, HEADING + height, SIDE, HEADING), "red")
    return np.asarray(image)
