"""TensorBoard's picture of a confusion matrix."""

import numpy as np
from PIL import Image, ImageDraw

from stimtrain.monitoring.calibration import HEADING, SIDE, headed

MOST_LABELLED = 10  # classes whose shares fit into the cells as numbers


def confusion_image(counts: np.ndarray) -> np.ndarray:
    """Return RGB bytes of the trials [true class, answered class], as shares of each true class."""
    shares = counts / counts.sum(1, keepdims=True).clip(1e-9)
    heading = f"Down: true class. Across: answer\nPercent of each row; {counts.sum():.0f} trials"
    image = Image.fromarray(headed(255 - shares[..., None] * (232, 189, 129), heading))
    pen, cell = ImageDraw.Draw(image), SIDE / len(shares)
    for (row, column), share in np.ndenumerate(shares) if len(shares) <= MOST_LABELLED else ():
        corner = ((column + 0.5) * cell - 6, HEADING + (row + 0.5) * cell - 6)
        pen.text(corner, f"{100 * share:.0f}", "white" if share > 0.5 else "black")
    return np.asarray(image)
