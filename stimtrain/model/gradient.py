"""Hands autograd a gradient that was worked out together with its value."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def with_gradient(value: float, *pairs: tuple[Tensor, np.ndarray]) -> Tensor:
    """A scalar whose gradient on each pair's tensor is that pair's array."""
    tensors, gradients = zip(*pairs, strict=True)
    return _Known.apply(value, gradients, *tensors)


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: float, gradients: tuple[np.ndarray, ...], *tensors: Tensor) -> Tensor:
        ctx.gradients = gradients
        return torch.scalar_tensor(value, dtype=tensors[0].dtype)

    @staticmethod
    def backward(ctx: Any, *on_value: Tensor) -> tuple[Tensor | None, ...]:
        factor = on_value[0].item()
        return None, None, *(torch.from_numpy(factor * gradient) for gradient in ctx.gradients)
