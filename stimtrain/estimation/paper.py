"""The estimator of Borra, Cocco and Monasson: the least change that explains each cycle's probes."""

import torch
from torch import Tensor, nn

from stimtrain.estimation.base import Estimator, unconnected_network
from stimtrain.estimation.bench import Bench
from stimtrain.estimation.equations import CLEAR, fit_robustly, outliers, rate_errors
from stimtrain.model.fixed_point import WARM
from stimtrain.model.network import Network
from stimtrain.model.plasticity import clip_signs
from stimtrain.ranges import Amount, PositiveCount, checked
from stimtrain.tissue.electrodes import by_electrode

LOWEST_RATE = 1e-6  # below it, phi^-1 turns rounding errors into currents
SURVEY_PROBES_PER_NEURON = 3
DETECTABLE_RATE, REDRAWS = 2e-4, 3  # a probe that would leave a neuron below this rate is drawn again


class PaperEstimator(Estimator):
    """Reads the mask and the neurons' types once (Eqs. 9-11), and corrects the weights each cycle (Eq. 12).

    It takes all but wild readings at face value and uses the rule only for pauses, so it lags behind fast
    training and is a poor choice with noise.

    Args:
        probes: random probes in a cycle, besides the task's own inputs.
        threshold: the paper's J_min. A weight that starts below it counts as no synapse, for good.
    """

    @checked("estimator")
    def __init__(self, probes: PositiveCount = 10, threshold: Amount = 1e-9) -> None:
        super().__init__()
        self.probes, self.threshold = probes, threshold

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        self.network = unconnected_network(bench)
        # [N], the standard deviation of the error of each weight in a row
        self.spread: Tensor = nn.Buffer(torch.zeros_like(self.network.signs))
        self._has_state = self.rule.has_state(self.network.signs)

    def survey(self) -> None:
        self.to_bench()
        bench, electrodes, n = self.bench, self.bench.electrodes, self.network.n_neurons
        # Strong enough that every neuron of an untrained network fires.
        shares = bench.uniform(SURVEY_PROBES_PER_NEURON * n, electrodes.n_electrodes, low=0.25)
        recorded = bench.probe(sent := electrodes.deliver(electrodes.high * shares))
        kept, _ = fit_robustly(sent, recorded, self.network.activation, self.calibration.stated)
        rates, currents, usable = self._equations(sent[kept], recorded[kept])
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
        recorded = self.bench.probe(sent := cycle_probes(self.bench, network, self.probes))
        kept = ~outliers(rate_errors(sent, recorded, network.activation, network.weights))
        recorded, currents, usable = self._equations(sent[kept], recorded[kept])
        change = least_change(network.weights, network.mask, recorded, currents, usable)
        network.weights = clip_signs(network.weights + change, network.signs)
        # The probes saw a few directions of each row's error. The unseen ones are taken to be as large.
        seen, synapses = usable.sum(0).clamp_min(1), network.mask.sum(1).clamp_min(1)
        self.spread = (change.square().sum(1) * (1 / seen - 1 / synapses).clamp_min(0)).sqrt()

    def plausible_weights(self, count: int) -> list[Tensor]:
        weights, signs = self.network.weights, self.network.signs
        draws = torch.as_tensor(self.bench.rng.standard_normal((count, *weights.shape))).to(weights)
        return list(clip_signs(weights + draws * self.spread[:, None] * self.network.mask, signs))

    def _equations(self, stimulation: Tensor, rates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the rates, the recurrent currents (Eq. 9) and where those can be read."""
        activation, spread = self.network.activation, self.calibration.stated.variance(rates).sqrt()
        currents = activation.inverse(rates) - stimulation
        usable = (activation.drive(rates) > LOWEST_RATE + CLEAR * spread) & currents.isfinite()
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


def cycle_probes(bench: Bench, estimate: Network, count: int) -> Tensor:
    """Return `count` of the paper's random probes for this task, and then the task's own inputs."""
    criterion, electrodes = bench.criteria[0], bench.electrodes
    if criterion.is_structural:
        amplitudes = _waking_probes(bench, estimate, count)
    else:
        shares = bench.uniform(count, electrodes.n_electrodes)
        amplitudes = electrodes.high * (shares.round() if criterion.has_binary_inputs else shares)
    return torch.cat([electrodes.deliver(amplitudes), bench.task.probed_inputs.to(amplitudes)])


def _waking_probes(bench: Bench, estimate: Network, count: int) -> Tensor:
    """Return probes that favour excitatory neurons, redrawn if the estimate says that one stays silent."""
    electrodes, weights = bench.electrodes, estimate.weights.float()
    half = electrodes.high / 2

    def silent(amplitudes: Tensor) -> Tensor:
        state = WARM(weights, electrodes.deliver(amplitudes).float(), estimate.activation)
        # A rate that is still moving may yet fall by about the residual.
        return (state.rates - state.residual[:, None] * ~state.converged[:, None] < DETECTABLE_RATE).double()

    excitatory = by_electrode(estimate.signs, electrodes) >= 0
    probes = estimate.weights.new_empty(count, electrodes.n_electrodes)
    wanted = torch.arange(count, device=probes.device)
    for _ in range(1 + REDRAWS):  # the last draw stays: its other neurons still tell something
        drawn = half * (excitatory + bench.uniform(len(wanted), electrodes.n_electrodes))
        asleep = by_electrode(silent(drawn), electrodes) > 0
        probes[wanted] = drawn + half * asleep * bench.uniform(len(wanted), electrodes.n_electrodes)
        wanted = wanted[asleep.any(1)]
        wanted = wanted[silent(probes[wanted]).any(1)] if len(wanted) else wanted
        if not len(wanted):
            break
    return probes
