"""Hands gradients that were worked out by a kernel to autograd."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def first_order_only(backward: Callable[..., Any]) -> Callable[..., Any]:
    """Make a `backward` method raise when its own derivative is asked for.

    torch's `once_differentiable` lets that pass in silence if the incoming gradient is a constant.
    """

    @functools.wraps(backward)
    def checked(ctx: Any, *gradients: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("a compiled kernel has no second derivative, so create_graph=True is refused")
        return backward(ctx, *gradients)

    return checked


class KnownGradient(torch.autograd.Function):
    """`apply` returns `value` as a scalar tensor whose gradient on `argument` is the one given."""

    @staticmethod
    def forward(ctx: Any, value: float, argument: Tensor, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient
        return argument.new_tensor(value)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, on_value: Tensor) -> tuple[Tensor | None, ...]:
        return None, on_value * ctx.gradient, None
