"""A rate network whose weights obey a mask and Dale's law."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from stimtrain.errors import InputError
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver
from stimtrain.model.units import Units


class Network(nn.Module):
    """Maps a stimulation [..., N] to the stationary rates [..., N] that it evokes from rest.

    Everything is a buffer, so that no optimiser can touch the weights.

    Attributes:
        weights: J [N, N], from column to row.
        mask: [N, N], the factor on each synapse's plastic change: 1 where a synapse exists, 0 where none
            does. An estimate holds other values where it is unsure, or a synapse is off the rule's pace.
        signs: [N], +1 for an excitatory neuron and -1 for an inhibitory one.
        solver: finds the stationary rates. The default raises `ConvergenceError` if they do not settle.
        plasticity_units: how the rule sees the weights and the rates, if not as they are.
    """

    weights: Tensor
    mask: Tensor
    signs: Tensor
    solver = Solver()
    plasticity_units: Units | None = None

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

    def forward(self, stimulation: Tensor | np.ndarray) -> Tensor:
        """Return the stationary rates r = phi(J r + f), reached from rest (Eq. 5).

        Args:
            stimulation: f, [..., N], in units of the maximal rate.
        """
        currents = self.currents(
            stimulation if isinstance(stimulation, Tensor) else self.weights.new_tensor(stimulation)
        )
        if currents.shape[-1:] != (self.n_neurons,):
            raise InputError(
                f"a stimulation needs the shape [..., {self.n_neurons}], got {list(currents.shape)}"
            )
        return self.solver(self.weights, currents, self.activation).rates

    def currents(self, stimulation: Tensor) -> Tensor:
        """Return the currents [..., N] from outside the network under `stimulation`: in the model, itself."""
        return stimulation

    def stimulation_for(self, rates: Tensor, low: float, high: float) -> Tensor:
        """Return the stimulation within a range that evokes `rates` [..., N]: phi^-1(r) - J r (Eq. 9)."""
        needed = self.activation.inverse(rates) - rates @ self.weights.T
        return needed.masked_fill(rates == 0, low).clamp(low, high)

    def shortfall(self, rates: Tensor, recurrent: Tensor, low: float, high: float) -> Tensor:
        """Return the currents that stimulation within a range cannot supply, to evoke `rates` [..., N].

        Args:
            recurrent: J r, for the weights at that time. The result is differentiable in both.
        """
        needed = self.activation.drive(rates) - recurrent
        return needed - needed.detach().clamp(low, high)

    def with_solver(self, solver: Solver) -> Self:
        """Return a view of this network, with the same buffers and hooks, that settles by `solver`."""
        view = copy.copy(self)
        view.solver = solver
        return view

    def with_weights(self, weights: Tensor) -> Self:
        """Return a view of this network with other `weights` [N, N], which gradients reach."""
        view = copy.copy(self)
        view._buffers = self._buffers | {"weights": weights}
        return view


def relaxation_time(weights: Tensor, rates: Tensor, activation: Activation) -> Tensor:
    """Return tau_r / tau_n [...] around stationary `rates` [..., N] (Eq. 8), or infinity where unstable."""
    jacobian = activation.slope(rates).unsqueeze(-1) * weights
    is_finite = jacobian.isfinite().flatten(-2).all(-1)  # LAPACK ends the process on any other
    growth = torch.linalg.eigvals(jacobian.where(is_finite[..., None, None], 0)).real.amax(-1)
    return (1 / (1 - growth).clamp_min(0)).where(is_finite, torch.nan)
