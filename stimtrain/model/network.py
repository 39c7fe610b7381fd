"""A rate network whose weights obey a mask and Dale's law."""

import torch
from torch import Tensor, nn

from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver


class Network(nn.Module):
    """Maps a stimulation [..., N] to the stationary rates [..., N] that it evokes from rest.

    Everything is a buffer, so that no optimiser can touch the weights.

    Attributes:
        weights: J [N, N], from column to row.
        mask: [N, N], the factor on each synapse's plastic change: 1 where a synapse exists, 0 where none
            does. An estimate holds other values where it is unsure, or a synapse is off the rule's pace.
        signs: [N], +1 for an excitatory neuron and -1 for an inhibitory one.
    """

    weights: Tensor
    mask: Tensor
    signs: Tensor

    def __init__(
        self, weights: Tensor, mask: Tensor, signs: Tensor, activation: Activation | None = None
    ) -> None:
        super().__init__()
        n = len(signs)
        if weights.shape != (n, n) or mask.shape != (n, n):
            raise ValueError(
                f"{n} signs need weights and a mask of shape {(n, n)}, "
                f"got {tuple(weights.shape)} and {tuple(mask.shape)}"
            )
        if (weights * signs < 0).any() or ((weights != 0) & (mask == 0)).any():
            raise ValueError("a weight must have the sign of its column, and be 0 outside the mask")
        self.register_buffer("weights", weights.clone())
        self.register_buffer("mask", mask.to(weights, copy=True))
        self.register_buffer("signs", signs.to(weights, copy=True))
        self.activation = activation or Activation()

    @property
    def n_neurons(self) -> int:
        return len(self.signs)

    def forward(self, stimulation: Tensor) -> Tensor:
        return Solver()(self.weights, stimulation, self.activation).rates


def relaxation_time(weights: Tensor, rates: Tensor, activation: Activation) -> Tensor:
    """tau_r / tau_n [...] around stationary `rates` [..., N]; infinite where the state is unstable."""
    growth = torch.linalg.eigvals(activation.slope(rates).unsqueeze(-1) * weights).real.amax(-1)
    return 1 / (1 - growth).clamp_min(0)
