"""Keeps a stimulus from driving the tissue into saturation, from which weights do not return."""

from typing import Any

import torch
from torch import Tensor

from stimtrain.control.planning.settings import Settings
from stimtrain.model.belief import Belief
from stimtrain.model.fixed_point import PRECISE
from stimtrain.tissue.electrodes import Electrodes

SHARES = (1.0, 0.98, 0.95, 0.9, 0.8, 0.6, 0.3, 0.0)  # of a stimulus, tried in turn


def rate_limits(belief: Belief, electrodes: Electrodes, settings: Settings) -> Tensor:
    """Return the rates [2, N] that a plan may evoke, and above which the network has ignited.

    Recurrent excitation may double the electrodes' drive, but must leave each cell short of saturation.
    """
    network = belief.network
    drive = torch.full_like(network.signs, max(2 * electrodes.high, settings.highest_drive))
    highest, ignited = (network.activation(factor * drive).detach() for factor in (1, settings.ignition))
    return torch.stack([highest.clamp_max(settings.usable * belief.highest_rate), ignited])


class BackOff:
    """Pulls amplitudes towards the lowest one when the estimate predicts trouble or recordings show it.

    Attributes:
        strength: 1 leaves a stimulus as planned, and 0 is the lowest amplitude everywhere.
        expected: the rates [N] that the last stimulus is predicted to evoke.
        rate_error: the largest distance between a recorded rate and its prediction, in the last cycle.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.strength, self.rate_error = 1.0, 0.0
        self.expected: Tensor | None = None

    @property
    def alarmed(self) -> bool:
        return self.rate_error > self._settings.overshoot

    @torch.no_grad()
    def safe(
        self, amplitudes: Tensor, belief: Belief, rig: Electrodes, planned: Tensor | None = None
    ) -> Tensor:
        """Return the strongest version of `amplitudes` that is predicted to stay within the highest rate.

        Nor may it ignite the network, or go far beyond the `planned` rates [N].
        """
        network, span = belief.network.with_solver(PRECISE), amplitudes.clamp(rig.low, rig.high) - rig.low
        highest = rate_limits(belief, rig, self._settings)[1].clamp_max(belief.highest_rate)
        for share in SHARES:
            weaker = rig.limit(rig.low + share * self.strength * span)
            self.expected = rates = network(rig(weaker))
            overshoots = planned is not None and (rates - planned).max() > self._settings.overshoot
            if not overshoots and (rates <= highest).all():
                break
        return weaker

    def observe(self, rates: Tensor) -> None:
        error = torch.zeros(1) if self.expected is None else (rates - self.expected).nan_to_num(0)  # at gaps
        self.rate_error = float(error.abs().max())
        # Too little activity is harmless, and a weaker stimulus would not mend it.
        factor = (
            self._settings.weakening if error.max() > self._settings.overshoot else self._settings.recovery
        )
        self.strength = min(1.0, factor * self.strength)

    def snapshot(self) -> dict[str, Any]:
        return {"strength": self.strength, "rate_error": self.rate_error}

    def restore(self, state: dict[str, Any]) -> None:
        self.strength, self.rate_error = state["strength"], state["rate_error"]
