"""The stationary state r = phi(J r + f), with gradients by the implicit function theorem."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stimtrain.kernels import fixed_point as kernels
from stimtrain.kernels.dispatch import kernels_apply
from stimtrain.model.activation import Activation

# With more neurons and more stimuli than these, torch's matrix product on several threads is faster.
MANY_NEURONS, MANY_STIMULI = 200, 16


class ConvergenceError(RuntimeError):
    """The rates, or their gradient, did not settle."""


@dataclass
class Unconverged:
    """How many solves ran out of steps, one for each stimulus, and their largest residual."""

    count: int = 0
    residual: float = 0.0


_TALLY: ContextVar[Unconverged | None] = ContextVar("tally", default=None)


@contextmanager
def count_unconverged() -> Iterator[Unconverged]:
    """Count the solves in this block that do not converge. An inner block keeps its own count."""
    token = _TALLY.set(tally := Unconverged())
    try:
        yield tally
    finally:
        _TALLY.reset(token)


class FixedPoint(NamedTuple):
    rates: Tensor  # [..., N]
    residual: Tensor  # [...], the largest |phi(J r + f) - r| of each sample
    converged: Tensor  # [...], bool


@dataclass(frozen=True)
class Solver:
    """Integrates tau_n dr/dt = -r + phi(J r + f) (Eq. 1) by Euler steps until the rates stop moving.

    Following the dynamics finds the stable state that tissue would reach, which Newton's or Anderson's
    method need not where there are several. It is slow when the relaxation time is long.

    Attributes:
        tolerance: on the largest residual; by default 1e-12 in float64 and 1e-6 in float32.
        step: in units of tau_n. 1 is fastest, and safe while the singular values of J are below 1.
        strict: raise `ConvergenceError`; if false, read `FixedPoint.converged` or use `count_unconverged`.
        compiled: use the compiled loop where it applies and is faster.
    """

    tolerance: float | None = None
    max_steps: int = 5000
    step: float = 0.5
    strict: bool = True
    compiled: bool = True

    def __call__(
        self, weights: Tensor, stimulation: Tensor, activation: Activation, start: Tensor | None = None
    ) -> FixedPoint:
        """Settle from rest, or from `start`, under `stimulation` [..., N] with `weights` [N, N].

        A batch of weights [K, N, N] gives rates [K, ..., N]: each network under every stimulus.
        """
        if weights.ndim > 2:
            states = [self(matrix, stimulation, activation, start) for matrix in weights]
            return FixedPoint(*map(torch.stack, zip(*states, strict=True)))
        batch = stimulation.reshape(-1, len(weights))
        initial = torch.zeros_like(batch) if start is None else start.detach().reshape(batch.shape)
        own = (*activation.parameters(), *activation.buffers()) if torch.is_grad_enabled() else ()
        own = tuple(tensor for tensor in own if tensor.requires_grad)
        rates, residual = _Implicit.apply(weights, batch, initial, activation, self, *own)
        residual = residual.reshape(stimulation.shape[:-1])
        return FixedPoint(rates.reshape(stimulation.shape), residual, residual <= self.limits(rates)[1])

    def limits(self, like: Tensor) -> tuple[float, float, int]:
        """Return the step, the tolerance for tensors such as `like`, and the most steps."""
        default = 1e-12 if like.dtype == torch.float64 else 1e-6
        return float(self.step), float(default if self.tolerance is None else self.tolerance), self.max_steps

    def check(self, residuals: np.ndarray, like: Tensor, what: str = "rates") -> None:
        """Raise if strict, and otherwise count, for the `residuals` [stimuli] that are above tolerance."""
        failed = len(residuals) - int(np.count_nonzero(residuals <= self.limits(like)[1]))
        if failed and self.strict:
            raise ConvergenceError(
                f"the {what} of {failed} of {len(residuals)} stimuli did not settle in "
                f"{self.max_steps} steps (residual {residuals.max():.3g})"
            )
        if failed and (tally := _TALLY.get()):
            tally.count += failed
            tally.residual = max(tally.residual, float(np.nan_to_num(residuals.max(), nan=np.inf)))

    def _uses_kernel(self, batch: Tensor, *modules: Activation) -> bool:
        is_large = len(batch) > MANY_STIMULI and batch.shape[1] > MANY_NEURONS
        return self.compiled and not is_large and kernels_apply(batch, *modules)

    def _iterate(self, update: Callable[[Tensor], Tensor], state: Tensor, relative: bool = False) -> Tensor:
        residual, (step, tolerance, max_steps) = state.new_zeros(len(state)), self.limits(state)
        for _ in range(max_steps):
            change = update(state) - state
            state.add_(change, alpha=step)
            residual = change.abs_().amax(-1)
            if relative:
                residual /= state.abs().amax(-1).clamp_min_(1)
            if not (residual > tolerance).any():
                break
        return residual

    def _relax(self, weights: Tensor, stimulation: Tensor, rates: Tensor, activation: Activation) -> Tensor:
        """Integrate `rates` [stimuli, N] in place, and return their residuals."""
        if not self._uses_kernel(rates, activation):
            return self._iterate(lambda state: activation(torch.addmm(stimulation, state, weights.T)), rates)
        arrays, shape = _arrays(weights, stimulation, rates), activation.kernel_shape(len(weights))
        return torch.from_numpy(kernels.relax(*arrays, shape, *self.limits(rates)))

    def _pull_back(self, weights: Tensor, slopes: Tensor, gradient: Tensor) -> Tensor:
        """Return the gradient on the stimulation, D (Id - J.T D)^-1 times that on the rates (Eq. 19)."""
        if torch.is_grad_enabled():  # a higher derivative is wanted, so autograd must see the solve
            identity = torch.eye(len(weights)).to(weights)
            return torch.linalg.solve(
                identity - slopes[..., None] * weights.T, (slopes * gradient)[..., None]
            )[..., 0]
        scale = gradient.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(gradient.dtype).tiny)
        unit = gradient / scale
        adjoint = (slopes * unit).contiguous()
        if self._uses_kernel(adjoint):
            residuals = kernels.relax_adjoint(*_arrays(weights, slopes, unit, adjoint), *self.limits(unit))
        else:
            residual = self._iterate(lambda a: torch.addmm(unit, a, weights).mul_(slopes), adjoint, True)
            residuals = residual.cpu().numpy()
        self.check(residuals, unit, "gradients")
        return adjoint * scale


# A network in training may oscillate or hold a marginal state, and must be followed all the same.
PRECISE = Solver(tolerance=1e-7, max_steps=600, strict=False)
ROUGH = Solver(tolerance=1e-4, max_steps=200, strict=False)
WARM = Solver(tolerance=1e-4, max_steps=40, step=0.8, strict=False)  # for a start from the last solution


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


class _Implicit(torch.autograd.Function):
    """The fixed point as a function of J (Eq. 15), of f (Eq. 19) and of the activation's `own` tensors."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        weights, stimulation, initial, phi, solver, *_ = inputs
        rates = initial.clone(memory_format=torch.contiguous_format)
        residual = solver._relax(weights, stimulation, rates, phi)
        solver.check(residual.cpu().numpy(), rates)
        return rates, residual

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        weights, stimulation, _, ctx.phi, ctx.solver, *ctx.own = inputs
        ctx.save_for_backward(weights, stimulation, output[0])
        ctx.mark_non_differentiable(output[1])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, tuple[int, int]]:
        """Solve for each member in turn, since each takes its own number of steps."""
        members = (
            (part if dim is None else part.select(dim, k) for part, dim in zip(inputs, in_dims, strict=True))
            for k in range(info.batch_size)
        )
        states = [_Implicit.apply(*member) for member in members]
        return tuple(map(torch.stack, zip(*states, strict=True))), (0, 0)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.own and torch.is_grad_enabled():
            raise RuntimeError("the fixed point has no second derivative if its activation is being fitted")
        weights, stimulation, rates = ctx.saved_tensors
        currents = torch.addmm(stimulation, rates, weights.T)
        adjoint = ctx.solver._pull_back(weights, ctx.phi.slope_at(currents, rates), gradients[0])
        on_own: tuple[Tensor, ...] = ()
        if ctx.own:
            on_rates = gradients[0] + adjoint @ weights
            with torch.enable_grad():
                on_own = torch.autograd.grad(ctx.phi(currents), ctx.own, on_rates, materialize_grads=True)
        return adjoint.T @ rates if ctx.needs_input_grad[0] else None, adjoint, None, None, None, *on_own
