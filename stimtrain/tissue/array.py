"""Which cells of a simulated culture the electrodes of an array excite."""

from collections.abc import Sequence

import numpy as np

from stimtrain.tissue.maturity import log_normal

MEAN_REACHED = 4  # cells an electrode
MEAN_STRENGTH, STRENGTH_SPREAD = 0.8, 0.4  # of the current that a unit of amplitude gives a cell; log-normal
HEARD_BY = 2  # recorded excitatory cells, which answer a good input electrode well


def draw_reach(
    signs: np.ndarray,
    n_seen: int,
    n_electrodes: int,
    inputs: Sequence[int],
    outputs: Sequence[int],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the current [cells, electrodes] that a unit of each electrode's amplitude gives each cell.

    An electrode excites the axons that pass it, so its few cells lie anywhere, and some are not recorded.

    Args:
        signs: [cells], the types, with the `n_seen` recorded cells first.
        inputs: electrodes that a lab chose because recorded cells answer them, and no output does.
        outputs: cells that a lab chose because one of the other electrodes drives them well.
    """
    reach, cells = np.zeros((len(signs), n_electrodes)), np.arange(len(signs))
    strengths = log_normal(MEAN_STRENGTH, STRENGTH_SPREAD, reach.shape, rng)
    good = np.maximum(strengths, MEAN_STRENGTH)
    for electrode, count in enumerate(1 + rng.poisson(MEAN_REACHED - 1, n_electrodes)):
        order, answering = rng.permutation(cells), cells[:0]
        if electrode in inputs:
            order = order[~np.isin(order, outputs)]
            answering = order[(order < n_seen) & (signs[order] > 0)][:HEARD_BY]
        reach[order[:count], electrode] = strengths[order[:count], electrode]
        reach[answering, electrode] = good[answering, electrode]
    others = rng.permutation(np.setdiff1d(np.arange(n_electrodes), inputs))[: len(outputs)]
    for place, cell in enumerate(outputs if len(others) else ()):
        electrode = others[place * len(others) // len(outputs)]  # if they are too few, neighbours share one
        reach[cell, electrode] = good[cell, electrode]
    return reach


def own_channels(reach: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
    """Return [channels, electrodes], true where a channel is the one that an electrode reaches most.

    None is among the `outputs`, since a lab can choose only cells that it has seen being driven.
    """
    channels = np.arange(len(reach))[:, None]
    reach = np.where(np.isin(channels, outputs), 0, reach)
    return (channels == reach.argmax(0)) & (reach > 0)
