"""Small pictures of the outputs and the weights, as plain arrays, for TensorBoard and the terminal."""

import math
from typing import Any

import numpy as np

FULL_BRIGHTNESS = 0.05  # the rate drawn white; a learned lit output is just below it
LARGEST_SIDE = 250


def output_pictures(responses: np.ndarray, description: dict[str, Any]) -> np.ndarray:
    """Brightness from 0 to 1, [patterns, rows, columns], of `responses` [patterns, outputs]."""
    count = responses.shape[1]
    columns = count if count <= 8 else math.ceil(math.sqrt(count))
    rows, columns = description.get("picture_shape") or (math.ceil(count / columns), columns)
    white = FULL_BRIGHTNESS if "lit" in description else max(1e-9, *np.ravel(description.get("targets", 1)))
    if "class_channels" in description:  # a row of channels for each class
        (rows, columns), white = (
            description["class_channels"].shape,
            max(1e-9, np.nan_to_num(responses).max()),
        )
    padded = np.pad(np.nan_to_num(responses), [(0, 0), (0, rows * columns - count)])
    return (padded / white).clip(0, 1).reshape(-1, rows, columns)


def output_image(responses: np.ndarray, description: dict[str, Any]) -> np.ndarray:
    """The patterns' pictures side by side, as RGB bytes."""
    grey = output_pictures(responses, description)[..., None].repeat(3, -1)
    framed = np.empty((len(grey), grey.shape[1] + 2, grey.shape[2] + 1, 3))
    framed[:] = (0.2, 0.3, 0.45)
    framed[:, 1:-1, 1:] = grey
    return _enlarged(np.hstack([*framed, framed[0, :, :1]]))


def weight_image(weights: np.ndarray) -> np.ndarray:
    """Excitation in red and inhibition in blue, as RGB bytes; a large matrix is averaged in blocks."""
    block = math.ceil(len(weights) / LARGEST_SIDE)
    block = min(block, weights.shape[1])
    rows, columns = (size // block for size in weights.shape)
    whole = np.nan_to_num(weights[: rows * block, : columns * block])
    coarse = whole.reshape(rows, block, columns, block).mean((1, 3))
    level = np.round(15 * coarse / (np.abs(coarse).max() or 1)) / 15  # few shades compress well
    return _enlarged(1 - np.stack([(-level).clip(0), np.abs(level), level.clip(0)], -1))


def _enlarged(colours: np.ndarray) -> np.ndarray:
    """Whole blocks of pixels, since browsers blur a tiny image."""
    factor = max(1, 200 // max(colours.shape[:2]))
    return (255 * colours).round().astype(np.uint8).repeat(factor, 0).repeat(factor, 1)
