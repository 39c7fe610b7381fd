"""The wiring that a simulated culture has grown."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from stimtrain.model.network import Network

SIZE_SPREAD = 0.8  # the standard deviation of the logarithm of a grown synapse's size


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
    return Network(network.weights.new_tensor(weights), torch.tensor(mask), network.signs, network.activation)


def grown(network: Network, total: float, bound: float, rng: np.random.Generator) -> Network:
    """Return `network` with log-normal sizes up to `bound`, whose excitatory ones sum to `total` a cell."""
    exists = network.mask != 0
    senders = float(exists[:, network.signs > 0].sum()) / network.n_neurons
    sizes = np.minimum(log_normal(total / max(senders, 1), SIZE_SPREAD, exists.shape, rng), bound)
    weights = torch.as_tensor(sizes).to(network.weights) * exists * network.signs
    return Network(weights, network.mask, network.signs, network.activation)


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
