"""What recordings of a task's inputs say of its outputs, beyond the fit."""

import torch
from torch import Tensor, nn

from stimtrain.estimation.twin.probes import ROUGH
from stimtrain.estimation.twin.record import Rows
from stimtrain.estimation.twin.scatter import Scatter
from stimtrain.model.bursts import in_burst
from stimtrain.model.network import Network
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.tasks.classification import Classification

WALK = 0.03  # of an offset's prior variance, that each cycle adds
STEEP = 0.01  # a rate; above it, a high count would only lower its own weight, and bias the offset


class Offsets(nn.Module):
    """A Kalman filter on the current that the fit misses in each output, under each pattern or class.

    The fit weighs the inputs no more than any other probe, while a task is judged on them alone. Calling
    this gives the currents [rows, N] from outside the network under each input, offsets included.

    Args:
        error: the standard deviation of an offset that has not been measured.
    """

    inputs: Tensor
    groups: Tensor  # [rows], the pattern or the class of each input
    probed: Tensor  # the rows whose recordings are taken in
    outputs: Tensor
    mean: Tensor  # [groups, outputs]
    variance: Tensor

    def __init__(self, task: Task, error: float) -> None:
        super().__init__()
        self._error = error
        groups = probed = outputs = torch.zeros(0, dtype=torch.long)
        if isinstance(task, Classification):
            groups, probed, outputs = task.labels, task.batch, torch.tensor(task.output_channels)
        elif isinstance(task, Association):
            groups = probed = torch.arange(len(task.inputs))
            outputs = torch.tensor(task.output_channels)
        given = {"inputs": task.inputs[: len(groups)], "groups": groups, "probed": probed, "outputs": outputs}
        for name, tensor in given.items():
            self.register_buffer(name, tensor.clone(), persistent=False)
        self.register_buffer("mean", torch.zeros(len(groups.unique()), len(outputs)))
        self.register_buffer("variance", torch.full_like(self.mean, error**2))

    @property
    def _prior(self) -> Tensor:
        """The variance of an offset that has not been measured lately. One that is large may move as far."""
        return self._error**2 + self.mean.square()

    def forward(self, network: Network, rows: Tensor | slice = slice(None)) -> Tensor:
        currents = network.currents(self.inputs[rows].to(network.weights))
        return currents.index_add(1, self.outputs, self.mean[self.groups[rows]].to(currents))

    def currents(self, network: Network, stimulation: Tensor) -> Tensor:
        """Return the currents [rows, N] under any `stimulation` [rows, E]; only an input has offsets."""
        currents = network.currents(stimulation)
        if not len(self.inputs):
            return currents
        distance, rows = torch.cdist(stimulation.float(), self.inputs.float(), p=1).min(1)
        offsets = self.mean[self.groups[rows]] * (distance == 0)[:, None]
        return currents.index_add(1, self.outputs, offsets.to(currents))

    def age(self, cycles: float) -> None:
        """Let the offsets take a random walk, as the weights move on."""
        self.variance = (self.variance + min(1, WALK * cycles) * self._prior).minimum(self._prior)

    def correct(self, network: Network, rows: Rows, scatter: Scatter) -> None:
        """Take in those of the `rows` that are probes of the inputs."""
        same = (rows.stimulation[:, None] == self.inputs[self.probed].to(rows.stimulation)).all(2)
        is_input = same.any(1) & rows.is_probe
        if not is_input.any():
            return
        which, recorded = self.probed[same[is_input].int().argmax(1)], rows.recorded[is_input]
        seconds, activation = float(rows.seconds[is_input][0]), network.activation
        rates = ROUGH(network.weights, self(network, which), activation).rates.to(self.mean)
        seen = recorded.isfinite() & ~in_burst(recorded, rates, scatter(rates, seconds))[:, None]
        errors, counts = (recorded - rates).where(seen, 0), self._summed(seen.to(rates), which)
        # A silent cell's curve is flat, but spikes show that it is on the steep part.
        raised = rates + (self._summed(errors, which) / (counts + 2))[self.groups[which]]
        likely = rates.maximum(raised.clamp_max(STEEP))
        slope = activation.slope(likely.clamp_max(0.3)).to(rates)
        weight = seen * slope / scatter(likely, seconds)
        self.variance = 1 / (1 / self.variance + self._summed(weight * slope, which)[:, self.outputs])
        self.mean += self.variance * self._summed(weight * errors, which)[:, self.outputs]

    def rebase(self, before: Network, after: Network) -> None:
        """Keep what was measured as it is, when the fit is revised."""
        if len(self.probed):
            shift = (self._output_currents(before) - self._output_currents(after)).to(self.mean)
            mean = self._summed(shift, self.probed) / self._summed(torch.ones_like(shift), self.probed)
            self.mean += (1 - self.variance / self._prior).relu() * mean

    def _summed(self, values: Tensor, rows: Tensor) -> Tensor:
        """Return the sums [groups, ...] of the `values` [rows, ...] that belong to those `rows`."""
        return values.new_zeros(len(self.mean), *values.shape[1:]).index_add(0, self.groups[rows], values)

    def _output_currents(self, network: Network) -> Tensor:
        given = self(network, self.probed)
        rates = ROUGH(network.weights, given, network.activation).rates
        return (rates @ network.weights.T + given)[:, self.outputs]
