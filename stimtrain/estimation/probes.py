"""Which stimuli to probe with. All are [count, E], and obey the electrodes' limits."""

import math

import torch
from torch import Tensor

from stimtrain.estimation.bench import Bench
from stimtrain.estimation.equations import CLEAR, QUIETEST
from stimtrain.model.fixed_point import ROUGH, WARM
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import by_electrode

FAINT = 0.15  # of the top amplitude: enough to keep a neuron of an untrained network firing
FEW = 3  # electrodes in a `lone` probe
CANDIDATES = 3  # drawn for each probe that is chosen


def contrasting(bench: Bench, count: int) -> Tensor:
    """Return probes with each electrode faint or full: the most variance that keeps neurons readable."""
    return bench.electrodes.deliver(_faint_or_full(bench, count))


def graded(bench: Bench, estimate: Network, count: int) -> Tensor:
    """Return probes that hold each neuron at a low, a middling or a high rate, to show phi's curvature."""
    electrodes = bench.electrodes
    shares = bench.uniform(count, electrodes.n_electrodes, high=3).floor() / 2
    amplitudes = electrodes.high * (FAINT + (1 - FAINT) * shares - bench.uniform(*shares.shape, high=0.05))
    if electrodes.one_per_neuron:
        amplitudes -= estimate.activation(amplitudes) @ estimate.weights.T.to(amplitudes)
    return electrodes.deliver(amplitudes)


def informative(bench: Bench, estimate: Network, count: int, variance: Tensor, noise: float) -> Tensor:
    """Return the random probes that are predicted to reveal most of the weights' `variance` [N, N]."""
    electrodes, activation, drawn = bench.electrodes, estimate.activation, CANDIDATES * count
    amplitudes = _faint_or_full(bench, drawn)
    if electrodes.one_per_neuron:
        # Cancelling part of the recurrent input keeps a trained network from silencing most of itself.
        wanted = activation(amplitudes * bench.uniform(drawn, 1, low=0.6))
        cancelled = bench.uniform(drawn, 1, low=0.3) * (wanted @ estimate.weights.T)
        amplitudes = activation.inverse(wanted) - cancelled
    stimuli = electrodes.deliver(amplitudes)
    state = WARM(estimate.weights.float(), stimuli.float(), activation)
    rates = state.rates.double()
    signal = (rates - rates.mean(0)).square() @ variance.T
    readable = rates > max(CLEAR * noise, QUIETEST)
    information = (readable * torch.log1p(signal / (noise**2 + signal.mean() + 1e-30))).sum(1)
    # A state that is slow to settle may be recorded while still moving, which no equation describes.
    return stimuli[(information / (1 + state.residual / 3e-3)).topk(count).indices]


def calibrating(bench: Bench, count: int) -> Tensor:
    """Return probes at random levels, which show each cell's curve and the electrodes' reach."""
    electrodes = bench.electrodes
    low, high = electrodes.low, electrodes.high
    levels = [low, low / 2, 0, FAINT * high, 0.4 * high, high, high]
    amplitudes = bench.rng.choice(levels, (count, electrodes.n_electrodes))
    return electrodes.deliver(torch.as_tensor(amplitudes, device=bench.device))


def lone(bench: Bench, count: int) -> Tensor:
    """Return probes that drive a few electrodes, each harder than the last, and silence the rest."""
    electrodes = bench.electrodes
    few = bench.uniform(count, electrodes.n_electrodes).argsort() < FEW
    levels = electrodes.high * torch.linspace(0, 1, count + 1, device=bench.device)[1:, None]
    return electrodes.deliver(torch.where(few, levels, electrodes.low if electrodes.total == math.inf else 0))


def sparse(bench: Bench, estimate: Network, count: int, wider: float = 1.0) -> Tensor:
    """Return probes that drive a random few cells and, if they can, hold the rest at threshold.

    A quiet cell's count is the most sensitive to its synapses, and the low mean rate teaches little.

    Args:
        wider: a factor on the share that is driven, which makes up for a lowered amplitude.
    """
    electrodes, shape = bench.electrodes, (count, bench.electrodes.width)
    driven = bench.uniform(*shape) < min(wider, 2) * bench.uniform(count, 1, low=0.15, high=0.4)
    if electrodes.count is None:
        return holding(bench, estimate, 0.04 + 1.06 * driven.to(estimate.weights))
    shares = bench.uniform(*shape, low=0.5).where(driven, bench.uniform(*shape, low=-0.3, high=FAINT).relu())
    return electrodes.deliver(electrodes.high * shares)


def holding(bench: Bench, estimate: Network, shares: Tensor) -> Tensor:
    """Return about the stimuli that hold the cells at `shares` [count, N] of the bench's top rate."""
    electrodes = bench.electrodes
    rates = (bench.top_rate * shares).clamp_max(0.7 * (bench.limits.rate or math.inf))  # readings scatter
    wanted = estimate.stimulation_for(rates, electrodes.low, electrodes.high)
    covered = by_electrode(torch.ones_like(wanted), electrodes).clamp_min(1e-9)
    return electrodes.deliver(by_electrode(wanted, electrodes) / covered)


def is_safe(bench: Bench, estimate: Network, stimulation: Tensor) -> Tensor:
    """Return which stimuli would not ignite the network, even with weights a tenth larger."""
    rates = ROUGH(1.1 * estimate.weights, estimate.currents(stimulation), estimate.activation).rates
    return rates.amax(1) < bench.highest_rate


def _faint_or_full(bench: Bench, count: int) -> Tensor:
    full = bench.uniform(count, bench.electrodes.n_electrodes) < 0.5
    # The jitter keeps the few patterns of a tiny network from being linearly dependent.
    level = torch.where(full, 1.0, FAINT + 0.1) - bench.uniform(*full.shape, high=0.1)
    return bench.electrodes.high * level
