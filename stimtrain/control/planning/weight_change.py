"""The sums over one cycle's weight change dJ that the paper's objective needs (Eq. 16 and 17)."""

from typing import Any, cast

import torch
from torch import Tensor

from stimtrain.kernels import plasticity as kernels
from stimtrain.kernels.dispatch import kernels_apply
from stimtrain.model.gradient import first_order_only
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule


class WeightChange:
    """Maps rates [B, N] to slope . dJ and |dJ|^2, each [B] and differentiable.

    Args:
        slope: [N, N], the cost's gradient in the weights.
        leak: of the gradient through synapses at zero; see `clip_signs`.

    Attributes:
        arrays: the kernels' first arguments, or None if the rule is not theirs.
    """

    def __init__(
        self, weights: Tensor, signs: Tensor, mask: Tensor, rule: PlasticityRule, slope: Tensor, leak: float
    ) -> None:
        self._weights, self._signs, self._mask, self._rule = weights, signs, mask, rule
        self._slope, self._leak, self.arrays = slope, leak, None
        self._has_state = rule.has_state(signs)
        if kernels_apply(weights, rule):
            polynomial = cast(PolynomialRule, rule)
            sizes, exists, on_sizes = (
                m.T.contiguous().numpy() for m in (weights * signs, mask, slope * signs)
            )
            self.arrays = (sizes, exists, polynomial.kernel_terms(signs), float(polynomial.bound), on_sizes)

    def __call__(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        if self.arrays:
            return _Kernels.apply(rates, self.arrays, float(self._leak)).unbind()
        rest = (self._signs, self._mask, self._leak)
        if self._has_state:  # it belongs to one network, and so cannot serve a batch
            after = torch.stack([self._rule.fork().step(self._weights, row, *rest) for row in rates])
        else:
            after = self._rule.step(self._weights, rates, *rest)
        change = (after - self._weights).to(rates)
        return (self._slope * change).sum((-2, -1)), change.square().sum((-2, -1))


class _Kernels(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rates: Tensor, arrays: tuple[Any, ...], leak: float) -> Tensor:
        ctx.arguments, ctx.leak = (*arrays, rates.detach().numpy().copy()), leak
        return torch.from_numpy(kernels.totals(*ctx.arguments))

    @staticmethod
    @first_order_only
    def backward(ctx: Any, on_sums: Tensor) -> tuple[Tensor, None, None]:
        on_rates = kernels.totals_backward(*ctx.arguments, ctx.leak, on_sums.contiguous().numpy())
        return torch.from_numpy(on_rates), None, None
