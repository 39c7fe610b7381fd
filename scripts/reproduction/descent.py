"""The AND gate under free gradient descent, with which the paper compares its stimulation."""

import numpy as np
from numpy.typing import ArrayLike

from stimtrain.tasks.and_gate import INPUTS, OUTPUT, TARGETS


def gradient_descent(initial_weights: ArrayLike, first_step_norm: float, steps: int) -> np.ndarray:
    """The weights [steps + 1, 4, 4] under plain gradient descent, which no plasticity rule constrains.

    The learning rate is fixed, such that the first step has the given norm. Weights keep their signs.
    The neurons are in their default order.
    """
    path = np.repeat(np.array(initial_weights, dtype=float)[None], steps + 1, axis=0)
    rates, targets = np.array(INPUTS, dtype=float)[:, :OUTPUT], np.array(TARGETS)
    signs = np.array([1, 1, -1])

    def gradient(synapses: np.ndarray) -> np.ndarray:
        currents = rates @ synapses
        return np.where(targets > 0, currents - targets, currents.clip(min=0)) @ rates

    synapses = path[0, OUTPUT, :OUTPUT]
    learning_rate = first_step_norm / (np.linalg.norm(gradient(synapses)) or 1.0)
    for step in range(1, steps + 1):
        synapses = signs * (signs * (synapses - learning_rate * gradient(synapses))).clip(min=0)
        path[step, OUTPUT, :OUTPUT] = synapses
    return path
