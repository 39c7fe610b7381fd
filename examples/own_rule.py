"""A plasticity rule of your own: any differentiable function of the weights and the rates."""

import numpy as np
import torch
from torch import Tensor

import stimtrain
from stimtrain.control.lookahead import Lookahead
from stimtrain.model.plasticity import PlasticityRule


class SaturatingRule(PlasticityRule):
    """A synapse grows when its two neurons fire together, and shrinks when the sender fires alone."""

    def __init__(self, threshold: float = 0.15) -> None:
        super().__init__(gain=25.0)
        self.threshold = threshold

    def forward(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> Tensor:
        return signs * 0.2 * pre * torch.tanh((post - self.threshold) / 0.2) - 0.01 * weights


if __name__ == "__main__":
    rule = SaturatingRule()
    task = stimtrain.Structure(0.04 * np.kron(np.eye(2), np.ones((2, 2))))  # two assemblies of two neurons
    tissue = stimtrain.RateTissue(task.naive_network(seed=0), rule)
    controller = Lookahead(segments=6, steps=100)  # ample for so small a task
    result = stimtrain.train(task, tissue, rule=rule, controller=controller)
    print(f"learned: {result.success}, after {result.cycles} cycles")
