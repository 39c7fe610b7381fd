"""Notices a tissue that fires on by itself."""

import logging
from typing import Any

import numpy as np
import torch

from stimtrain.rig.gate import Gate

log = logging.getLogger(__name__)

IGNITED = 0.5  # of r_max, without stimulation. A ring's bump of activity stays well below it
LOOK_EVERY = 5  # cycles, at most, since a healthy tissue may also fire that fast under stimulation


class Ignition:
    """Sends a blank probe after a reading that the stimulus does not explain, and warns once.

    Attributes:
        cycle: when the tissue was found to fire on by itself, or None.
    """

    def __init__(self, gate: Gate, width: int) -> None:
        self._gate, self._blank = gate, torch.zeros(1, width)
        self.cycle: int | None = None
        self._next_look = 0

    def check(self, rates: np.ndarray, expected: np.ndarray) -> None:
        """Take the `rates` [rows, N] of a trial, and those `expected` of unconnected neurons."""
        gate = self._gate
        if self.cycle is not None or gate.cycles < self._next_look:
            return
        is_high = (rates > np.maximum(IGNITED, 2 * expected)) & ~gate.bad_channels
        if not is_high.any() or gate.excess(rates):  # the gate has quieted a tissue above its limit
            return
        self._next_look, firing = gate.cycles + LOOK_EVERY, ~gate.bad_channels
        for _ in range(2):  # a burst seldom falls into both
            firing &= gate.probe(self._blank)[0].cpu().numpy() > IGNITED
            if firing.sum() < 2:  # one channel alone is more likely stuck
                return
        self.cycle = gate.cycles
        log.warning(
            "At cycle %d the tissue has ignited: with no stimulation, %d of %d channels read above %g. "
            "Set limits.rate to have such a tissue quieted, or the run stopped.",
            *(self.cycle, firing.sum(), len(firing), IGNITED),
        )

    def snapshot(self) -> dict[str, Any]:
        return {"ignited_at": self.cycle, "next_look": self._next_look}

    def restore(self, state: dict[str, Any]) -> None:
        self.cycle, self._next_look = state.get("ignited_at"), state.get("next_look", 0)
