"""How far readings scatter around the fit, and why: counting, bursts, and what the model leaves out."""

import torch
from torch import Tensor, nn

from stimtrain.estimation.twin.record import Rows
from stimtrain.model.bursts import in_burst
from stimtrain.model.observation import Observation

LEAST_ERROR = 3e-4  # of a reading, even an exact one
WILD, WILD_ERRORS = 0.25, 6.0  # a wild reading is off by this rate, and these standard deviations on top
RARE = 0.005  # so few probes may look like bursts by chance
MISFIT_RANGE = (0.003, 0.03)  # a plan repeats its stimuli, and so their misfit, which thus looks smaller


class Scatter(nn.Module):
    """Calling it gives the variance of a reading, by an `Observation` whose Fano factor it fits.

    Attributes:
        misfit: the standard deviation of the currents that the model cannot explain.
        bursts: [2, N], what bursts have added to each channel's probes in all, and in how many it was read.
        probes: [N], how many probes each has read.
    """

    def __init__(self, observation: Observation, stimulation_noise: float, n: int) -> None:
        super().__init__()
        self.observation, self._stimulation_noise = observation, stimulation_noise
        self.misfit: Tensor = nn.Buffer(torch.tensor(MISFIT_RANGE[0]))
        self.bursts: Tensor = nn.Buffer(torch.zeros(2, n))
        self.probes: Tensor = nn.Buffer(torch.zeros(n))
        # [2, rates], the squared errors of counts near each rate over their means, and how many
        self.tally: Tensor = nn.Buffer(torch.zeros(2, len(observation.fano)))

    def forward(self, rates: Tensor, seconds: Tensor | float) -> Tensor:
        return self.observation(rates, seconds) + LEAST_ERROR**2

    def current_variance(self) -> Tensor:
        return self.misfit.square() + self._stimulation_noise**2

    @property
    def burst_share(self) -> float:
        """The share of the probes that fell into a burst."""
        return float(self.bursts[1].sum() / self.probes.sum().clamp_min(1))

    @property
    def burst_profile(self) -> Tensor:
        """[N], what a burst adds to each channel's probe, drawn toward the mean; 0 if there are none."""
        added, count = self.bursts
        if self.burst_share < RARE:
            return torch.zeros_like(added)
        return ((added + 2 * added.sum() / count.sum()) / (count + 2)).relu()

    def restart(self) -> None:
        """Before all rows are read again, keep only enough of the bursts to start from."""
        self.bursts *= 0.05
        self.probes *= 0.05

    def without_bursts(self, rows: Rows, expected: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the readings [rows, N] less the bursts in them, and the variance that this adds.

        A probe in a burst becomes a gap. A cycle is long enough to hold several, which its quiet cells show.

        Args:
            expected, variance: [rows, N], of the readings, the fit's own uncertainty included.
        """
        recorded = without_wild(rows.recorded, expected, variance)
        excess, seen = (recorded - expected).nan_to_num(0), recorded.isfinite()
        is_burst = in_burst(recorded, expected, variance) & rows.is_probe
        self.bursts += torch.stack([excess[is_burst].sum(0), seen[is_burst].sum(0)])
        recorded = recorded.masked_fill(is_burst[:, None], torch.nan)
        self.probes += (seen & rows.is_probe[:, None]).sum(0)
        profile = self.burst_profile
        weights = seen * profile / (variance + 0.001**2)
        share = (weights * excess).sum(1) / (weights @ profile).clamp_min(1e-9)
        added = (share.relu() * ~rows.is_probe)[:, None] * profile
        return recorded - added, self.observation(added, rows.seconds) * (added > 0) + (added / 5) ** 2

    def count(self, errors: Tensor, rates: Tensor, seconds: Tensor, explained: Tensor) -> None:
        """Tally the `errors` of counts around predicted `rates`, of whose variance a part is `explained`."""
        observation = self.observation
        poisson = observation.poisson(rates, seconds)
        # Only counts that are mostly noise, and of a few spikes or more, show the Fano factor.
        weight = (poisson / (poisson + 10 * explained)).square() * (
            rates * observation.max_hertz * seconds > 0.5
        )
        weight, errors = weight * errors.isfinite(), errors.nan_to_num(0)
        ratio = ((errors.square() - explained - observation.spread**2) / poisson).clamp_max(50)
        below, share = (part.flatten() for part in observation.fano_knots(rates))
        sums = torch.stack([weight * ratio, weight]).flatten(1)
        self.tally.index_add_(1, below, sums * (1 - share)).index_add_(1, below + 1, sums * share)

    def refit_fano(self) -> None:
        """Adopt what the tally shows, drawn a little toward Poisson's 1, and start it afresh."""
        self.observation.fano = ((self.tally[0] + 20) / (self.tally[1] + 20)).clamp(0.05, 10)
        self.tally.zero_()

    def refit_misfit(self, errors: Tensor, variance: Tensor) -> None:
        """Take a small step of Fisher scoring, on `errors` of currents that were not fitted yet."""
        weight = variance**-2
        excess = (weight * (errors.square().minimum(9 * variance) - variance)).sum()
        step = 0.1 * excess / (weight.sum() + self.misfit**-4)
        self.misfit = (self.misfit.square() + step).relu().sqrt().clamp(*MISFIT_RANGE)


def without_wild(recorded: Tensor, expected: Tensor, variance: Tensor) -> Tensor:
    """Make a gap of a reading [rows, N] that is far too high, if it is the only one in its row."""
    is_wild = recorded - expected > WILD + WILD_ERRORS * variance.sqrt()
    return recorded.masked_fill(is_wild & (is_wild.sum(1, keepdim=True) == 1), torch.nan)
