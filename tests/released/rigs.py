"""A user's own rig, as the runs in fixtures/format_2 name it."""

from typing import ClassVar

import stimtrain
from stimtrain.model.rules import HebbianRule


class Dish:
    """Counts spikes, and hides its weights. It starts as the stimuli in `received` have left it."""

    n_neurons = 16
    received: ClassVar = ()

    def __init__(self):
        task = stimtrain.Association([[1, 0], [0, 1]], [[1, 0], [0, 1]], copies=2, n_neurons=self.n_neurons)
        noise = stimtrain.Noise(counting=True)
        self._tissue = stimtrain.RateTissue(task.naive_network(100), HebbianRule(gain=100.0), noise=noise)
        for stimulation in self.received:
            self._tissue.stimulate(stimulation)

    def probe(self, stimulation):
        return self._tissue.probe(stimulation)

    def stimulate(self, stimulation):
        return self._tissue.stimulate(stimulation)
