"""The traits that a culture has gained by the age at which labs use it, and the wiring that it has grown."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from stimtrain.model.network import Network

SIZE_SPREAD = 0.8  # the standard deviation of the logarithm of a grown synapse's size
HIGHEST = {
    "grown": 2,
    "density": 10,
    "spontaneous": 1,
    "bursts": 60,
    "drift": 1,
    "bleaching": 10,
    "readout": 1,
}

# The values of conf/tissue/mature.yaml, as arguments of `Culture`.
MATURE: dict[str, Any] = {
    "grown": 0.5,
    "density": 1.2,
    "shuffled": True,
    "spontaneous": 0.004,
    "bursts": 7.0,
    "drift": 0.003,
    "bleaching": 0.03,
    "readout": 0.2,
    "blanking": None,
}


@dataclass(frozen=True)
class Maturity:
    """Every trait is off by default.

    Attributes:
        grown: the excitatory weights onto a cell start with this sum, on average, and all sizes are
            log-normal. So a denser culture has weaker synapses. 0 keeps the network's own weights.
        density: the factor on the number of synapses.
        shuffled: whether the cells, other than the task's, come in a random order, and so their types too.
        spontaneous: the mean of a steady, log-normal current that makes cells fire at rest.
        bursts: network bursts a minute.
        drift: the standard deviation with which each cell's threshold wanders, in units of r_max.
        bleaching: the rate at which a target's stimulation loses its effect, per hour at an amplitude of 0.2.
        readout: the standard deviation of the logarithm of the gain on each channel's reading.
        blanking: whether a channel reads NaN while its electrode is driven. None: on an array whose
            `noise.missing` allows it.
    """

    grown: float = 0.0
    density: float = 1.0
    shuffled: bool = False
    spontaneous: float = 0.0
    bursts: float = 0.0
    drift: float = 0.0
    bleaching: float = 0.0
    readout: float = 0.0
    blanking: bool | None = False

    def problems(self) -> list[str]:
        values = asdict(self) | {"blanking": False if self.blanking is None else self.blanking}
        return [
            f"tissue.{name} must be a number from 0 to {HIGHEST[name]}, got {value!r}"
            if name in HIGHEST
            else f"tissue.{name} must be true or false, got {value!r}"
            for name, value in values.items()
            if isinstance(value, bool) == (name in HIGHEST)
            or not (isinstance(value, int | float) and 0 <= value <= HIGHEST.get(name, 1))
        ]


def log_normal(mean: float, spread: float, size: Any, rng: np.random.Generator) -> np.ndarray:
    """Draw numbers with that `mean`, whose logarithms have the standard deviation `spread`."""
    return mean * rng.lognormal(-(spread**2) / 2, spread, size)


def shuffled(network: Network, kept: Sequence[int], rng: np.random.Generator) -> Network:
    """Return the same network with its neurons in a random order, but for those that are `kept` in place."""
    order, moved = np.arange(network.n_neurons), np.setdiff1d(np.arange(network.n_neurons), kept)
    order[moved] = rng.permutation(moved)
    pairs = np.ix_(order, order)
    return Network(network.weights[pairs], network.mask[pairs], network.signs[order], network.activation)


def with_density(network: Network, factor: float, kept: Sequence[int], rng: np.random.Generator) -> Network:
    """Return `network` with `factor` times the synapses from each type, as far as there is room.

    None is added from a neuron onto itself or among the `kept` neurons, where a task may forbid them.
    """
    weights, mask, signs = (part.cpu().numpy() for part in (network.weights, network.mask, network.signs))
    exists, draws = mask != 0, rng.random(mask.shape)
    free = ~exists & ~np.eye(len(signs), dtype=bool)
    free[np.ix_(list(kept), list(kept))] = False
    weights, mask = (np.where(draws < factor, part, 0) for part in (weights, mask))
    for senders in (signs > 0, signs < 0):
        old, room = exists & senders, free & senders
        new = room & (draws * room.sum() < (factor - 1) * old.sum())
        weights[new], mask[new] = rng.choice(weights[old], new.sum()), 1
    return Network(
        torch.as_tensor(weights).to(network.weights), torch.as_tensor(mask), network.signs, network.activation
    )


def grown(network: Network, total: float, bound: float, rng: np.random.Generator) -> Network:
    """Return `network` with log-normal sizes up to `bound`, whose excitatory ones sum to `total` a cell."""
    exists = network.mask != 0
    senders = float(exists[:, network.signs > 0].sum()) / network.n_neurons
    sizes = np.minimum(log_normal(total / max(senders, 1), SIZE_SPREAD, exists.shape, rng), bound)
    weights = torch.as_tensor(sizes).to(network.weights) * exists * network.signs
    return Network(weights, network.mask, network.signs, network.activation)
