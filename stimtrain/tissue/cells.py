"""How the cells of a culture differ from the model's, and which of them light or an array excites."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stimtrain.randomness import stream
from stimtrain.tissue.maturity import Maturity
from stimtrain.tissue.wiring import log_normal

CHOSEN_SPREAD = 1 / 3  # of the cells that a lab would choose, relative to the others
THRESHOLD_SCALE = 0.02  # the standard deviation of the thresholds at cells=1, in units of r_max
NEIGHBOURS = 2  # the cells that each target's stray light reaches
HIDDEN_DRIVE = 0.05  # the most steady current that a hidden cell gets from elsewhere
REST_SPREAD = 0.8  # of the logarithm of the current that makes a cell fire at rest
MEAN_REACHED = 4  # cells an electrode
MEAN_STRENGTH, STRENGTH_SPREAD = 0.8, 0.4  # of the current that a unit of amplitude gives a cell; log-normal
HEARD_BY = 2  # recorded excitatory cells, which answer a good input electrode well


class Cells(NamedTuple):
    """Cell i fires at ceiling_i phi(gain_i (x_i - threshold_i) / ceiling_i), where x = J r + reach f."""

    gains: np.ndarray  # [cells], the slope of the rate just above threshold
    thresholds: np.ndarray  # [cells], in units of r_max
    ceilings: np.ndarray  # [cells], the rate at which each saturates, in units of r_max
    readout: np.ndarray  # [N], the factor by which each seen cell's channel misjudges its rate
    reach: np.ndarray  # [cells, targets], the current that a unit of each target's stimulation gives


def draw_cells(chosen: np.ndarray, reach: np.ndarray, variety: float, traits: Maturity, seed: int) -> Cells:
    """Draw the N seen cells, of which those that are `chosen` [N] are good ones, then the hidden ones.

    Each trait has a stream of its own, so switching one on or off leaves the others as they were.
    """
    n, total = len(chosen), len(reach)
    spread = np.append(np.where(chosen, CHOSEN_SPREAD, 1.0), np.ones(total - n))
    gains, thresholds, ceilings = variety * spread * stream(seed, "cells").standard_normal((total, 3)).T
    thresholds *= THRESHOLD_SCALE
    thresholds[n:] -= stream(seed, "hidden drive").uniform(0, HIDDEN_DRIVE, total - n)
    thresholds -= spread * log_normal(traits.spontaneous, REST_SPREAD, total, stream(seed, "spontaneous"))
    misjudged = np.exp(traits.readout * spread[:n] * stream(seed, "readout").standard_normal(n))
    return Cells(np.exp(gains), thresholds, np.exp(ceilings), misjudged, reach)


def light_reach(chosen: np.ndarray, opsin: float, deaf: float, crosstalk: float, seed: int) -> np.ndarray:
    """Return the reach [N, N] of light: the opsin on the diagonal, 0 in a deaf cell, and stray light."""
    n, spread, rng = len(chosen), np.where(chosen, CHOSEN_SPREAD, 1.0), stream(seed, "crosstalk")
    expression = np.exp(opsin * spread * stream(seed, "opsin").standard_normal(n))
    expression[~chosen & (stream(seed, "deaf").random(n) < deaf)] = 0
    light = np.eye(n)
    for target in range(n):
        light[rng.permutation(np.setdiff1d(np.flatnonzero(~chosen), target))[:NEIGHBOURS], target] = crosstalk
    return expression[:, None] * light


def array_reach(
    signs: np.ndarray,
    n_seen: int,
    n_electrodes: int,
    inputs: Sequence[int],
    outputs: Sequence[int],
    seed: int,
) -> np.ndarray:
    """Return the current [cells, electrodes] that a unit of each electrode's amplitude gives each cell.

    An electrode excites the axons that pass it, so its few cells lie anywhere, and some are not recorded.

    Args:
        signs: [cells], the types, with the `n_seen` recorded cells first.
        inputs: electrodes that a lab chose because recorded cells answer them, and no output does.
        outputs: cells that a lab chose because one of the other electrodes drives them well.
    """
    reach, cells = np.zeros((len(signs), n_electrodes)), np.arange(len(signs))
    rng = stream(seed, "array")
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
