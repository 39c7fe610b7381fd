"""What a culture does by itself as time passes: it bursts, its thresholds drift, and its opsin bleaches."""

import math
from typing import Any

import numpy as np
import torch

from stimtrain.randomness import stream
from stimtrain.tissue.maturity import Maturity, log_normal

HOUR = 3600.0
BURST_SPIKES = 7.0  # a cell's mean; at 7 bursts a minute, three quarters of the spikes of a cell at 1.1 Hz
CELL_SPREAD, BURST_SPREAD = 0.5, 0.4  # of the logarithm of those spikes, from cell to cell and burst to burst
DRIFT_SECONDS = HOUR  # the time constant with which a threshold returns to its own mean
FULL_AMPLITUDE = 0.2  # at which `bleaching` is stated


class Fluctuations:
    """The state of those three traits.

    Attributes:
        threshold_shifts: [cells], an Ornstein-Uhlenbeck process that starts at 0.
        efficacy: [targets], the share of each target's stimulation that still takes effect.
    """

    def __init__(self, traits: Maturity, cells: int, targets: int, seed: int) -> None:
        self._traits, self._streams = traits, {name: stream(seed, name) for name in ("bursts", "drift")}
        self._spikes = log_normal(BURST_SPIKES, CELL_SPREAD, cells, stream(seed, "burst spikes"))
        self.threshold_shifts, self.efficacy = np.zeros(cells), np.ones(targets)

    def burst_spikes(self, trials: int, seconds: float) -> np.ndarray:
        """Draw the mean number of spikes [trials, cells] that bursts add to trials of `seconds` each."""
        rng = self._streams["bursts"]
        counts = rng.poisson(self._traits.bursts * seconds / 60, trials)
        sizes = log_normal(1, BURST_SPREAD, counts.sum(), rng)
        return np.outer(np.bincount(np.arange(trials).repeat(counts), sizes, trials), self._spikes)

    def advance(self, stimulation: np.ndarray, seconds: float) -> None:
        """Let the time pass in which each row of `stimulation` [trials, targets] is held for `seconds`."""
        dose = np.abs(stimulation).sum(0) / FULL_AMPLITUDE * seconds / HOUR
        self.efficacy = self.efficacy * np.exp(-self._traits.bleaching * dose)
        kept = math.exp(-len(stimulation) * seconds / DRIFT_SECONDS)
        step = self._streams["drift"].normal(0, math.sqrt(1 - kept**2), len(self.threshold_shifts))
        self.threshold_shifts = kept * self.threshold_shifts + self._traits.drift * step

    def state_dict(self) -> dict[str, Any]:
        return {
            "threshold_shifts": torch.tensor(self.threshold_shifts),
            "efficacy": torch.tensor(self.efficacy),
            "streams": {name: rng.bit_generator.state for name, rng in self._streams.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.threshold_shifts = state["threshold_shifts"].cpu().numpy().copy()
        self.efficacy = state["efficacy"].cpu().numpy().copy()
        for name, rng in self._streams.items():
            rng.bit_generator.state = state["streams"][name]
