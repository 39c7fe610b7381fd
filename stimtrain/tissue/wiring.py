"""Untrained networks to simulate: random wiring that obeys Dale's law, and what a culture grows from it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.activation import Activation
from stimtrain.model.network import Network

LARGE_NETWORK = 300  # beyond this many neurons, weights start smaller in proportion, to stay stable
SIZE_SPREAD = 0.8  # the standard deviation of the logarithm of a grown synapse's size


def default_signs(n_neurons: int) -> Tensor:
    """Return the neurons' types [N], +1 or -1. The last fifth is inhibitory."""
    return 1 - 2 * (torch.arange(n_neurons) >= n_neurons - n_neurons // 5).double()


def random_mask(signs: Tensor, probability: tuple[float, float], rng: np.random.Generator) -> Tensor:
    """Return which synapses [N, N] exist, given their `probability` from each type, excitatory first."""
    return torch.as_tensor(rng.random((len(signs), len(signs)))) < torch.where(signs > 0, *probability)


def random_network(
    mask: Tensor, signs: Tensor, largest: float, activation: Activation, rng: np.random.Generator
) -> Network:
    """Return a network whose synapses have sizes drawn evenly from 0 to `largest`."""
    n = len(signs)
    sizes = torch.as_tensor(rng.uniform(0, largest * min(1, LARGE_NETWORK / n), (n, n)))
    return Network(sizes * mask * signs, mask, signs, activation)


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
    like = network.weights
    return Network(like.new_tensor(weights), like.new_tensor(mask), network.signs, network.activation)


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
