"""Activation functions phi, from input current to firing rate. Both are in units of r_max."""

import torch
from torch import Tensor, nn


class Activation(nn.Module):
    """phi(x) = psi / (1 + saturation psi), with psi = softness softplus(x / softness).

    `softness` is the paper's r0, which sets the spontaneous rate. With both arguments at 0 it is ReLU.
    """

    def __init__(self, softness: float = 1 / 250, saturation: float = 1.0) -> None:
        super().__init__()
        self.softness = softness
        self.saturation = saturation

    @classmethod
    def relu(cls) -> "Activation":
        return cls(softness=0.0, saturation=0.0)

    def forward(self, current: Tensor) -> Tensor:
        if self.softness:
            # The default threshold of 20 would leave a step of 1e-11, which exact inference can see.
            drive = nn.functional.softplus(current, beta=1 / self.softness, threshold=36)
        else:
            drive = current.relu()
        return drive / (1 + self.saturation * drive)

    def drive(self, rates: Tensor) -> Tensor:
        """psi at these rates: the current that evokes them, but for the soft threshold. Finite at 0."""
        return rates / (1 - self.saturation * rates)

    def inverse(self, rates: Tensor) -> Tensor:
        """The current that evokes these rates. Ill-conditioned near 0, where it tends to -inf."""
        drive = self.drive(rates)
        if not self.softness:
            return drive
        return drive + self.softness * torch.log(-torch.expm1(-drive / self.softness))

    def slope(self, rates: Tensor) -> Tensor:
        """phi' at the current that evokes these rates: the diagonal of the paper's D."""
        opening = -torch.expm1(-self.drive(rates) / self.softness) if self.softness else rates.sign()
        return opening * (1 - self.saturation * rates) ** 2
