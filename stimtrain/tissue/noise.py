"""The noise of a rig or a simulator."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from stimtrain.errors import refuse
from stimtrain.model.observation import Observation

SWITCHES = ("counting", "missing")


@dataclass(frozen=True)
class Noise:
    """Standard deviations of independent Gaussian errors, and whether spikes are counted.

    Attributes:
        recording: on each recorded rate, which is then clipped at 0; in units of r_max.
        stimulation: on what each neuron receives, in probes and in training; in units of r_max.
        synaptic: on each existing synapse's change in a cycle; in units of weight.
        counting: whether a recording is a count of spikes over the stimulus's duration, divided by the
            count that the maximal rate would give.
        missing: whether a reading may be NaN, which stands for not recorded.
    """

    recording: float = 0.0
    stimulation: float = 0.0
    synaptic: float = 0.0
    counting: bool = False
    missing: bool = False

    def __post_init__(self) -> None:
        problems = [
            f"noise.{name} must be a finite number of at least 0, got {level!r}"
            for name, level in asdict(self).items()
            if name not in SWITCHES and not (isinstance(level, int | float) and 0 <= level < math.inf)
        ]
        problems += [
            f"noise.{name} must be true or false, got {getattr(self, name)!r}"
            for name in SWITCHES
            if not isinstance(getattr(self, name), bool)
        ]
        refuse(problems)

    def observation(self, max_hertz: float = 200.0) -> Observation:
        """Return how rates become readings under this noise."""
        return Observation(self.recording, self.counting, max_hertz)

    def on_stimulation(self, sent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return what a simulator's neurons receive of the stimulation that was `sent`."""
        return sent + rng.normal(0, self.stimulation, sent.shape) if self.stimulation else sent

    def on_recording(self, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a simulator's `rates` with the Gaussian error of their recording."""
        return Observation(self.recording).sample(rates, 1.0, rng)
