"""The plasticity rules that ship. A pair is (excitatory, inhibitory), by the presynaptic neuron."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from stimtrain.model.plasticity import PolynomialRule

ByType = float | Sequence[float]


class HebbianRule(PolynomialRule):
    """The paper's rule (Eq. 2), with the parameters of the digits task by default.

        eta (r_i - theta) r_j - beta1 |J| (r_i^2 - theta0^2) - beta2 sign(J) max(|J| / bound - 1, 0)^2

    Inhibition is Hebbian if its eta is positive, and anti-Hebbian if it is negative.
    """

    SHARED = ("beta1", "beta2")
    eta: Tensor
    theta: Tensor
    theta0: Tensor
    beta1: Tensor
    beta2: Tensor

    def __init__(
        self,
        eta: ByType = (1.0, -1.2),
        theta: ByType = (0.08, 0.12),
        theta0: ByType = 0.16,
        beta1: ByType = 0.8,
        beta2: ByType = 0.6,
        bound: float | None = 0.25,
        gain: float = 25.0,
        dt: float | None = None,
    ) -> None:
        super().__init__(bound, gain, dt)
        self._by_type(eta=eta, theta=theta, theta0=theta0, beta1=beta1, beta2=beta2)

    def coefficients(self) -> list[Tensor]:
        eta, beta1 = self.eta, self.beta1
        return [eta, -eta * self.theta, torch.zeros_like(beta1), -beta1, beta1 * self.theta0**2, -self.beta2]

    def replace(self, **changes: Any) -> Self:
        """Return a copy, of the same class, with some parameters changed."""
        checked, rule = HebbianRule(**changes), self.fork()
        for name in changes:
            value = getattr(checked, name)
            setattr(rule, name, value.to(getattr(self, name)) if isinstance(value, Tensor) else value)
        return rule

    def with_inhibition(self, hebbian: bool) -> Self:
        """A copy in which only the sign of the inhibitory eta is set."""
        excitatory, inhibitory = self.eta.flatten().tolist()
        return self.replace(eta=(excitatory, abs(inhibitory) if hebbian else -abs(inhibitory)))


class BCMRule(PolynomialRule):
    """Bienenstock, Cooper and Munro's rule, with a fixed threshold and the paper's soft bound.

        eta r_i (r_i - theta) r_j - beta2 sign(J) max(|J| / bound - 1, 0)^2

    The default eta gives about the Hebbian rule's pace at a rate of 0.2.
    """

    SHARED = ("beta2",)
    eta: Tensor
    theta: Tensor
    beta2: Tensor

    def __init__(
        self,
        eta: ByType = (5.0, -6.0),
        theta: ByType = (0.08, 0.12),
        beta2: ByType = 0.6,
        bound: float | None = 0.25,
        gain: float = 25.0,
        dt: float | None = None,
    ) -> None:
        super().__init__(bound, gain, dt)
        self._by_type(eta=eta, theta=theta, beta2=beta2)

    def coefficients(self) -> list[Tensor]:
        absent = torch.zeros_like(self.beta2)
        return [-self.eta * self.theta, absent, self.eta, absent, absent, -self.beta2]


class OjaRule(PolynomialRule):
    """Oja's rule on the size of a synapse: d|J|/dt = eta r_i (r_j - alpha r_i |J|)."""

    eta: Tensor
    alpha: Tensor

    def __init__(
        self, eta: ByType = 1.0, alpha: ByType = 4.0, gain: float = 25.0, dt: float | None = None
    ) -> None:
        super().__init__(None, gain, dt)
        self._by_type(eta=eta, alpha=alpha)

    def coefficients(self) -> list[Tensor]:
        signed = self.eta * self.eta.new_tensor([1, -1]).reshape(2, 1, 1)
        absent = signed.new_zeros(2, 1, 1)
        return [signed, absent, absent, -signed * self.alpha, absent, absent]
