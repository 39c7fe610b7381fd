"""Keeps a stimulus from driving the tissue into saturation, from which weights do not return."""

import math
from typing import Any

import torch
from torch import Tensor

from stimtrain.control.planning.settings import DEFAULTS, BackOffSettings
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import Electrodes

SHARES = (1.0, 0.98, 0.95, 0.9, 0.8, 0.6, 0.3, 0.0)  # of a stimulus, tried in turn
_FROM_REST = Solver(tolerance=1e-4, max_steps=400, strict=False)
UNSETTLED = 1e-3  # how far rates may still rise after that solver stops


def saturates(rates: Tensor, network: Network, settings: BackOffSettings) -> bool:
    """Return whether any of `rates` [..., N] is so near its maximum that the network has ignited."""
    return not network.activation.headroom(rates).min() > 1 - settings.saturating


class BackOff:
    """Pulls amplitudes towards the lowest one when the estimate predicts trouble or recordings show it.

    Attributes:
        strength: 1 leaves a stimulus as planned, and 0 is the lowest amplitude everywhere.
        expected: the rates [N] that the last stimulus is predicted to evoke.
        rate_error: the largest distance between a recorded rate and its prediction, in the last cycle.
    """

    def __init__(self, settings: BackOffSettings = DEFAULTS.backoff) -> None:
        self._settings = settings
        self.strength, self.rate_error = 1.0, 0.0
        self.expected: Tensor | None = None

    @property
    def alarmed(self) -> bool:
        return self.rate_error > self._settings.far

    @torch.no_grad()
    def safe(
        self,
        amplitudes: Tensor,
        planned: Tensor | None,
        estimate: Network,
        rig: Electrodes,
        highest_rate: float = math.inf,
    ) -> Tensor:
        """Return the strongest version of `amplitudes` that is predicted to stay within `highest_rate`.

        Nor may it saturate the network, or go far beyond the `planned` rates [N].
        """
        network, span = estimate.with_solver(_FROM_REST), amplitudes.clamp(rig.low, rig.high) - rig.low
        for share in SHARES:
            weaker = rig.limit(rig.low + share * self.strength * span)
            self.expected = rates = network(rig(weaker))
            overshoots = planned is not None and (rates - planned).max() > self._settings.far
            if (
                not overshoots
                and rates.max() <= highest_rate - UNSETTLED
                and not saturates(rates, estimate, self._settings)
            ):
                break
        return weaker

    def observe(self, rates: Tensor) -> None:
        error = torch.zeros(1) if self.expected is None else (rates - self.expected).nan_to_num(0)  # at gaps
        self.rate_error = float(error.abs().max())
        # Too little activity is harmless, and a weaker stimulus would not mend it.
        factor = self._settings.weakening if error.max() > self._settings.far else self._settings.recovery
        self.strength = min(1.0, factor * self.strength)

    def snapshot(self) -> dict[str, Any]:
        return {"strength": self.strength, "rate_error": self.rate_error}

    def restore(self, state: dict[str, Any]) -> None:
        self.strength, self.rate_error = state["strength"], state["rate_error"]
