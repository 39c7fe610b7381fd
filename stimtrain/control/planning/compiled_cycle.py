"""`OneCycle`'s sums and their gradient on arrays, since at 100 neurons torch's overhead is most of a step."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.kernels import fixed_point, plasticity
from stimtrain.kernels.activation import slopes_of
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver
from stimtrain.model.gradient import first_order_only


class CompiledCycle:
    """Settles stimuli and sums over their weight changes, in float32.

    Args:
        arrays: those of a `WeightChange`.
        leak: of the gradient through synapses at zero; see `clip_signs`.
    """

    def __init__(self, weights: Tensor, activation: Activation, arrays: tuple[Any, ...], leak: float) -> None:
        self._like, self._weights = weights, weights.contiguous().numpy()
        self._shape, self._arrays, self._leak = activation.kernel_shape(len(weights)), arrays, float(leak)

    def __call__(self, solver: Solver, currents: Tensor, near: Tensor | None) -> tuple[Tensor, ...]:
        """Return the rates [B, N] under `currents` [B, N], and their residual, dU and |dJ|^2, each [B].

        The last two are differentiable in the currents.
        """
        if currents.requires_grad and torch.is_grad_enabled():
            return _Kernels.apply(currents, near, solver, self)
        return self.sums(solver, currents, near)

    def sums(self, solver: Solver, currents: Tensor, near: Tensor | None) -> tuple[Tensor, ...]:
        drive = np.ascontiguousarray(currents.numpy(force=True), np.float32)
        rates = np.zeros_like(drive)
        if near is not None:
            rates[:] = near.numpy()
        residuals = fixed_point.relax(self._weights, drive, rates, self._shape, *solver.limits(self._like))
        solver.check(residuals, self._like)
        return tuple(map(torch.from_numpy, (rates, residuals, *plasticity.totals(*self._arrays, rates))))

    def pull_back(self, solver: Solver, rates: np.ndarray, on_sums: np.ndarray) -> Tensor:
        """Return the gradient on the currents [B, N], from that on dU and |dJ|^2 [2, B] (Eq. 19)."""
        on_rates = plasticity.totals_backward(*self._arrays, rates, self._leak, on_sums)
        scale = np.abs(on_rates).max(1, keepdims=True) + np.finfo(np.float32).tiny
        slopes, unit = slopes_of(rates, self._shape), on_rates / scale
        adjoint = slopes * unit
        residuals = fixed_point.relax_adjoint(
            self._weights, slopes, unit, adjoint, *solver.limits(self._like)
        )
        solver.check(residuals, self._like, "gradients")
        return torch.from_numpy(adjoint * scale)


class _Kernels(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, currents: Tensor, near: Tensor | None, solver: Solver, cycle: CompiledCycle
    ) -> tuple[Tensor, ...]:
        results = cycle.sums(solver, currents, near)
        ctx.cycle, ctx.solver, ctx.rates = cycle, solver, results[0].numpy().copy()
        ctx.mark_non_differentiable(*results[:2])
        return results

    @staticmethod
    @first_order_only
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        on_sums = np.array([gradient.numpy() for gradient in gradients[2:]])
        return ctx.cycle.pull_back(ctx.solver, ctx.rates, on_sums), None, None, None
