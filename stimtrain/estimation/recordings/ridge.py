"""Ridge regression, which the network is compared with. Each channel is fitted to the rows that it has."""

import numpy as np

from stimtrain.estimation.recordings.validation import Predictor
from stimtrain.model.fixed_point import ConvergenceError

TOLERANCE = 1e-8  # on a channel's residual, relative to its first


def fit_ridge(stimulation: np.ndarray, counts: np.ndarray, penalty: float) -> Predictor:
    """Regress `counts` [rows, channels] on `stimulation` [rows, electrodes], with a free intercept."""
    centre = stimulation.mean(0)
    left, values, right = np.linalg.svd(stimulation - centre, full_matrices=False)
    design = np.c_[np.ones(len(left)), left * values]  # its columns are orthogonal
    solution = _solve(design, counts, np.r_[0, np.full(len(values), penalty)][:, None])
    return lambda new: solution[0] + (new - centre) @ right.T @ solution[1:]


def _solve(design: np.ndarray, counts: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Solve all channels' normal equations at once, by preconditioned conjugate gradients.

    Without gaps that takes one step. With them each channel has a matrix of its own, too many to factorise
    in turn, as scikit-learn's `Ridge` would.
    """
    is_recorded, diagonal = np.isfinite(counts), np.square(design).sum(0)[:, None] + penalties
    residual = design.T @ np.nan_to_num(counts)
    solution, direction = np.zeros_like(residual), residual / diagonal
    size = (residual * direction).sum(0)
    enough = TOLERANCE**2 * size
    for _ in range(100 * len(diagonal)):
        if not (is_open := size > enough).any():
            return solution
        image = design.T @ (is_recorded * (design @ direction)) + penalties * direction
        step = size / np.where(is_open, (direction * image).sum(0), np.inf)
        solution += step * direction
        residual -= step * image
        size, previous = (residual**2 / diagonal).sum(0), size
        direction = residual / diagonal + size / np.where(is_open, previous, np.inf) * direction
    raise ConvergenceError("ridge regression did not converge")
