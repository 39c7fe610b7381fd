"""The noise of one kind of trial, and the rows of a recording that are no answer to their stimulus."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property

import torch
from torch import Tensor

from stimtrain.estimation.base import Bench
from stimtrain.model.activation import Activation
from stimtrain.model.bursts import in_burst
from stimtrain.model.observation import Observation
from stimtrain.tissue.noise import Noise

NUMERICAL_NOISE = 1e-10  # what is left of a recording's error when there is no noise
NEGLIGIBLE = 1e-6  # recordings that are off by less than this count as exact, in units of r_max
TYPICAL_RATE = 0.1


@dataclass(frozen=True)
class TrialNoise(Noise):
    """A rig's noise in trials that last `seconds`, on which the variance of a spike count depends."""

    seconds: float = 0.5
    max_hertz: float = 200.0

    @classmethod
    def of(cls, bench: Bench) -> "TrialNoise":
        """Return the stated noise of a probe."""
        return cls(**asdict(bench.noise), seconds=bench.clock.probe_seconds, max_hertz=bench.clock.max_hertz)

    def variance(self, rates: Tensor) -> Tensor:
        """Return the variance of a reading of each of `rates`."""
        return self._observation(rates, self.seconds).clamp_min(NUMERICAL_NOISE**2)

    @cached_property
    def spread(self) -> float:
        """The standard deviation of a typical reading."""
        return math.sqrt(self.variance(torch.tensor(TYPICAL_RATE, dtype=torch.float64)))

    @property
    def is_exact(self) -> bool:
        return math.hypot(self.spread, self.stimulation) <= NEGLIGIBLE

    @cached_property
    def _observation(self) -> Observation:
        return self.observation(self.max_hertz)


def usable_probes(stimulation: Tensor, rates: Tensor, activation: Activation) -> Tensor:
    """Return which probes [probes] have neither a gap nor a burst, judged without knowing the weights.

    The other probes show how far each cell usually is from the rate of its stimulus alone.
    """
    alone = activation(stimulation)
    usual = (rates - alone).nanmedian(0).values
    scatter = 3 * (rates - alone - usual).abs().nanmedian(0).values  # two standard deviations
    return rates.isfinite().all(1) & ~in_burst(rates, alone + usual, scatter.square().expand_as(rates))
