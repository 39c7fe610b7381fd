"""A user's own activation function as a table, so that a stored run needs none of their code."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.activation import Activation
from stimtrain.model.inversion import REACH

POINTS = 8193
FINEST = 0.004  # the points are evenly spaced within this current of the threshold, and sparser beyond


class TabulatedActivation(Activation):
    """Interpolates linearly between the `rates` [K, 1] or [K, N] of rising `currents` [K]."""

    currents: Tensor
    rates: Tensor

    def __init__(self, currents: np.ndarray, rates: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("currents", torch.tensor(currents))
        self.register_buffer("rates", torch.tensor(rates))

    def forward(self, current: Tensor) -> Tensor:
        currents, rates = self.currents.to(current), self.rates.to(current)
        below = torch.bucketize(current.detach().contiguous(), currents[1:-1])
        column = torch.arange(rates.shape[1], device=current.device) if rates.shape[1] > 1 else 0
        share = (current - currents[below]) / (currents[below + 1] - currents[below])
        return rates[below, column].lerp(rates[below + 1, column], share)


def tabulate(activation: Activation, n_neurons: int) -> dict[str, np.ndarray]:
    """Return the arguments of a `TabulatedActivation` with the same curve."""
    currents = FINEST * (math.asinh(REACH / FINEST) * torch.linspace(-1, 1, POINTS).double()).sinh()
    with torch.no_grad():
        rates = copy.deepcopy(activation).cpu().double()(currents[:, None].repeat(1, n_neurons))
    finite = rates.isfinite().all(1)  # an exponential overflows
    currents, rates = currents[finite], rates[finite]
    is_shared = torch.allclose(rates, rates[:, :1], rtol=1e-12, atol=0)
    return {"currents": currents.numpy(), "rates": (rates[:, :1] if is_shared else rates).numpy()}
