"""What a plasticity rule is, and the family of rules that the fast planner and the rule fit know."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn


class PlasticityRule(nn.Module, ABC):
    """tau_s dJ/dt = gain * forward(...). One cycle is an Euler step of `dt`, in units of tau_s."""

    def __init__(self, gain: float = 25.0, dt: float = 0.003) -> None:
        super().__init__()
        if not (0 < gain < np.inf and 0 < dt < np.inf):
            raise ValueError(f"a rule's gain and dt must be positive and finite, got {gain} and {dt}")
        self.gain = gain
        self.dt = dt

    @abstractmethod
    def forward(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> Tensor:
        """The drift of `weights` [..., N, N], from differentiable torch operations.

        `post` [..., N, 1] and `pre` [..., 1, N] are the rates; `signs` [N] the presynaptic types, +-1.
        """

    def change(self, weights: Tensor, rates: Tensor, signs: Tensor) -> Tensor:
        """One cycle's change at `rates` [..., N], before the mask and the sign clip."""
        return self.gain * self.dt * self(weights, rates.unsqueeze(-1), rates.unsqueeze(-2), signs)

    def step(
        self, weights: Tensor, rates: Tensor, signs: Tensor, mask: Tensor, revival: float = 0.0
    ) -> Tensor:
        """The weights after one cycle. See `clip_signs` for `revival`."""
        return clip_signs(weights + mask * self.change(weights, rates, signs), signs, revival)

    def mismatched(self, level: float, n_neurons: int, rng: np.random.Generator) -> "PlasticityRule":
        """This rule with relative errors up to `level`: by default, on the pace of each synapse."""
        return _Repaced(self, _errors(level, (n_neurons, n_neurons), rng))


class PolynomialRule(PlasticityRule):
    """A rule that is a weighted sum of `TERMS`, with weights that go by the presynaptic type.

    A subclass registers its parameters with `_by_type` and writes `coefficients` in terms of them.
    """

    TERMS = ("post * pre", "pre", "post^2 * pre", "|J| * post^2", "|J|", "max(|J| / bound - 1, 0)^2")
    SHARED: tuple[str, ...] = ()  # parameters whose mismatch is one factor for the whole tissue

    def __init__(self, bound: float | None, gain: float, dt: float) -> None:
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

    def _by_type(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            pair = np.array(value, dtype=float)
            if pair.shape not in ((), (2,)) or not np.isfinite(pair).all():
                raise ValueError(
                    f"a rule's {name} must be a finite number or an [excitatory,inhibitory] pair: {value}"
                )
            self.register_buffer(name, torch.tensor(pair).expand(2).reshape(2, 1, 1).clone())


def clip_signs(weights: Tensor, signs: Tensor, revival: float = 0.0) -> Tensor:
    """Set weights of the wrong sign to 0.

    The true gradient is blind to a synapse held at 0. With `revival` above 0, that share of it passes
    wherever descent would make the synapse grow, without which planning stalls.
    """
    return _SignClip.apply(weights, signs, revival)


class _SignClip(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, signs: Tensor, revival: float) -> Tensor:
        alive = weights * signs > 0
        ctx.save_for_backward(alive, signs)
        ctx.revival = revival
        return weights * alive

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        (gradient,), (alive, signs) = gradients, ctx.saved_tensors
        revived = ctx.revival * gradient * (gradient * signs < 0)
        return torch.where(alive, gradient, revived), None, None


class _Repaced(PlasticityRule):
    pace: Tensor

    def __init__(self, rule: PlasticityRule, pace: Tensor) -> None:
        super().__init__(rule.gain, rule.dt)
        self.rule = rule
        self.register_buffer("pace", pace)

    def forward(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> Tensor:
        return self.pace * self.rule(weights, post, pre, signs)


def _errors(level: float, shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    return torch.as_tensor(1 + level * rng.uniform(-1, 1, shape), dtype=torch.float64)
