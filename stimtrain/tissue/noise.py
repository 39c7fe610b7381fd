"""The noise of a rig or a simulator."""

from dataclasses import dataclass

import numpy as np

from stimtrain.model.observation import Observation
from stimtrain.ranges import Amount, Switch, checked


@checked("noise")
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

    recording: Amount = 0.0
    stimulation: Amount = 0.0
    synaptic: Amount = 0.0
    counting: Switch = False
    missing: Switch = False

    def observation(self, max_hertz: float = 200.0) -> Observation:
        """Return how rates become readings under this noise."""
        return Observation(self.recording, self.counting, max_hertz)

    def on_stimulation(self, sent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return what a simulator's neurons receive of the stimulation that was `sent`."""
        return sent + rng.normal(0, self.stimulation, sent.shape) if self.stimulation else sent
