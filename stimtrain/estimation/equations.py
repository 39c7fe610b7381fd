"""Recordings as linear equations on the weights: phi^-1(r_i) - f_i = sum_j J_ij r_j (the paper's Eq. 9)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from stimtrain.estimation.trial_noise import TrialNoise
from stimtrain.model.activation import Activation

QUIETEST = 1e-5  # below this rate phi^-1 is useless even without noise
OFFSET_FREEDOM = 10.0
CLEAR = 3.0  # standard deviations above 0, from which the clipping of a recording no longer biases it


@dataclass(frozen=True)
class Equations:
    """One equation for each probe and postsynaptic neuron."""

    rates: Tensor  # [probes, N]
    currents: Tensor  # [probes, N], the left-hand sides
    precision: Tensor  # [probes, N], 1 / their variance; 0 where the neuron was too quiet to tell

    @classmethod
    def read(
        cls, stimulation: Tensor, rates: Tensor, activation: Activation, noise: TrialNoise, weights: Tensor
    ) -> "Equations":
        """Turn probes and their `rates` [probes, N] into equations, given the best `weights` so far.

        The rates that they predict stand in for the recorded ones wherever the two agree within the noise.
        Otherwise a neuron's noise would be on both sides of its equation, and read as a synapse onto itself.
        """
        expected = activation(rates @ weights.T + stimulation)
        spread = noise.variance(expected).sqrt()
        scatter = (spread**2 + noise.stimulation**2).sqrt()
        typical = torch.where((rates - expected).abs() < 4 * scatter, expected, rates)
        usable = (
            (typical > (CLEAR * spread).clamp_min(QUIETEST))
            & (rates > 0)
            & (activation.saturation * rates < 1)
        )
        variance = (spread / activation.slope(typical)) ** 2 + noise.stimulation**2
        variance += scatter**2 @ weights.square().T
        currents = torch.where(usable, activation.inverse(rates) - stimulation, 0)
        return cls(typical, currents, torch.where(usable, 1 / variance, 0))

    def residuals(self, weights: Tensor) -> Tensor:
        """Return the recorded currents [probes, N] less those that `weights` predict; 0 where unusable."""
        return (self.currents - self.rates @ weights.T) * (self.precision > 0)


class Evidence:
    """What a few equations say of each synapse, given independent Gaussian beliefs about all of them.

    Attributes:
        innovations: [N, probes], each row's recorded minus predicted currents.
        inverse: [N, probes, probes], the inverse covariance of those innovations.
        curvature: [N, N], the information that they hold on each synapse.
    """

    def __init__(self, equations: Equations, mean: Tensor, variance: Tensor) -> None:
        self.rates, self.variance = equations.rates, variance
        n_probes, n = self.rates.shape
        products = (self.rates[:, None] * self.rates).reshape(-1, n)
        usable = equations.precision.T > 0
        both = usable[:, :, None] & usable[:, None]
        covariance = (variance @ products.T).reshape(n, n_probes, n_probes) * both
        # Every probe shares the mean rates. Left in, their error would be blamed on each synapse again and
        # again, so each row gets a free offset, as large as its noise.
        offset = OFFSET_FREEDOM * usable.sum(1) / equations.precision.sum(0).clamp_min(1e-30)
        covariance += offset[:, None, None] * both
        diagonal = covariance.diagonal(dim1=1, dim2=2)
        # The slight ridge keeps a row solvable when it has more exact equations than synapses.
        diagonal.mul_(1 + 1e-7).add_(torch.where(usable, 1 / equations.precision.T, 1))
        self.inverse = torch.linalg.inv(covariance) * both
        self.innovations = equations.residuals(mean).T
        self.curvature = (self.inverse.reshape(n, -1) @ products).clamp_min(0)
        self._n_usable = usable.sum(1, keepdim=True).clamp_min(1)

    def gradient(self) -> Tensor:
        """Return the gradient [N, N] of the log-likelihood on each synapse."""
        return self._whitened() @ self.rates

    def innovation_ratio(self) -> float:
        """Return the squared innovations over what the beliefs' variance explains: 1 if that is right."""
        expected = float((self.variance * self.curvature).sum())
        return float((self.variance * self.gradient().square()).sum()) / expected if expected else 1.0

    def misfit(self) -> Tensor:
        """Return each row's mean squared innovation [N, 1], in units of its variance."""
        return (self._whitened() * self.innovations).sum(1, keepdim=True) / self._n_usable

    def readings(self) -> tuple[Tensor, Tensor]:
        """Return each synapse's measured offset from its mean, and its variance, without its own prior."""
        curvature = self.curvature.clamp_min(1e-6)
        return self.gradient() / curvature, (1 / curvature - self.variance).clamp_min(1e-7 / curvature)

    def _whitened(self) -> Tensor:
        return (self.inverse @ self.innovations.unsqueeze(-1)).squeeze(-1)
