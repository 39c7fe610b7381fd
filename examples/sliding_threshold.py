"""A plasticity rule with state: Bienenstock, Cooper and Munro's, with its sliding threshold."""

import numpy as np
import torch
from torch import Tensor

import stimtrain
from stimtrain.control.lookahead import Lookahead
from stimtrain.model.plasticity import PlasticityRule


class SlidingThreshold(PlasticityRule):
    """Each neuron's threshold follows its squared rate, over `target`, with a time constant of `cycles`."""

    threshold: Tensor

    def __init__(self, target: float = 0.3, cycles: float = 40.0) -> None:
        super().__init__(gain=25.0)
        self.target, self.cycles = target, cycles
        self.register_buffer("threshold", torch.tensor(0.08, dtype=torch.float64))  # [N] after one cycle

    def forward(self, weights: Tensor, post: Tensor, pre: Tensor, signs: Tensor) -> Tensor:
        return 5 * signs * pre * post * (post - self.threshold[..., None])

    def next_state(self, weights: Tensor, rates: Tensor, signs: Tensor) -> dict[str, Tensor]:
        return {"threshold": self.threshold + (rates**2 / self.target - self.threshold) / self.cycles}


if __name__ == "__main__":
    rule = SlidingThreshold()
    task = stimtrain.Structure(0.04 * np.kron(np.eye(2), np.ones((2, 2))))  # two assemblies of two neurons
    tissue = stimtrain.RateTissue(task.naive_network(seed=0), rule)
    controller = Lookahead(horizon=20, segments=4, steps=60)  # ample for so small a task
    result = stimtrain.train(task, tissue, rule=rule, controller=controller)
    print(f"learned: {result.success}, after {result.cycles} cycles")
