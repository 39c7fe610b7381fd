"""Keeps a stimulus from driving the tissue into saturation, from which weights do not return."""

from typing import Any

import torch
from torch import Tensor

from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import Electrodes

FAR = 0.1  # a rate this far from the planned one, in units of r_max, is no small error
SATURATING = 0.55  # of the maximal rate
WEAKENING, RECOVERY = 0.85, 1.05


class BackOff:
    """Pulls amplitudes towards the lowest one when the estimate predicts trouble or recordings show it.

    Attributes:
        strength: 1 leaves a stimulus as planned, and 0 is the lowest amplitude everywhere.
        rate_error: the largest distance between a recorded rate and its prediction, in the last cycle.
    """

    def __init__(self) -> None:
        self.strength, self.rate_error = 1.0, 0.0
        self._expected: Tensor | None = None

    @property
    def alarmed(self) -> bool:
        return self.rate_error > FAR

    def safe(self, amplitudes: Tensor, planned: Tensor | None, estimate: Network, rig: Electrodes) -> Tensor:
        """The strongest version of `amplitudes` whose predicted rates do not overshoot `planned` [N]."""
        solver = Solver(tolerance=1e-4, max_steps=400, strict=False)
        headroom = amplitudes.clamp(rig.low, rig.high) - rig.low
        for share in (1.0, 0.95, 0.9, 0.8, 0.6, 0.3, 0.0):
            weaker = rig.limit(rig.low + share * self.strength * headroom)
            self._expected = rates = solver(estimate.weights, rig(weaker), estimate.activation).rates
            overshoots = planned is not None and (rates - planned).max() > FAR
            if not overshoots and estimate.activation.saturation * rates.max() < SATURATING:
                break
        return weaker

    def observe(self, rates: Tensor) -> None:
        error = torch.zeros(1) if self._expected is None else rates - self._expected
        self.rate_error = float(error.abs().max())
        # Too little activity is harmless, and a weaker stimulus would not mend it.
        self.strength = self.strength * WEAKENING if error.max() > FAR else min(1.0, self.strength * RECOVERY)

    def snapshot(self) -> dict[str, Any]:
        return {"strength": self.strength, "rate_error": self.rate_error}

    def restore(self, state: dict[str, Any]) -> None:
        self.strength, self.rate_error = state["strength"], state["rate_error"]
