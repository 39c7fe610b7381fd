"""Scalars together with their gradients, through autograd or around it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Differentiated(ABC):
    """A scalar function of the weights that works out its own gradient. Calling it hands that to autograd."""

    @abstractmethod
    def value_and_gradient(self, weights: Tensor) -> tuple[float, Tensor]:
        """`weights` are outside autograd."""

    def __call__(self, weights: Tensor) -> Tensor:
        return _Known.apply(weights, *self.value_and_gradient(weights.detach()))


def value_and_gradient(function: Callable[[Tensor], Tensor], weights: Tensor) -> tuple[float, Tensor]:
    if isinstance(function, Differentiated):
        return function.value_and_gradient(weights)
    value, (gradient,) = by_autograd(function, weights)
    return value, gradient


def by_autograd(function: Callable[..., Tensor], *arguments: Tensor) -> tuple[float, tuple[Tensor, ...]]:
    """A scalar, and its gradient on each argument."""
    with torch.enable_grad():
        leaves = [argument.detach().requires_grad_() for argument in arguments]
        value = function(*leaves)
    if not value.requires_grad:
        return value.item(), tuple(map(torch.zeros_like, arguments))
    return value.item(), torch.autograd.grad(value, leaves, materialize_grads=True)


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, value: float, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient
        return weights.new_tensor(value)

    @staticmethod
    def backward(ctx: Any, *on_value: Tensor) -> tuple[Tensor, None, None]:
        return on_value[0] * ctx.gradient, None, None
