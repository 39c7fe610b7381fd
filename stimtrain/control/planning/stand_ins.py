"""A roll-out in which the synapses from unrecorded cells learn too."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from stimtrain.control.planning.rollout import Rollout
from stimtrain.model.activation import Activation
from stimtrain.model.belief import Belief, StandIns
from stimtrain.model.fixed_point import ROUGH
from stimtrain.model.network import Network

RIDGE = 0.01  # relative to a response's squared norm


class RolloutWithStandIns(Rollout):
    """Follows the recorded cells and their `StandIns`, but takes and returns the recorded cells alone.

    What the stand-ins' synapses gain is a steady current, and a criterion judges weights. So it is returned
    as the least change of the weights that gives that current in the responses to the `inputs` [rows, E].
    """

    def __init__(self, belief: Belief, inputs: Tensor, rows: int, given: int, least_slope: float) -> None:
        network, stand_ins = belief.network, belief.stand_ins
        assert stand_ins is not None
        super().__init__(_joined(network, stand_ins), belief.rule, rows, given, least_slope)
        self._rate, self._present = stand_ins.rate, stand_ins.weights.sum(1).to(self.rates)
        self._in_bias = self._rate * self._present * (torch.arange(rows) >= given).to(self.rates)[:, None]
        rates = network.with_solver(ROUGH)(inputs).nan_to_num(0)
        ridge = RIDGE * rates.square().sum() + 1e-6
        normal = rates.T @ rates + ridge * torch.eye(network.n_neurons).to(rates)
        self._spread = (self._rate * torch.linalg.solve(normal, rates.sum(0))).to(self.rates)

    def __call__(self, controls: Tensor, durations: Tensor, kept: list[int]) -> tuple[Tensor, Tensor]:
        weights, rates = super().__call__(
            pad(controls - self._in_bias, (0, 2), value=self._rate), durations, kept
        )
        gained = weights[:, :-2, -2:].sum(2) - self._present
        return weights[:, :-2, :-2] + gained[..., None] * self._spread, rates[:, :-2]


def _joined(network: Network, stand_ins: StandIns) -> Network:
    """The stand-ins come last. They receive no synapse, and their rates equal their currents."""

    def matrix(recorded: Tensor | None, columns: Tensor) -> Tensor:
        recorded = torch.ones_like(network.weights) if recorded is None else recorded
        return pad(torch.cat([recorded, columns.to(recorded)], 1), (0, 0, 0, 2))

    def vector(recorded: Tensor | float | None, value: float) -> Tensor:
        return pad(
            (1 if recorded is None else recorded) * torch.ones_like(network.signs), (0, 2), value=value
        )

    curve = network.activation
    return Network(
        matrix(network.weights, stand_ins.weights),
        matrix(network.mask, stand_ins.mask),
        torch.cat([network.signs, network.signs.new_tensor([1, -1])]),
        Activation(vector(curve.softness, stand_ins.rate / 10), vector(curve.saturation, 0)),
        size_scale=matrix(network.size_scale, stand_ins.size_scale).clamp_min(1e-6),
        rate_scale=vector(network.rate_scale, 1),
    )
