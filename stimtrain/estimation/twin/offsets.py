"""What recordings of a task's inputs say of its outputs, beyond the fit."""

import torch
from torch import Tensor, nn

from stimtrain.estimation.twin.record import Rows
from stimtrain.estimation.twin.scatter import Scatter, without_wild
from stimtrain.model.bursts import in_burst
from stimtrain.model.fixed_point import ROUGH
from stimtrain.model.network import Network
from stimtrain.tasks.criterion import Criterion

INPUT_ERROR = 0.002  # the standard deviation of an offset that has not been measured
WALK = 0.03  # of an offset's prior variance, that each cycle adds
STEEP = 0.01  # a rate; above it, a high count would only lower its own weight, and bias the offset


class Offsets(nn.Module):
    """A Kalman filter on the current that the fit misses in each output, under each pattern or class.

    The fit weighs the inputs no more than any other probe, while a task is judged on them alone.
    """

    def __init__(self, criterion: Criterion, error: float = INPUT_ERROR) -> None:
        super().__init__()
        self._error, count = error, len(criterion.groups)
        self.inputs: Tensor = nn.Buffer(criterion.inputs[:count].float(), persistent=False)
        self.groups: Tensor = nn.Buffer(criterion.groups, persistent=False)  # each input's pattern or class
        self.probed: Tensor = nn.Buffer(criterion.batch[:count], persistent=False)  # the rows taken in
        outputs = torch.tensor(criterion.outputs if count else [], dtype=torch.long)
        self.outputs: Tensor = nn.Buffer(outputs, persistent=False)
        self.mean: Tensor = nn.Buffer(torch.zeros(len(self.groups.unique()), len(self.outputs)))
        self.variance: Tensor = nn.Buffer(torch.full_like(self.mean, error**2))

    @property
    def _prior(self) -> Tensor:
        """The variance of an offset that has not been measured lately. One that is large may move as far."""
        return self._error**2 + self.mean.square()

    def forward(self, network: Network, stimulation: Tensor) -> Tensor:
        """Return the currents [rows, N] that `stimulation` [rows, E] causes. Only an input has offsets."""
        currents, (is_input, rows) = network.currents(stimulation), _find(stimulation, self.inputs)
        offsets = currents.new_zeros(len(currents), len(self.outputs))
        offsets[is_input] = self.mean[self.groups[rows[is_input]]].to(currents)
        return currents.index_add(1, self.outputs, offsets)

    def age(self, cycles: float) -> None:
        """Let the offsets take a random walk, as the weights move on."""
        self.variance = (self.variance + min(1, WALK * cycles) * self._prior).minimum(self._prior)

    def correct(self, network: Network, rows: Rows, scatter: Scatter) -> None:
        """Take in those of the `rows` that are probes of the inputs."""
        is_input, found = _find(rows.stimulation, self.inputs[self.probed])
        if not (is_input := is_input & rows.is_probe).any():
            return
        which, activation = self.probed[found[is_input]], network.activation
        rates, seconds = self._settle(network, which)[0].to(self.mean), float(rows.seconds[is_input][0])
        recorded = without_wild(rows.recorded[is_input], rates, scatter(rates, seconds))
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
            shift = self._settle(before, self.probed)[1] - self._settle(after, self.probed)[1]
            shift = shift[:, self.outputs].to(self.mean)
            mean = self._summed(shift, self.probed) / self._summed(torch.ones_like(shift), self.probed)
            self.mean += (1 - self.variance / self._prior).relu() * mean

    def _summed(self, values: Tensor, rows: Tensor) -> Tensor:
        """Return the sums [groups, ...] of the `values` [rows, ...] that belong to those `rows`."""
        return values.new_zeros(len(self.mean), *values.shape[1:]).index_add(0, self.groups[rows], values)

    def _settle(self, network: Network, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rates and the total currents [rows, N] under some of the inputs."""
        given = self(network, self.inputs[rows].to(network.weights))
        rates = ROUGH(network.weights, given, network.activation).rates
        return rates, rates @ network.weights.T + given


def _find(stimuli: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    """Return which `stimuli` [rows, E] are `among` some others, and at which place."""
    places = {row.tobytes(): k for k, row in reversed(list(enumerate(among.float().numpy(force=True))))}
    found = [places.get(row.tobytes(), -1) for row in stimuli.float().numpy(force=True)]
    rows = torch.tensor(found, dtype=torch.long, device=among.device)
    return rows >= 0, rows
