"""The probes that a twin asks for. Plasticity may not pause for them, so they must teach little."""

import math

import torch
from torch import Tensor

from stimtrain.estimation.base import Bench
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import Electrodes, by_electrode

ROUGH = Solver(tolerance=1e-4, max_steps=200, strict=False)


def top_rate(bench: Bench) -> float:
    """Return the rate that full stimulation evokes in an unconnected cell of the model."""
    return float(bench.task.physics.activation(torch.tensor(bench.electrodes.high)).mean())


def highest_rate(bench: Bench) -> float:
    """Return the rate that no probe and no plan should exceed, since a network is then near igniting."""
    return min(2.7 * top_rate(bench), bench.limits.rate or math.inf)


def holding(bench: Bench, network: Network, shares: Tensor) -> Tensor:
    """Return about the stimulation [..., E] that holds the cells at `shares` [..., N] of the top rate."""
    electrodes = bench.electrodes
    rates = (top_rate(bench) * shares).clamp_max(0.7 * (bench.limits.rate or math.inf))  # readings scatter
    return nearest_deliverable(network.stimulation_for(rates, electrodes.low, electrodes.high), electrodes)


def nearest_deliverable(stimulation: Tensor, electrodes: Electrodes) -> Tensor:
    """Return about `stimulation` [..., E], as far as the electrodes can tell the cells apart."""
    covered = by_electrode(torch.ones_like(stimulation), electrodes).clamp_min(1e-9)
    return electrodes.deliver(by_electrode(stimulation, electrodes) / covered)


def calibrating(bench: Bench, count: int) -> Tensor:
    """Return probes [count, E] at random levels, which show each cell's curve and the electrodes' reach."""
    electrodes = bench.electrodes
    low, high = electrodes.low, electrodes.high
    levels = [low, low / 2, 0, 0.15 * high, 0.4 * high, high, high]
    amplitudes = bench.rng.choice(levels, (count, electrodes.n_electrodes))
    return electrodes.deliver(torch.as_tensor(amplitudes, device=bench.device))


def sparse(bench: Bench, network: Network, count: int) -> Tensor:
    """Return probes [count, E] that drive a random few cells and, if they can, hold the rest at threshold.

    A quiet cell's count is the most sensitive to its synapses, and the low mean rate teaches little.
    """
    electrodes, rng = bench.electrodes, bench.rng
    driven = rng.random((count, electrodes.width)) < rng.uniform(0.15, 0.4, (count, 1))
    if electrodes.count is None:
        return holding(bench, network, torch.as_tensor(0.04 + 1.06 * driven).to(network.weights))
    shares = driven * rng.uniform(0.5, 1, driven.shape) + ~driven * rng.uniform(
        -0.3, 0.15, driven.shape
    ).clip(0)
    return electrodes.deliver(electrodes.high * torch.as_tensor(shares).to(network.weights))


def is_safe(bench: Bench, network: Network, stimulation: Tensor) -> Tensor:
    """Return which stimuli [count, E] would not ignite the network, even with weights a tenth larger."""
    rates = ROUGH(1.1 * network.weights, network.currents(stimulation), network.activation).rates
    return rates.amax(1) < highest_rate(bench)


def resting_rate(bench: Bench, network: Network) -> float:
    """Return the cells' mean rate with no stimulation."""
    return float(network.with_solver(ROUGH)(network.weights.new_zeros(bench.electrodes.width)).mean())
