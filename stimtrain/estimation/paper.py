"""The estimator of Borra, Cocco and Monasson: the least change that explains each cycle's probes."""

from typing import Any

import torch
from torch import Tensor

from stimtrain.estimation.base import Bench, Estimator, unconnected_network
from stimtrain.estimation.paper_probes import cycle_probes, survey_probes
from stimtrain.estimation.trial_noise import TrialNoise
from stimtrain.model.plasticity import clip_signs
from stimtrain.ranges import Amount, PositiveCount, checked

LOWEST_RATE = 1e-6  # below it, phi^-1 turns rounding errors into currents
SURVEY_PROBES_PER_NEURON = 3


class PaperEstimator(Estimator):
    """Reads the mask and the neurons' types once (Eqs. 9-11), and corrects the weights each cycle (Eq. 12).

    It takes recordings at face value and uses the rule only for pauses, so it lags behind fast training
    and is a poor choice with noise.

    Args:
        probes: random probes in a cycle, besides the task's own inputs.
        threshold: the paper's J_min. A weight that starts below it counts as no synapse, for good.
    """

    spread: Tensor  # [N], the standard deviation of the error of each weight in a row

    @checked("estimator")
    def __init__(self, probes: PositiveCount = 10, threshold: Amount = 1e-9) -> None:
        super().__init__()
        self.probes, self.threshold = probes, threshold

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        self.network = unconnected_network(bench)
        self.register_buffer("spread", torch.zeros_like(self.network.signs))
        self._has_state, self._noise = self.rule.has_state(self.network.signs), TrialNoise.of(bench)

    def survey(self) -> None:
        self.to_bench()
        n = self.bench.task.n_neurons
        rates, currents, usable = self._equations(survey_probes(self.bench, SURVEY_PROBES_PER_NEURON * n))
        weights = rates.new_zeros(n, n)
        for equations in usable.T.unique(dim=0):  # rows that fired in the same probes are solved together
            rows = (equations == usable.T).all(1)
            weights[rows] = (torch.linalg.pinv(rates[equations], rtol=1e-9) @ currents[equations][:, rows]).T
        mask = weights.abs() > self.threshold
        signs = torch.where((weights * mask).sum(0) >= 0, 1.0, -1.0).to(weights)
        self.network.weights = clip_signs(weights * mask, signs)
        self.network.mask, self.network.signs = mask.to(weights), signs
        self.spread = rates.new_zeros(n)

    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        self.to_bench()
        network = self.network
        if self._has_state:  # the controller plans with it
            self.rule.advance(network.weights, rates, network.signs, network.mask)
        recorded, currents, usable = self._equations(cycle_probes(self.bench, network, self.probes))
        change = least_change(network.weights, network.mask, recorded, currents, usable)
        network.weights = clip_signs(network.weights + change, network.signs)
        # The probes saw a few directions of each row's error. The unseen ones are taken to be as large.
        seen, synapses = usable.sum(0).clamp_min(1), network.mask.sum(1).clamp_min(1)
        self.spread = (change.square().sum(1) * (1 / seen - 1 / synapses).clamp_min(0)).sqrt()

    def plausible_weights(self, count: int) -> list[Tensor]:
        weights, signs = self.network.weights, self.network.signs
        draws = torch.as_tensor(self.bench.rng.standard_normal((count, *weights.shape))).to(weights)
        return list(clip_signs(weights + draws * self.spread[:, None] * self.network.mask, signs))

    def restore(self, state: dict[str, Any]) -> None:
        if "weights" in state:  # format 1 held the network's buffers under their bare names
            network = {f"network.{name}": state[name] for name in ("weights", "mask", "signs")}
            state = self.state_dict() | network | {"spread": state["spread"]}
        super().restore(state)

    def _equations(self, stimulation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Probe, and return the rates, the recurrent currents (Eq. 9) and where those can be read."""
        rates = self.bench.probe(stimulation)
        activation = self.bench.task.physics.activation
        currents = activation.inverse(rates) - stimulation
        usable = (
            activation.drive(rates) > LOWEST_RATE + 3 * self._noise.variance(rates).sqrt()
        ) & currents.isfinite()
        return rates, currents.where(usable, 0), usable


def least_change(weights: Tensor, mask: Tensor, rates: Tensor, currents: Tensor, usable: Tensor) -> Tensor:
    """Return the smallest change [N, N] within `mask` after which J `rates` = `currents` (Eq. 12).

    Only the `usable` equations count. The last three arguments are [probes, N].
    All rows are solved at once, each through its small Gram matrix.
    """
    count, used = len(rates), usable.T.to(rates)
    products = (rates[:, None] * rates).flatten(0, 1)
    gram = (mask @ products.T).reshape(-1, count, count) * used[:, :, None] * used[:, None]
    # A vanishing ridge gives the pseudo-inverse, for rows with fewer synapses than equations.
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += 1e-11 * diagonal.sum(1, keepdim=True) + 1e-20
    residual = (currents.T - weights @ rates.T) * used
    return torch.linalg.solve(gram, residual) @ rates * mask
