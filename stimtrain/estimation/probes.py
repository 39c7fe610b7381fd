"""Which stimuli to probe with. All obey the electrodes' limits."""

import torch
from torch import Tensor

from stimtrain.estimation.base import Bench
from stimtrain.estimation.equations import CLEAR, QUIETEST
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network

FAINT = 0.15  # of the top amplitude: enough to keep a neuron of an untrained network firing
CANDIDATES = 3  # drawn for each probe that is chosen


def contrasting_probes(bench: Bench, count: int) -> Tensor:
    """Return probes with each electrode faint or full: the most variance that keeps neurons readable."""
    return bench.electrodes.deliver(_faint_or_full(bench, count))


def graded_probes(bench: Bench, count: int, estimate: Network) -> Tensor:
    """Return probes that hold each neuron at a low, a middling or a high rate, to show phi's curvature."""
    electrodes = bench.electrodes
    shares = _uniform(bench, 0, 3, (count, electrodes.n_electrodes)).floor() / 2
    amplitudes = electrodes.high * (FAINT + (1 - FAINT) * shares - _uniform(bench, 0, 0.05, shares.shape))
    if electrodes.one_per_neuron:
        amplitudes -= estimate.activation(amplitudes) @ estimate.weights.T.to(amplitudes)
    return electrodes.deliver(amplitudes)


def informative_probes(bench: Bench, count: int, estimate: Network, variance: Tensor, noise: float) -> Tensor:
    """Return the random probes that are predicted to reveal most of the weights' `variance` [N, N]."""
    electrodes, activation, drawn = bench.electrodes, estimate.activation, CANDIDATES * count
    amplitudes = _faint_or_full(bench, drawn)
    if electrodes.one_per_neuron:
        # Cancelling part of the recurrent input keeps a trained network from silencing most of itself.
        wanted = activation(amplitudes * _uniform(bench, 0.6, 1.0, (drawn, 1)))
        cancelled = _uniform(bench, 0.3, 1.0, (drawn, 1)) * (wanted @ estimate.weights.T)
        amplitudes = activation.inverse(wanted) - cancelled
    stimuli = electrodes.deliver(amplitudes)
    solver = Solver(tolerance=1e-3, max_steps=30, step=0.8, strict=False)
    state = solver(estimate.weights.float(), stimuli.float(), activation)
    rates = state.rates.double()
    signal = (rates - rates.mean(0)).square() @ variance.T
    readable = rates > max(CLEAR * noise, QUIETEST)
    information = (readable * torch.log1p(signal / (noise**2 + signal.mean() + 1e-30))).sum(1)
    # A state that is slow to settle may be recorded while still moving, which no equation describes.
    return stimuli[(information / (1 + state.residual / 3e-3)).topk(count).indices]


def _faint_or_full(bench: Bench, count: int) -> Tensor:
    full = _uniform(bench, 0, 1, (count, bench.electrodes.n_electrodes)) < 0.5
    # The jitter keeps the few patterns of a tiny network from being linearly dependent.
    level = torch.where(full, 1.0, FAINT + 0.1) - _uniform(bench, 0, 0.1, tuple(full.shape))
    return bench.electrodes.high * level


def _uniform(bench: Bench, low: float, high: float, shape: tuple[int, ...]) -> Tensor:
    return torch.as_tensor(bench.rng.uniform(low, high, shape), device=bench.device)
