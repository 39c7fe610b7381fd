"""Pairing's settings on Iris. It needs no estimate, so it drives the mature culture directly."""

from pathlib import Path
from typing import Any

import torch
import yaml

from stimtrain import Electrodes, Noise, PairingController, Task
from stimtrain.estimation.bench import Bench
from stimtrain.files.labelled import classification_from_file
from stimtrain.randomness import stream
from stimtrain.tissue.culture import Culture

SCORED_EVERY = 30  # cycles


def best_accuracy(project: Path, settings: dict[str, float], direct: bool, seed: int, cycles: int) -> float:
    """Return the highest true accuracy on the training rows, as if one knew when to stop.

    Args:
        direct: whether inputs may have synapses onto outputs, which a simulated network otherwise lacks.
    """
    traits: dict[str, Any] = {}
    for name in ("culture", "mature"):
        traits |= yaml.safe_load((project / f"conf/tissue/{name}.yaml").read_bytes())
    traits = {key: value for key, value in traits.items() if key not in ("_target_", "defaults")}
    task, rng = classification_from_file(dataset="iris"), stream(seed, "wiring")
    network = task.naive_network(seed, Task.draw_mask(task, rng).fill_diagonal_(False) if direct else None)
    rule, electrodes = task.physics.rule, Electrodes(task.n_neurons, task.physics.stimulation_range)
    tissue = Culture(network, rule, task_cells=task.input_output_neurons(), seed=seed, **traits)
    controller, sent, best = PairingController(**settings), 0, 0.0
    controller.attach(Bench(task, rule, electrodes, Noise(), torch.zeros_like, rng, cycles=lambda: sent))
    for sent in range(cycles):
        tissue.stimulate(controller.plan(network, rule, cycles - sent).numpy())
        if (cycles - 1 - sent) % SCORED_EVERY == 0:
            best = max(best, task.accuracy_of(torch.as_tensor(tissue.true_responses(task.inputs.numpy()))))
    return best
