"""How the cells of a culture differ from the model's, and which of them no one sees."""

from dataclasses import dataclass

import numpy as np
import torch

from stimtrain.model.network import Network
from stimtrain.randomness import stream
from stimtrain.tissue.maturity import log_normal

CHOSEN_SPREAD = 1 / 3  # of the cells that a lab would choose, relative to the others
THRESHOLD_SCALE = 0.02  # the standard deviation of the thresholds at cells=1, in units of r_max
NEIGHBOURS = 2  # the cells that each target's stray light reaches
HIDDEN_DRIVE = 0.05  # the most steady current that a hidden cell gets from elsewhere
REST_SPREAD = 0.8  # of the logarithm of the current that makes a cell fire at rest


@dataclass(frozen=True)
class Calibration:
    """Cell i fires at ceiling_i phi(gain_i (x_i - threshold_i) / ceiling_i), where x = J r + reach f.

    Attributes:
        reach: [cells, targets], the current that a unit of each target's stimulation gives each cell. Under
            light, its diagonal is the opsin, which is 0 in a deaf cell, and the rest is stray light.
        gains: [cells], the slope of the rate just above threshold.
        thresholds: [cells], in units of r_max.
        ceilings: [cells], the rate at which each saturates, in units of r_max.
        readout: [N], the factor by which each seen cell's channel misjudges its rate.
    """

    reach: np.ndarray
    gains: np.ndarray
    thresholds: np.ndarray
    ceilings: np.ndarray
    readout: np.ndarray

    @classmethod
    def draw(
        cls,
        chosen: np.ndarray,
        hidden: int,
        *,
        opsin: float,
        deaf: float,
        crosstalk: float,
        cells: float,
        seed: int,
        spontaneous: float = 0.0,
        readout: float = 0.0,
    ) -> "Calibration":
        """Draw the N seen cells, of which those that are `chosen` [N] are good ones, then the hidden ones.

        Each trait has a stream of its own, so switching one on or off leaves the others as they were.
        """
        n, spread = len(chosen), np.append(np.where(chosen, CHOSEN_SPREAD, 1.0), np.ones(hidden))
        expression = np.exp(opsin * spread[:n] * stream(seed, "opsin").standard_normal(n))
        expression[~chosen & (stream(seed, "deaf").random(n) < deaf)] = 0
        light = np.eye(n) + crosstalk * _neighbours(~chosen, stream(seed, "crosstalk"))
        gains, thresholds, ceilings = (
            cells * spread * stream(seed, "cells").standard_normal((n + hidden, 3)).T
        )
        reach = np.vstack([expression[:, None] * light, np.zeros((hidden, n))])
        thresholds *= THRESHOLD_SCALE
        thresholds[n:] -= stream(seed, "hidden drive").uniform(0, HIDDEN_DRIVE, hidden)
        thresholds -= spread * log_normal(spontaneous, REST_SPREAD, n + hidden, stream(seed, "spontaneous"))
        misjudged = np.exp(readout * spread[:n] * stream(seed, "readout").standard_normal(n))
        return cls(reach, np.exp(gains), thresholds, np.exp(ceilings), misjudged)


def _neighbours(exposed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return [N, N], with a 1 where the light for a column's target also falls on an `exposed` row."""
    hit = np.zeros((len(exposed), len(exposed)))
    for target in range(len(exposed)):
        others = np.setdiff1d(np.flatnonzero(exposed), target)
        hit[rng.permutation(others)[:NEIGHBOURS], target] = 1
    return hit


def with_hidden(network: Network, hidden: int, rng: np.random.Generator) -> Network:
    """Return `network` with `hidden` more neurons after its own, which are like them in every way.

    The same share of them is inhibitory. Each new pair of neurons copies a random pair of the old ones
    with a sender of the same type, so the density and the sizes of synapses carry over, whatever the wiring.
    """
    n, (weights, mask, signs) = network.n_neurons, (network.weights, network.mask, network.signs)
    inhibitory = round(hidden * float((signs < 0).double().mean()))
    signs = torch.cat([signs, signs.new_ones(hidden - inhibitory), -signs.new_ones(inhibitory)])
    types, size = signs.cpu().numpy(), n + hidden
    rows = rng.integers(n, size=(size, size))
    columns = np.stack([rng.choice(np.flatnonzero(types[:n] == kind), size) for kind in types], axis=1)
    rows[:n, :n], columns[:n, :n] = np.indices((n, n))
    pairs = torch.as_tensor(rows), torch.as_tensor(columns)
    return Network(weights[pairs], mask[pairs], signs, network.activation)
