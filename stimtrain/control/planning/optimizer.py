"""Projected descent with any `torch.optim` optimiser, on a common scale of step sizes."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from stimtrain.control.planning.dose import DoseLimit

OptimizerFactory = Callable[..., Optimizer]  # takes a list of tensors, as an optimiser's class does

# What differs from torch's defaults, unless the user gives it; the first class that matches counts. A descent
# has only hundreds of steps, and gradients that change as synapses cross zero, so averages are short.
_DEFAULTS: dict[type, dict[str, Any]] = {
    torch.optim.SGD: {"momentum": 0.9},
    torch.optim.RMSprop: {"alpha": 0.97, "momentum": 0.9},
    # Without its own max_eval, one iteration would leave a line search no evaluation.
    torch.optim.LBFGS: {"max_iter": 1, "max_eval": 8, "history_size": 10},
    Optimizer: {"betas": (0.95, 0.97)},
}
# The learning rate at which an optimiser moves a control by about 1, on gradients of unit size.
_PACES: dict[type, float] = {
    torch.optim.SGD: 0.1,
    torch.optim.RMSprop: 0.1,
    torch.optim.Adagrad: 2.5,
    torch.optim.Adadelta: 100.0,
    Optimizer: 1.0,
}


class ProjectedOptimizer:
    """Steps a torch optimiser on `controls`, and keeps them between `low` and `high`, and within a `dose`.

    The loss falls by orders of magnitude in a descent, so each gradient is scaled to a root mean square of 1.
    `step_size`, in units of r_max, is then about the move of a control under Adam, and `_PACES` brings other
    optimisers near that. An `lr` that the user gave the optimiser takes its place.
    """

    def __init__(
        self,
        factory: OptimizerFactory,
        controls: Tensor,
        low: float,
        high: float | Tensor,
        step_size: float,
        dose: DoseLimit | None = None,
    ) -> None:
        self._controls, self._dose = controls.requires_grad_(), dose
        self._bounds = [torch.as_tensor(bound).to(controls) for bound in (low, high)]
        self._optimizer = _build(factory, controls, step_size)
        self._full_rate = self._optimizer.param_groups[0].get("lr", step_size)
        self._project()

    def step(self, loss: Tensor, evaluate: Callable[[], Tensor], share: float) -> None:
        """Descend from the controls that gave `loss`, by `share` of the step size.

        Args:
            evaluate: gives the loss again, for an optimiser that tries several points in one step.
        """
        scale = self._backward(loss)
        known, before = [scale * loss.item()], self._controls.detach().clone()

        def closure() -> Any:
            if known:
                return known.pop()
            if not self._is_finite:
                return math.inf
            self._project()
            with torch.enable_grad():
                again = evaluate()
            return self._backward(again, scale=scale) * again.item()

        self._optimizer.param_groups[0]["lr"] = share * self._full_rate
        self._optimizer.step(closure)
        if not self._is_finite:  # as when a line search interpolates between equal points
            self._controls.detach().copy_(before)
            self._optimizer.state.clear()
        self._project()

    def retreat(self, earlier: Tensor) -> None:
        """Go halfway back to `earlier` controls, and halve the optimiser's momentum, if it has any."""
        self._controls.detach().lerp_(earlier, 0.5)
        for name, value in self._optimizer.state[self._controls].items():
            if name in ("exp_avg", "momentum_buffer") and value is not None:
                value.mul_(0.5)

    def _backward(self, loss: Tensor, scale: float | None = None) -> float:
        """Set the controls' scaled gradient, and return its scale. One that is not finite becomes 0."""
        controls = self._controls
        controls.grad = None
        if loss.requires_grad:
            loss.backward(inputs=[controls])
        if controls.grad is None:
            controls.grad = torch.zeros_like(controls)
        if self._dose:
            self._dose.charge(controls.detach(), controls.grad)
        if isinstance(self._optimizer, torch.optim.LBFGS):  # it would count on gains beyond the bounds
            low, high = self._bounds
            controls.grad.masked_fill_(torch.where(controls.grad > 0, controls <= low, controls >= high), 0)
        size = float(torch.linalg.vector_norm(controls.grad, dtype=torch.float64)) / controls.numel() ** 0.5
        if not 1e-30 < size < math.inf:
            controls.grad.zero_()
            return scale or 1.0
        controls.grad *= (scale := scale or 1 / size)
        return scale

    @property
    def _is_finite(self) -> bool:
        return math.isfinite(self._controls.detach().sum())

    def _project(self) -> None:
        self._controls.detach().clamp_(*self._bounds)
        if self._dose:
            self._dose.project(self._controls.detach())


def optimizer_problems(factory: Any) -> list[str]:
    """Name what keeps `factory` from making an optimiser that can take a step."""
    target = factory.func if isinstance(factory, partial) else factory
    if target is torch.optim.Adam and not getattr(factory, "keywords", None):
        return []  # making any optimiser imports torch's compiler, which a run that never plans can spare
    name = getattr(target, "__name__", type(target).__name__)
    if not callable(target) or (isinstance(target, type) and not issubclass(target, Optimizer)):
        return [f"controller.optimizer must be a subclass of torch.optim.Optimizer, got {name}"]
    controls = torch.ones(2, 2)
    try:
        with torch.enable_grad():
            ProjectedOptimizer(factory, controls, 0, 1, 0.1).step(controls.sum(), controls.sum, 1.0)
    except Exception as error:  # each optimiser refuses its arguments in its own way
        given = ", ".join(f"{key}={value!r}" for key, value in getattr(factory, "keywords", {}).items())
        return [f"controller.optimizer {name}({given}) cannot be used: {error}"]
    return []


def _build(factory: OptimizerFactory, controls: Tensor, step_size: float) -> Optimizer:
    """A class, bare or partial, gets the defaults above. Any other function is taken at its word."""
    kind, given = (factory.func, factory.keywords) if isinstance(factory, partial) else (factory, {})
    if not isinstance(kind, type):
        if not isinstance(optimizer := factory([controls]), Optimizer):
            raise TypeError(f"it makes a {type(optimizer).__name__}, which is no torch.optim.Optimizer")
        return optimizer
    rate = step_size * next(pace for base, pace in _PACES.items() if issubclass(kind, base))
    wanted = {"lr": rate} | next(own for base, own in _DEFAULTS.items() if issubclass(kind, base))
    wanted["step_sizes"] = (1e-3 * rate, rate)  # Rprop's bounds on its moves
    wanted = {name: value for name, value in wanted.items() if name not in given}
    takes = inspect.signature(kind).parameters
    optimizer = factory([controls], **{name: value for name, value in wanted.items() if name in takes})
    group = optimizer.param_groups[0]  # a subclass may hide its arguments behind **kwargs
    group.update({name: value for name, value in wanted.items() if name in group})
    return optimizer
