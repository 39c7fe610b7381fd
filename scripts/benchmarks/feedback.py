"""How long a rig waits between two brief cycles, while the controller holds its rates by feedback."""

import time
from pathlib import Path

import numpy as np

import stimtrain
from stimtrain.tissue.culture import Culture


class Timed:
    """A rig that notes the wait before each cycle that follows straight on another."""

    def __init__(self, tissue: Culture) -> None:
        self.n_neurons, self._tissue = tissue.n_neurons, tissue
        self.waits: list[float] = []
        self._since: float | None = None

    def probe(self, stimulation: np.ndarray) -> np.ndarray:
        self._since = None
        return self._tissue.probe(stimulation)

    def stimulate(self, stimulation: np.ndarray) -> np.ndarray:
        if self._since is not None:
            self.waits.append(time.process_time() - self._since)
        rates = self._tissue.stimulate(stimulation)
        self._since = time.process_time()
        return rates


def waits(folder: Path, neurons: int, cycles: int) -> list[float]:
    """Return the CPU seconds of each wait, with the journal and the run's other files written as usual."""
    task, seconds = (
        stimtrain.Classification(np.eye(2), ["a", "b"], encoding="direct", test_share=0, n_neurons=neurons),
        1 / 3,
    )
    tissue = Culture(
        task.naive_network(0), task.physics.rule, task_cells=task.input_output_neurons(), grown=1.0
    )
    tissue.set_cycle(seconds)
    stimtrain.train(
        task,
        rig := Timed(tissue),
        estimator=stimtrain.TwinEstimator(),
        controller=stimtrain.Lookahead(
            steps=20, review_steps=0, feedback=True
        ),  # the plan's quality does not matter here
        noise=stimtrain.Noise(counting=True),
        clock={"cycle_seconds": seconds},
        cycles=cycles,
        stop_when_learned=False,
        folder=folder,
        report=False,
    )
    return rig.waits
