"""The first estimate: weighted least squares on many probes (the paper's Eq. 9), with errors."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from stimtrain.errors import TissueError
from stimtrain.estimation.equations import Equations
from stimtrain.estimation.trial_noise import TrialNoise
from stimtrain.model.activation import Activation

PRIOR_SPREAD = 0.1  # of a weight that the probes say nothing about
EVEN = 20.0  # rows whose equations differ in precision by less than this share one unweighted solve


class Survey(NamedTuple):
    weights: Tensor  # [N, N], of any sign
    variance: Tensor  # [N, N]
    noise: TrialNoise  # as expected, with the recording noise raised if the residuals show more
    equations: Equations


def fit_weights(stimulation: Tensor, rates: Tensor, activation: Activation, noise: TrialNoise) -> Survey:
    """Fit the weights to probes and their `rates` [probes, N].

    The fit is repeated, since weighing the equations takes a guess of the weights and of the noise.
    """
    n = rates.shape[1]
    weights = rates.new_zeros(n, n)
    for _ in range(3):
        equations = Equations.read(stimulation, rates, activation, noise, weights)
        if not equations.precision.any():
            raise TissueError("no neuron fired above the noise under any probe, so nothing can be inferred")
        weights, variance = least_squares(equations)
        residuals = equations.residuals(weights).square() * equations.precision
        freedom = ((equations.precision > 0).sum(0) - n).clamp_min(0).sum()
        excess = float(residuals.sum() / freedom) if freedom else 1.0
        if excess > 1.2:
            noise = replace(noise, recording=(noise.recording**2 + (excess - 1) * noise.spread**2) ** 0.5)
    return Survey(weights, variance, noise, equations)


def least_squares(equations: Equations) -> tuple[Tensor, Tensor]:
    """Return the weights [N, N] that best solve the equations, and the variance of each."""
    rates, currents, precision = equations.rates, equations.currents, equations.precision
    weights, variance = (rates.new_empty(rates.shape[1], rates.shape[1]) for _ in range(2))
    even = precision.amin(0) * EVEN > precision.amax(0)
    if even.any():
        noise = (1 / precision[:, even]).mean(0)
        scale = noise.mean().rsqrt()
        weights[even], shared = _ridge(scale * rates, scale * currents[:, even])
        variance[even] = shared * (noise / noise.mean())[:, None]
    for row in (~even).nonzero().flatten():
        scale = precision[:, row, None].sqrt()
        weights[row], variance[row] = _ridge(scale * rates, scale * currents[:, row, None])
    return weights, variance


def _ridge(design: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Solve by QR, since shared electrodes make the normal equations too ill-conditioned."""
    n = design.shape[1]
    prior = torch.eye(n, n + targets.shape[1]).to(design) / PRIOR_SPREAD
    prior[:, n:] = 0
    triangle = torch.linalg.qr(torch.cat([torch.cat([design, targets], 1), prior]), mode="r").R[:n]
    inverse = torch.linalg.solve_triangular(triangle[:, :n], torch.eye(n).to(design), upper=True)
    return (inverse @ triangle[:, n:]).T, inverse.square().sum(1)
