"""What a plasticity rule is, and the family of rules that the fast planner and the rule fit know."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.kernels.dispatch import kernels_apply, overrides, repeated_in_kernels
from stimtrain.model.constants import ModuleWithConstants

USUAL_DT, USUAL_SECONDS = 0.003, 30.0  # the time step of a cycle, and the seconds that it stands for


class PlasticityRule(ModuleWithConstants, ABC):
    """The drift of the weights, tau_s dJ/dt = gain * forward(...), of which the paper's Eq. 2 is one case.

    One cycle is an Euler step of `dt`, in units of tau_s. By default that is 0.003 for a cycle of 30 seconds,
    and in proportion for another; a `dt` that is given holds under any clock.

    A rule with state, such as a sliding threshold, holds it in buffers and defines `next_state`. Whoever
    follows a tissue calls `advance` once a cycle, and makes every other prediction on a `fork`.
    """

    CONSTANTS: tuple[str, ...] = ("gain", "dt", "cycle_seconds")  # in this order: setting dt clears the last

    def __init__(self, gain: float = 25.0, dt: float | None = None) -> None:
        super().__init__()
        if not (0 < gain < np.inf and (dt is None or 0 < dt < np.inf)):
            raise ValueError(f"a rule's gain and dt must be positive and finite, got {gain} and {dt}")
        self.gain = gain
        self.dt = USUAL_DT if dt is None else dt
        self.cycle_seconds = USUAL_SECONDS if dt is None else None  # that dt stands for, unless it was given

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "dt":
            self.cycle_seconds = None

    def for_cycle(self, seconds: float) -> Self:
        """Return a copy for cycles of so many `seconds`."""
        rule = self.fork()
        for part in rule.modules():
            if isinstance(part, PlasticityRule) and part.cycle_seconds:
                part.dt, part.cycle_seconds = part.dt * (seconds / part.cycle_seconds), seconds
        return rule

    @abstractmethod
    def forward(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> Tensor:
        """Return the drift of `weights` [..., N, N], from differentiable torch operations.

        `post` [..., N, 1] and `pre` [..., 1, N] are the rates; `signs` [N] the presynaptic types, +-1.
        """

    def change(self, weights: Tensor, rates: Tensor, signs: Tensor) -> Tensor:
        """Return one cycle's change at `rates` [..., N], before the mask and the sign clip."""
        return self.gain * self.dt * self(weights, rates.unsqueeze(-1), rates.unsqueeze(-2), signs)

    def step(self, weights: Tensor, rates: Tensor, signs: Tensor, mask: Tensor, leak: float = 0.0) -> Tensor:
        """Return the weights after one cycle (Eq. 18). See `clip_signs` for `leak`."""
        return clip_signs(weights + mask * self.change(weights, rates, signs), signs, leak)

    def next_state(self, weights: Tensor, rates: Tensor, signs: Tensor) -> dict[str, Tensor]:
        """Return the buffers that a cycle at `rates` [N] changes, by name and with their new values."""
        return {}

    def advance(
        self, weights: Tensor, rates: Tensor, signs: Tensor, mask: Tensor, leak: float = 0.0
    ) -> Tensor:
        """Return the weights after one cycle, as `step` does, and move the rule's state on by that cycle."""
        after = self.step(weights, rates, signs, mask, leak)
        for name, value in self.next_state(weights, rates, signs).items():
            if name not in self._buffers:
                raise InputError(
                    f"{type(self).__name__}.next_state returns {name!r}, which is no buffer: "
                    f"call self.register_buffer({name!r}, ...) in __init__"
                )
            setattr(self, name, value)
        return after

    def fork(self) -> Self:
        """Return a copy with a state of its own. Gradients still reach this rule's tensors."""
        shared: dict[int, Any] = {id(parameter): parameter for parameter in self.parameters()}
        for module in self.modules():  # deepcopy refuses a tensor that is part of a graph
            held = (*vars(module).values(), *module._buffers.values())
            shared |= {id(value): value.clone() for value in held if isinstance(value, Tensor)}
        return copy.deepcopy(self, shared)

    def has_state(self, signs: Tensor) -> bool:
        """Return whether cycles change a buffer, by `next_state` or otherwise, among neurons of `signs`."""
        if overrides(self, "next_state", _NO_STATE):
            return True
        if kernels_apply(signs, self) or not any(module._buffers for module in self.modules()):
            return False
        trial, mask = self.fork(), signs.new_ones(len(signs), len(signs))
        with torch.no_grad():
            trial.advance(0.01 * signs * mask, torch.linspace(0.01, 0.4, len(signs)).to(signs), signs, mask)
        before = dict(self.named_buffers())
        return not all(
            name in before and now.equal(before[name].to(now)) for name, now in trial.named_buffers()
        )

    @property
    def has_own_step(self) -> bool:
        """Whether `step` is overridden, so that a cycle need not be the masked and clipped `change`."""
        return overrides(self, "step", _EULER_STEP)

    def mismatched(self, level: float, n_neurons: int, rng: np.random.Generator) -> "PlasticityRule":
        """Return this rule with relative errors up to `level`: by default, on the pace of each synapse."""
        return _Repaced(self, _errors(level, (n_neurons, n_neurons), rng))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, buffer in self._buffers.items():  # a state may start as one number for all neurons
            if (stored := state_dict.get(prefix + name)) is not None and (buffer is None or not buffer.ndim):
                self._buffers[name] = stored.to(buffer.device if buffer is not None else stored, copy=True)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


_EULER_STEP, _NO_STATE = PlasticityRule.step, PlasticityRule.next_state


