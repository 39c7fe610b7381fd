"""What planners minimise for an association."""

from collections.abc import Sequence

import torch
from torch import Tensor

from stimtrain.kernels import hinge as kernels
from stimtrain.kernels.dispatch import kernels_apply
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import MANY_NEURONS, Solver
from stimtrain.model.gradient import KnownGradient
from stimtrain.tasks.stability import LeadingSingularValues, instability

MARKS = (0.04, 0.01)  # the rates that a lit output must exceed, and a dark one stay below
BEYOND = 0.135  # how far the aims lie beyond the currents at the marks, as a share of the gap between those
SCALE = 0.015  # the shortfall in current that counts as 1
SPECTRUM_SHARE, SPECTRUM_WEIGHT = 0.975, 8.0  # of the singular values' mark; the price of the squared excess


class CurrentHinge:
    """A hinge on the outputs' currents, which unlike their rates have a gradient while they are silent.

    It takes the place of the paper's cost (Eq. 20) and regulariser (Eq. 13) in planning. Its 4-norm makes the
    worst outputs count most, as they do in the test of "learned". Singular values near 1 add to it. Each call
    takes weights [N, N], and starts from the last one's rates and singular vectors.

    Args:
        inputs: [pairs, N].
        lit: [pairs, outputs], for the neurons in `outputs`.
        compiled: use the compiled path where it is faster.
        marks: the rates that a lit output must exceed, and a dark one stay below.
        beyond: the current by which to aim past the marks; by default `BEYOND`.
        squared_norm: if given, `instability` takes the place of the limit on the singular values.
    """

    def __init__(
        self,
        inputs: Tensor,
        lit: Tensor,
        outputs: Sequence[int],
        activation: Activation,
        tolerance: float = 1e-5,
        compiled: bool = True,
        marks: tuple[float, float] = MARKS,
        beyond: float | None = None,
        squared_norm: float | None = None,
    ) -> None:
        if len(outputs) != lit.shape[1]:  # the kernel checks no index
            raise ValueError(f"expected {lit.shape[1]} output neurons, got {len(outputs)}")
        self._inputs, self._activation = inputs, activation
        self._solver = Solver(tolerance, max_steps=60, step=0.8, strict=False)
        self._outputs = torch.as_tensor(outputs)
        sides = torch.where(lit.cpu(), 1.0, -1.0)
        at_lit, at_dark = _currents_at(marks, activation, inputs)[:, self._outputs]
        margin = BEYOND * (at_lit - at_dark) if beyond is None else beyond
        self._wanted = (
            torch.where(lit.cpu(), at_lit, at_dark) + margin * sides - inputs.cpu()[:, self._outputs]
        )
        self._direction, self._squared_norm = sides / SCALE, squared_norm
        self._compiled = compiled and inputs.shape[1] <= MANY_NEURONS
        self._singular_values = LeadingSingularValues()
        self._rates: Tensor | None = None

    def __call__(self, weights: Tensor) -> Tensor:
        if self._rates is None:
            self._inputs = self._inputs.to(weights)
            self._wanted, self._direction = self._wanted.to(weights), self._direction.to(weights)
            self._rates = torch.zeros_like(self._inputs)
        is_compiled = self._compiled and kernels_apply(weights, self._activation)
        loss = self._in_one_pass(weights, self._rates) if is_compiled else self._in_torch(weights)
        if self._squared_norm is None:
            return loss
        return loss + instability(weights, self._rates, self._activation, self._squared_norm)

    def _in_torch(self, weights: Tensor) -> Tensor:
        rates = self._solver(weights, self._inputs, self._activation, self._rates).rates
        self._rates = rates.detach()
        shortfall = ((self._wanted - rates @ weights[self._outputs].T) * self._direction).relu()
        hinge = 0.5 * torch.linalg.vector_norm(shortfall, 4).square() / shortfall.numel() ** 0.5
        if self._squared_norm is not None:
            return hinge
        excess = (self._singular_values(weights) - SPECTRUM_SHARE).relu()
        return hinge + SPECTRUM_WEIGHT * excess.square().sum()

    def _in_one_pass(self, weights: Tensor, rates: Tensor) -> Tensor:
        fixed, solver = weights.detach().contiguous(), self._solver
        matrix, gradient = fixed.numpy(), torch.zeros_like(fixed)
        value, residuals = kernels.add_hinge(
            matrix,
            *(part.numpy() for part in (self._inputs, rates, self._wanted, self._direction)),
            self._outputs.numpy(),
            self._activation.kernel_shape(len(matrix)),
            *solver.limits(fixed),
            gradient.numpy(),
        )
        solver.check(residuals, fixed)
        if self._squared_norm is None:
            vectors = self._singular_values.vectors(fixed).numpy()
            value += kernels.add_excess(matrix, vectors, SPECTRUM_SHARE, SPECTRUM_WEIGHT, gradient.numpy())
        return KnownGradient.apply(value, weights, gradient)


@torch.no_grad()
def _currents_at(marks: tuple[float, float], activation: Activation, like: Tensor) -> Tensor:
    """Return the currents [2, N] that evoke the `marks`, on the CPU. They are finite even out of reach."""
    rates = like.new_tensor(marks, dtype=torch.float64)[:, None].expand(2, like.shape[1])
    return activation.inverse(rates).nan_to_num(1.0).clamp(-1, 1).cpu()
