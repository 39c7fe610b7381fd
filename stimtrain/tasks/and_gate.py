"""The paper's third task: a logical AND, from three synapses onto one output neuron."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.activation import Activation
from stimtrain.model.plasticity import USUAL_SECONDS
from stimtrain.model.rules import HebbianRule
from stimtrain.ranges import Positive, checked
from stimtrain.tasks.base import Assessment, Pairs, Physics, Task
from stimtrain.tasks.channels import ChannelList, assign_channels, parse_channels
from stimtrain.tasks.criterion import Objective

OUTPUT = 3
LEARNED_ERROR = 1e-3
INPUTS = ((0, 0, 1, 0), (0, 1, 1, 0), (1, 0, 1, 0), (1, 1, 1, 0))
TARGETS = (0.0, 0.0, 0.0, 1.0)


def and_gate_physics() -> Physics:
    rule = HebbianRule(eta=1.0, theta=0.5, theta0=0.5, beta1=0.2, beta2=0.0, bound=None, gain=1.0, dt=0.01)
    rule.cycle_seconds = USUAL_SECONDS  # so that this dt too goes by the clock
    return Physics(rule, Activation.relu(), stimulation_range=(-0.5, 0.7), initial_weight=0.1)


class AndGate(Task):
    """Two excitatory inputs and an inhibitory neuron that is always on project to the output.

    Learned when the mean squared error is below 0.001. The smallest weights that solve it are 1, 1, -1.

    Args:
        input_channels: the two inputs and then the inhibitory neuron, numbered from 0.
        output_channels: the output. Whichever is not given takes the channels that are free.
        amplitude: of each input. The target stays 1, so the weights that solve it are divided by this.
    """

    name = "and_gate"
    cycles = 4000

    @checked("task")
    def __init__(
        self,
        n_neurons: int | None = None,
        physics: Physics | None = None,
        *,
        input_channels: ChannelList = None,
        output_channels: ChannelList = None,
        amplitude: Positive = 1.0,
    ) -> None:
        if n_neurons not in (None, 4):
            raise InputError(f"and_gate has exactly 4 neurons, got n_neurons={n_neurons}")
        chosen = parse_channels("input", input_channels), parse_channels("output", output_channels)
        self.input_channels, self.output_channels = assign_channels(*chosen, 3, 1, 4)
        self._output = self.output_channels[0]
        self._roles = torch.tensor(self.input_channels + self.output_channels).argsort()  # of each channel
        inputs = amplitude * torch.tensor(INPUTS, dtype=torch.float64)[:, self._roles]
        super().__init__(4, physics or and_gate_physics(), inputs)
        self.targets = torch.tensor(TARGETS, dtype=torch.float64)

    def cost(self, weights: Tensor) -> Tensor:
        return (self.responses(weights)[:, self._output] - self.targets.to(weights)).square().mean()

    def objective(self) -> Objective:
        """Four times the cost, but on the current where the output should fire: silence hides no gradient."""

        def squared_error(weights: Tensor) -> Tensor:
            targets, currents = self.targets.to(weights), self.responses(weights) @ weights[self._output]
            return torch.where(targets > 0, currents - targets, currents.relu()).square().sum()

        return squared_error

    def assess(self, weights: Tensor) -> Assessment:
        error = float(self.cost(weights.detach()))
        onto_output = weights.detach()[self._output, self.input_channels]
        synapses = {f"weight_{k + 1}": float(weight) for k, weight in enumerate(onto_output)}
        return Assessment(error < LEARNED_ERROR, {"mean_squared_error": error} | synapses)

    @property
    def confirming_inputs(self) -> Tensor:
        return self.inputs

    def confirms(self, responses: Tensor, error: float) -> bool:
        distance = (responses[:, self._output] - self.targets.to(responses)).abs() + error
        return bool(distance.square().mean() < LEARNED_ERROR)

    def pairs(self) -> Pairs:
        return Pairs(self.inputs, self.output_channels, self.targets[:, None])

    def needs(self, lost: Sequence[int]) -> list[int]:
        return list(lost)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "kind": "and_gate",
            "input_neurons": np.array(self.input_channels),
            "output_neurons": np.array(self.output_channels),
            "targets": self.targets.numpy(),
        }

    def signs(self) -> Tensor:
        return torch.tensor([1, 1, -1, 1], dtype=torch.float64)[self._roles]

    def draw_mask(self, rng: np.random.Generator) -> Tensor:
        mask = torch.zeros(4, 4, dtype=torch.bool)
        mask[self._output, self.input_channels] = True
        return mask