@repeated_in_kernels("forward", "change", "step", "next_state", "advance", "terms", "by_column")
class PolynomialRule(PlasticityRule):
    """A rule that is a weighted sum of `TERMS`, with weights that go by the presynaptic type.

    A subclass registers its parameters with `_by_type` and writes `coefficients` in terms of them.
    """

    CONSTANTS = (*PlasticityRule.CONSTANTS, "bound")
    TERMS = ("post * pre", "pre", "post^2 * pre", "|J| * post^2", "|J|", "max(|J| / bound - 1, 0)^2")
    SHARED: tuple[str, ...] = ()  # parameters whose mismatch is one factor for the whole tissue

    def __init__(self, bound: float | None, gain: float, dt: float | None) -> None:
        super().__init__(gain, dt)
        if bound is not None and not bound > 0:
            raise ValueError(f"a rule's bound must be positive, got {bound}")
        self.bound = np.inf if bound is None else bound

    @abstractmethod
    def coefficients(self) -> list[Tensor]:
        """The weight of each term: [2, 1, 1] for (excitatory, inhibitory), or [2, N, N] with mismatch."""

    def terms(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> list[Tensor]:
        size = weights * signs
        excess = (size / self.bound - 1).relu()
        return [post * pre, pre, post**2 * pre, size * post**2, size, signs * excess**2]

    def by_column(self, signs: Tensor) -> list[Tensor]:
        """The coefficients that apply to each column, given its type."""
        return [torch.where(signs > 0, pair[0], pair[1]).to(signs) for pair in self.coefficients()]

    def forward(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> Tensor:
        pairs = zip(self.by_column(signs), self.terms(weights, post, pre, signs), strict=True)
        return sum((coefficient * term for coefficient, term in pairs), torch.zeros_like(weights))

    def mismatched(self, level: float, n_neurons: int, rng: np.random.Generator) -> Self:
        rule = copy.deepcopy(self)
        for name, value in self.named_buffers():
            shape = () if name in self.SHARED else (n_neurons, n_neurons)
            setattr(rule, name, value * _errors(level, shape, rng).to(value))
        return rule

    @property
    def fits_kernels(self) -> bool:
        """Whether all synapses of a type share their coefficients, as the kernels assume."""
        shared = all(pair.shape == (2, 1, 1) for pair in self.coefficients())
        return shared and not any(isinstance(value, Tensor) for value in (self.gain, self.dt, self.bound))

    def kernel_terms(self, signs: Tensor) -> np.ndarray:
        """Return one cycle's change in |J| [terms, N] for each term and presynaptic neuron."""
        terms = self.gain * self.dt * torch.cat(self.by_column(signs)).detach()
        terms[:-1] *= signs  # the last term holds its own sign
        return terms.numpy()

    def _by_type(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            pair = _as_tensor(value)
            if pair.shape not in ((), (2,)) or not pair.isfinite().all():
                raise ValueError(
                    f"a rule's {name} must be a finite number or an [excitatory,inhibitory] pair: {value}"
                )
            pair = pair.expand(2)[:, None, None]  # a view, so that it follows an optimiser's steps
            self.register_buffer(name, pair if pair.requires_grad else pair.double().clone())


def _as_tensor(value: Any) -> Tensor:
    """Return a number, a tensor or a pair of either as a tensor, which keeps their gradients."""
    if isinstance(value, list | tuple) and any(isinstance(part, Tensor) for part in value):
        return torch.stack([_as_tensor(part) for part in value])
    return value if isinstance(value, Tensor) else torch.tensor(np.array(value, dtype=float))


def clip_signs(weights: Tensor, signs: Tensor, leak: float = 0.0) -> Tensor:
    """Set weights of the wrong sign to 0, as Dale's law demands (the bracket of Eq. 18).

    The true gradient is blind to a synapse held at 0, which stalls planning. `leak`, from 0 to 1, is the
    share of the gradient that passes all the same, wherever descent would make the synapse grow.
    """
    return _SignClip.apply(weights, signs, leak) if leak else weights * (weights * signs > 0)


class _SignClip(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, signs: Tensor, leak: float) -> Tensor:
        alive = weights * signs > 0
        ctx.save_for_backward(alive, signs)
        ctx.leak = leak
        return weights * alive

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        (gradient,), (alive, signs) = gradients, ctx.saved_tensors
        leaked = ctx.leak * gradient * (gradient * signs < 0)
        return torch.where(alive, gradient, leaked), None, None


class _Repaced(PlasticityRule):
    """Another rule, with a factor [N, N] on the pace of each synapse."""

    pace: Tensor

    def __init__(self, rule: PlasticityRule, pace: Tensor) -> None:
        super().__init__(rule.gain, rule.dt)
        self.rule = rule
        self.register_buffer("pace", pace)

    def forward(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> Tensor:
        return self.pace * self.rule(weights, post, pre, signs)

    def change(self, weights: Tensor, rates: Tensor, signs: Tensor) -> Tensor:
        return self.pace * self.rule.change(weights, rates, signs)

    def step(self, weights: Tensor, rates: Tensor, signs: Tensor, mask: Tensor, leak: float = 0.0) -> Tensor:
        return self.rule.step(weights, rates, signs, self.pace * mask, leak)

    def advance(
        self, weights: Tensor, rates: Tensor, signs: Tensor, mask: Tensor, leak: float = 0.0
    ) -> Tensor:
        return self.rule.advance(weights, rates, signs, self.pace * mask, leak)

    def has_state(self, signs: Tensor) -> bool:
        return self.rule.has_state(signs)

    @property
    def has_own_step(self) -> bool:
        return self.rule.has_own_step


def _errors(level: float, shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    return torch.as_tensor(1 + level * rng.uniform(-1, 1, shape), dtype=torch.float64)
