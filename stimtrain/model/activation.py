"""Activation functions phi, from input current to firing rate. Both are in units of r_max."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from stimtrain.kernels.dispatch import has_hooks, overrides, repeated_in_kernels
from stimtrain.model.constants import ModuleWithConstants

REACH = 64.0  # roots are sought among currents of up to this size, in units of r_max
ABOVE_THRESHOLD = 0.02  # a rate that is clear of the soft threshold


@repeated_in_kernels("forward", "drive", "inverse", "slope", "slope_at", "headroom")
class Activation(ModuleWithConstants):
    """phi(x) = psi / (1 + saturation psi), with psi = softness softplus(x / softness) (the paper's Eq. 7).

    A subclass needs only `forward`, which must act on each neuron alone and never fall. The other methods
    then find their answers by root finding and autograd, unless they are overridden too.

    Args:
        softness: the paper's r0, which sets the spontaneous rate.
        saturation: the inverse of the highest rate. With both arguments at 0, phi is ReLU.

    Each is one number, or a tensor [N] with a value for each neuron. A softness [N] must be positive.
    """

    CONSTANTS = ("softness", "saturation")
    fits_kernels = True

    def __init__(self, softness: float | Tensor = 1 / 250, saturation: float | Tensor = 1.0) -> None:
        super().__init__()
        if isinstance(softness, Tensor) and not (softness.ndim <= 1 and (softness > 0).all()):
            raise ValueError("a tensor of softness needs one positive value for each neuron")
        if isinstance(saturation, Tensor) and not (saturation.ndim <= 1 and (saturation >= 0).all()):
            raise ValueError("a tensor of saturation needs one value of at least 0 for each neuron")
        self.softness: Any = softness
        self.saturation: Any = saturation

    @classmethod
    def relu(cls) -> "Activation":
        return cls(softness=0.0, saturation=0.0)

    def forward(self, current: Tensor) -> Tensor:
        """Return the rates [..., N] that `current` [..., N] evokes."""
        softness = _like(self.softness, current)
        # The default threshold of 20 would leave a step of 1e-11, which exact inference can see.
        if isinstance(softness, Tensor):
            psi = softness * nn.functional.softplus(current / softness, threshold=36)
        elif softness:
            psi = nn.functional.softplus(current, beta=1 / softness, threshold=36)
        else:
            psi = current.relu()
        return psi / (1 + _like(self.saturation, current) * psi)

    def drive(self, rates: Tensor) -> Tensor:
        """Return psi: the current that evokes these rates if the threshold were sharp. It is finite at 0."""
        if not self._lacks_formula("drive"):
            return rates / self.headroom(rates)
        clear = rates.clamp_min(ABOVE_THRESHOLD)
        current = self.inverse(clear).clamp(-REACH, REACH)
        return current + (rates - clear) / derivative(self, current.detach()).clamp_min(1e-3)

    def inverse(self, rates: Tensor) -> Tensor:
        """Return the current that evokes these rates. It is ill-conditioned near 0, and tends to -inf."""
        if self._lacks_formula("inverse"):
            return invert(self, rates)
        psi, softness = rates / self.headroom(rates), _like(self.softness, rates)
        return psi if self._is_sharp else psi + softness * torch.log(-torch.expm1(-psi / softness))

    def slope(self, rates: Tensor) -> Tensor:
        """Return phi' at the current that evokes these rates: the diagonal of the paper's D (Eq. 8)."""
        if self._lacks_formula("slope"):
            return derivative(self, self.inverse(rates).clamp(-REACH, REACH)) * (rates > 0)
        # No current evokes a rate above the ceiling, but noise can make a reading say so.
        headroom, softness = self.headroom(rates).clamp_min(1e-12), _like(self.softness, rates)
        opening = rates.sign() if self._is_sharp else -torch.expm1(-rates / headroom / softness)
        return opening * headroom**2

    def slope_at(self, current: Tensor, rates: Tensor) -> Tensor:
        """Return `slope` where both the current and its rates are known, which spares the root finding."""
        return derivative(self, current) if self._lacks_formula("slope") else self.slope(rates)

    def headroom(self, rates: Tensor) -> Tensor:
        """Return 1 - saturation r, the share of a neuron's range that lies above these rates."""
        return 1 - _like(self.saturation, rates) * rates

    @property
    def is_standard(self) -> bool:
        """Whether calling this module computes Eq. 7, with no override or hook in the way."""
        return not (overrides(self, "forward", _ORIGINAL["forward"]) or has_hooks(self))

    def kernel_shape(self, n_neurons: int) -> np.ndarray:
        """Return each neuron's softness and saturation [2, N], as the kernels take them."""
        shape = np.empty((2, n_neurons))
        for row, value in enumerate((self.softness, self.saturation)):
            shape[row] = value.numpy(force=True) if isinstance(value, Tensor) else value
        return shape

    @property
    def _is_sharp(self) -> bool:
        return not isinstance(self.softness, Tensor) and not self.softness

    def _lacks_formula(self, method: str) -> bool:
        # A subclass that overrides `method` and calls it on `super()` is asking for Eq. 7's.
        return not self.is_standard and not overrides(self, method, _ORIGINAL[method])


_ORIGINAL = dict(vars(Activation))


def derivative(function: Activation, current: Tensor) -> Tensor:
    """Return the slope at `current` by autograd. It is differentiable in turn if `current` is."""
    tracked = torch.is_grad_enabled() and current.requires_grad
    with torch.enable_grad():
        point = current if tracked else current.detach().requires_grad_()
        return torch.autograd.grad(function(point.clone()).sum(), point, create_graph=tracked)[0]


def invert(function: Activation, rates: Tensor) -> Tensor:
    """Return the currents that evoke `rates`, by bisection, or an infinity for a rate that none evokes.

    A rate of 0 gives the threshold, if there is one. The result is differentiable in `rates`.
    """
    with torch.no_grad():
        grid = REACH * torch.linspace(-1, 1, 65).to(rates) ** 5  # densest around the threshold
        curve = function(grid[:, None].repeat(1, rates.shape[-1] if rates.ndim else 1)).clamp_min(0)
        if not (curve[1:] >= curve[:-1] - 1e-6).all():
            raise ValueError(
                f"{type(function).__name__}.forward does not rise with the current everywhere, so it cannot "
                "be inverted: give the class its own inverse()"
            )
        root, width = torch.full_like(rates, -REACH), REACH
        for _ in range(round(math.log2(8 * REACH / torch.finfo(rates.dtype).eps))):
            evoked = function(root + width)
            root, width = torch.where((evoked < rates) | (evoked <= 0), root + width, root), width / 2
    if torch.is_grad_enabled() and rates.requires_grad:
        slope = derivative(function, root)
        root = root + (rates - rates.detach()) * torch.where(slope > 1e-30, 1 / slope, 0)
    root = torch.where(root.abs() < 0.999 * REACH, root, root.detach() * math.inf)
    return root.masked_fill(rates.isnan(), math.nan)


def _like(value: Any, other: Tensor) -> Any:
    return value.to(other) if isinstance(value, Tensor) else value
