"""What recordings of a task's inputs say of its outputs, beyond the fit."""

import torch
from torch import Tensor, nn

from stimtrain.estimation.twin.probes import ROUGH
from stimtrain.estimation.twin.record import Rows
from stimtrain.estimation.twin.scatter import Scatter
from stimtrain.model.bursts import in_burst
from stimtrain.model.network import Network

WALK = 0.03  # of an offset's prior variance, that each cycle adds


class Offsets(nn.Module):
    """A Kalman filter on the current that the fit misses in each output under each input.

    The fit weighs the inputs no more than any other probe, while a task is judged on them alone. Calling
    this gives the currents [patterns, N] from outside the network under each input, offsets included.

    Args:
        error: the standard deviation of an offset that has not been measured.
    """

    inputs: Tensor
    outputs: Tensor
    mean: Tensor  # [patterns, outputs]
    variance: Tensor

    def __init__(self, inputs: Tensor, outputs: list[int], error: float) -> None:
        super().__init__()
        self._error = error
        self.register_buffer("inputs", inputs.clone(), persistent=False)
        self.register_buffer("outputs", torch.tensor(outputs, dtype=torch.long), persistent=False)
        self.register_buffer("mean", torch.zeros(len(inputs), len(outputs)))
        self.register_buffer("variance", torch.full_like(self.mean, error**2))

    @property
    def _prior(self) -> Tensor:
        """The variance of an offset that has not been measured lately. One that is large may move as far."""
        return self._error**2 + self.mean.square()

    def forward(self, network: Network) -> Tensor:
        currents = network.currents(self.inputs.to(network.weights))
        return currents.index_add(1, self.outputs, self.mean.to(currents))

    def age(self, cycles: float) -> None:
        """Let the offsets take a random walk, as the weights move on."""
        self.variance = (self.variance + min(1, WALK * cycles) * self._prior).minimum(self._prior)

    def correct(self, network: Network, rows: Rows, scatter: Scatter) -> None:
        """Take in those of the `rows` that are probes of the inputs."""
        which = (rows.stimulation == self.inputs[:, None].to(rows.stimulation)).all(2) & rows.is_probe
        if not which.any():
            return
        seconds, activation = float(rows.seconds[rows.is_probe][0]), network.activation
        rates = ROUGH(network.weights, self(network), activation).rates.to(self.mean)
        expected = rates[which.int().argmax(0)]
        which = (which & ~in_burst(rows.recorded, expected, scatter(expected, seconds))).to(rates)
        counts = which @ rows.recorded.isfinite().to(rates)
        errors = which @ rows.recorded.nan_to_num(0) / counts.clamp_min(1) - rates
        # A silent cell's curve is flat, but spikes show that it is on the steep part.
        likely = rates + (errors * counts / (counts + 2)).relu()
        slope = activation.slope(likely.clamp_max(0.3)).to(rates)
        weight = (counts * slope / scatter(likely, seconds))[:, self.outputs]
        self.variance = 1 / (1 / self.variance + weight * slope[:, self.outputs])
        self.mean += self.variance * weight * errors[:, self.outputs]

    def rebase(self, before: Network, after: Network) -> None:
        """Keep what was measured as it is, when the fit is revised."""
        old, new = (self._output_currents(network) for network in (before, after))
        self.mean += (1 - self.variance / self._prior).relu() * (old - new).to(self.mean)

    def _output_currents(self, network: Network) -> Tensor:
        given = self(network)
        return (ROUGH(network.weights, given, network.activation).rates @ network.weights.T + given)[
            :, self.outputs
        ]
