"""Small images that need no axes: a pattern of activity, or a weight matrix."""

import base64
import io
import math

import numpy as np
from PIL import Image

from stimtrain.report.drawing.markup import Html, tag
from stimtrain.report.drawing.style import Scale

MOST_PIXELS = (400, 1200)  # rows and columns; a screen would show no more
LONGEST_ROW = 6  # values
THINNEST = 6  # pixels


def picture(values: np.ndarray, scale: Scale, box: tuple[int, int], description: str) -> Html:
    """`values` [rows, columns] as square pixels, as large as fits in a `box` of (width, height)."""
    zoom = min(box[0] / values.shape[1], box[1] / values.shape[0])
    zoom = math.floor(zoom) if zoom >= 3 else zoom
    height, width = (max(THINNEST, round(zoom * side)) for side in values.shape)
    data = io.BytesIO()
    Image.fromarray(scale.paint(shrink(values, (2 * height, 2 * width)))).save(data, "png", compress_level=3)
    source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
    return tag("img", src=source, width=width, height=height, alt=description)


def fold(values: np.ndarray, shape: tuple[int, int] | None = None) -> np.ndarray:
    """A vector as a picture, row by row. By default an upright rectangle, or else a padded square."""
    n = len(values)
    if shape is None:
        widths = [width for width in range(1, math.isqrt(n) + 1) if n % width == 0 and n <= 2 * width**2]
        columns = n if n <= LONGEST_ROW else max(widths, default=math.ceil(math.sqrt(n)))
        shape = (math.ceil(n / columns), columns)
    padding = shape[0] * shape[1] - n
    return np.pad(values.astype(float), (0, padding), constant_values=np.nan).reshape(shape)


def shrink(values: np.ndarray, most: tuple[int, int] = MOST_PIXELS) -> np.ndarray:
    """Keep evenly spaced rows and columns. Averaging instead would wash sparse values out."""
    rows, columns = (evenly(size, limit) for size, limit in zip(values.shape, most, strict=True))
    return values[np.ix_(rows, columns)]


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` indices below `size`, evenly spaced, the first and the last among them."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)
