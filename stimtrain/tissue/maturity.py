"""The traits that a culture has gained by the age at which labs use it, and how they act over time."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch

from stimtrain.randomness import stream
from stimtrain.ranges import Probability, Switch, checked, number
from stimtrain.tissue.wiring import log_normal

HOUR = 3600.0
BURST_SPIKES = 7.0  # a cell's mean; at 7 bursts a minute, three quarters of the spikes of a cell at 1.1 Hz
CELL_SPREAD, BURST_SPREAD = 0.5, 0.4  # of the logarithm of those spikes, from cell to cell and burst to burst
DRIFT_SECONDS = HOUR  # the time constant with which a threshold returns to its own mean
FULL_AMPLITUDE = 0.2  # at which `bleaching` is stated


@checked("tissue")
@dataclass(frozen=True)
class Maturity:
    """Every trait is off by default.

    Attributes:
        grown: the excitatory weights onto a cell start with this sum, on average, and all sizes are
            log-normal. So a denser culture has weaker synapses. 0 keeps the network's own weights.
        density: the factor on the number of synapses.
        shuffled: whether the cells, other than the task's, come in a random order, and so their types too.
        spontaneous: the mean of a steady, log-normal current that makes cells fire at rest.
        bursts: network bursts a minute.
        drift: the standard deviation with which each cell's threshold wanders, in units of r_max.
        bleaching: the rate at which a target's stimulation loses its effect, per hour at an amplitude of 0.2.
        readout: the standard deviation of the logarithm of the gain on each channel's reading.
        blanking: whether a channel reads NaN while its electrode is driven. None: on an array whose
            `noise.missing` allows it.
    """

    grown: Annotated[float, number("a number from 0 to 2", ge=0, le=2)] = 0.0
    density: Annotated[float, number("a number from 0 to 10", ge=0, le=10)] = 1.0
    shuffled: Switch = False
    spontaneous: Probability = 0.0
    bursts: Annotated[float, number("a number from 0 to 60", ge=0, le=60)] = 0.0
    drift: Probability = 0.0
    bleaching: Annotated[float, number("a number from 0 to 10", ge=0, le=10)] = 0.0
    readout: Probability = 0.0
    blanking: Switch | None = False


class Fluctuations:
    """What a culture does by itself: it bursts, its thresholds drift, and its opsin bleaches.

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
        arrays = {name: torch.tensor(getattr(self, name)) for name in ("threshold_shifts", "efficacy")}
        return arrays | {"streams": {name: rng.bit_generator.state for name, rng in self._streams.items()}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.threshold_shifts = state["threshold_shifts"].cpu().numpy().copy()
        self.efficacy = state["efficacy"].cpu().numpy().copy()
        for name, rng in self._streams.items():
            rng.bit_generator.state = state["streams"][name]
