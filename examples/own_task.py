"""A task of your own: a differentiable cost, and the test of whether it is learned."""

import torch
from torch import Tensor

import stimtrain
from stimtrain.tasks.base import Assessment, Task

SENDERS, LISTENER = slice(0, 8), 8


class Relay(Task):
    """Driving the first eight neurons must make the ninth fire at `rate`, to within a tenth.

    It depends on `responses` alone, so a run sends the input and assesses what it records.
    """

    name = "relay"
    cycles = 300

    def __init__(self, n_neurons: int | None = None, rate: float = 0.03) -> None:
        n_neurons = n_neurons or 30
        inputs = torch.zeros(1, n_neurons, dtype=torch.float64)
        inputs[0, SENDERS] = 0.2
        super().__init__(n_neurons, inputs=inputs)
        self.rate = rate

    def cost(self, weights: Tensor) -> Tensor:
        return (self.responses(weights)[0, LISTENER] / self.rate - 1) ** 2

    def assess(self, weights: Tensor) -> Assessment:
        error = float(self.cost(weights).sqrt())
        return Assessment(learned=error < 0.1, metrics={"relative_error": error})


if __name__ == "__main__":
    task = Relay()
    tissue = stimtrain.RateTissue(task.naive_network(seed=0), task.physics.rule)
    result = stimtrain.train(task, tissue)
    print(f"learned: {result.success}, after {result.cycles} cycles")
