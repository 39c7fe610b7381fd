"""A `Network`, as the twin estimates one, fitted to recordings by gradient descent."""

import numpy as np
import torch
from torch import Tensor, nn

from stimtrain.estimation.recordings import gaps
from stimtrain.estimation.recordings.trials import Patterns, Recordings
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network

# The prior, in units in which the stimuli and the rates are of the order of 1.
SOFTNESS, SATURATION = 0.3, 0.5  # of the curve that each channel starts from, and is drawn toward
CURVE_PENALTY, WEIGHT_PENALTY = 0.04, 0.2  # on a curve's departure from that, and on |J|, relative to |R|
STRONG_REACH = 0.08  # beyond this the penalty on R grows as a logarithm, which spares the real contacts
LARGEST_GAIN = 0.98  # around any loop of the network
MOST_SOURCES = 200  # channels that act on others, which keeps the time linear in the channels

STEPS, BATCH = 250, 256  # Adam's steps, and the patterns in each
LEARNING_RATE = 0.12  # of R and b. The curves take twice this, and J, whose many entries add up, a twelfth
PERIOD = 10  # steps of warming up, and between two limitings of the gain
# While fitting, each solve goes on from the last one's rates, so a few iterations a step keep up.
TRACKING = Solver(step=1.0, max_steps=3, strict=False, compiled=False)


class ResponseModel(nn.Module):
    """Maps stimulation [..., electrodes] to the expected counts [..., channels].

    Attributes:
        network: gives the rates, from stimulation in the recordings' own unit.
        full_scale: the count at a rate of 1.
        baseline: [channels], the count at a rate of 0. It is 0 but for signed responses and stuck channels.
    """

    baseline: Tensor

    def __init__(self, network: Network, full_scale: float, baseline: Tensor) -> None:
        super().__init__()
        self.network, self.full_scale = network, full_scale
        self.register_buffer("baseline", baseline)

    def forward(self, stimulation: Tensor) -> Tensor:
        return self.baseline + self.full_scale * self.network(stimulation.to(self.baseline))

    @torch.no_grad()
    def predict(self, stimulation: np.ndarray) -> np.ndarray:
        return self(torch.from_numpy(stimulation)).numpy(force=True)


class Parameters(nn.Module):
    """A network's parameters, scaled so that each electrode's stimuli and each channel's rates are about 1.

    A channel may hold several neurons of either type, so J is free of Dale's law. A channel whose rate
    never changes takes no part.

    Args:
        rates: [patterns, channels], the mean rates to be fitted, with gaps.

    Attributes:
        scale: [channels], the rate that is 1 here, or 0 for a channel that takes no part.
        sources: the channels that act on others: those whose responses differ most between stimuli.
        weights: J [channels, sources].
    """

    def __init__(self, patterns: Patterns, rates: np.ndarray) -> None:
        super().__init__()
        stimulation, is_live = patterns.stimulation, gaps.varies(rates)
        self.centre = patterns.shares @ stimulation
        spread = 2 * np.sqrt(patterns.shares @ (stimulation - self.centre) ** 2)  # off to on is then about 1
        self.spread = np.where(gaps.varies(stimulation), spread, np.inf)
        shares = patterns.recorded_shares / patterns.recorded_shares.sum(0).clip(1e-300) * is_live
        size = np.sqrt(np.nansum(shares * rates**2, 0))
        # A channel with a few stray spikes must not be magnified to look like the others.
        self.scale = (size + 0.1 * size.sum() / max(is_live.sum(), 1)) * is_live
        self.mean_rates = self.scaled(np.nansum(shares * rates, 0))
        sources = np.sort(np.argsort(-gaps.variance(rates), kind="stable")[:MOST_SOURCES])
        self.sources = torch.from_numpy(sources)
        is_other = np.arange(len(size))[:, None] != sources
        self.mask = torch.tensor(np.outer(is_live, is_live[sources]) & is_other).float()
        self.weights = nn.Parameter(torch.zeros_like(self.mask))
        self.reach = nn.Parameter(torch.zeros(len(size), len(spread), dtype=torch.float32))
        self.bias = nn.Parameter(1.3 * self.mean_rates)  # about the current that evokes them
        self.log_curve = nn.Parameter(torch.zeros(2, len(size), dtype=torch.float32))

    def scaled(self, rates: np.ndarray) -> Tensor:
        return torch.tensor(np.nan_to_num(rates) / np.where(self.scale > 0, self.scale, np.inf)).float()

    def forward(self, stimulation: Tensor, start: Tensor) -> Tensor:
        """Return the scaled rates [patterns, channels] under scaled stimuli, going on from `start`."""
        core = self._network(self.sources)
        currents = core.currents(stimulation)
        rates = TRACKING(core.weights, currents, core.activation, start[:, self.sources]).rates
        if len(self.sources) == len(self.bias):
            return rates
        # The other channels act on none, so they follow in one step.
        weights, activation, bias = self._parts()
        return activation(rates @ weights.T + stimulation @ self.reach.T + bias)

    def penalty(self) -> Tensor:
        """Return the prior's cost: few contacts, few synapses, and curves that are alike."""
        reach = STRONG_REACH * torch.log1p(_size(self.reach) / STRONG_REACH).sum()
        weights, curves = _size(self.weights).sum(), self.log_curve.square().sum()
        return reach + WEIGHT_PENALTY * weights + CURVE_PENALTY * curves

    @torch.no_grad()
    def limit_gain(self) -> None:
        """Keep the singular values of J, times each curve's steepest slope, below the largest gain.

        The network is then a contraction, so that every stimulus has exactly one stable response.
        """
        core = self._network(self.sources)
        phi = core.activation
        root = phi.slope(phi(torch.linspace(-10, 15, 251)[:, None] * phi.softness)).amax(0).sqrt()
        slopes = root.outer(root)
        left, gains, right = torch.linalg.svd(slopes * core.weights)
        if gains[0] > LARGEST_GAIN:
            cut = (left * gains.clamp_max(LARGEST_GAIN)) @ right * core.mask  # which can raise them again
            excess = (torch.linalg.matrix_norm(cut, 2) / LARGEST_GAIN).clamp_min(1)
            self.weights[self.sources] = cut / excess / slopes

    @torch.no_grad()
    def network(self) -> Network:
        """Return the whole network in float64, for stimulation and rates as they were recorded.

        Scaling a cell's rate scales its current and its softness alike, and its saturation inversely.
        """
        weights, activation, bias = self._parts()
        is_live = torch.tensor(self.scale > 0)
        scale = torch.tensor(self.scale).where(is_live, 1)
        square, mask = scale.new_zeros(2, len(scale), len(scale))
        square[:, self.sources], mask[:, self.sources] = weights.double(), self.mask.double()
        reach = (scale * is_live)[:, None] * self.reach / torch.tensor(self.spread)
        softness, saturation = scale * activation.softness, activation.saturation / scale
        bias = (scale * bias - reach @ torch.tensor(self.centre)).where(is_live, -1e3 * softness)  # silent
        weights, activation = scale[:, None] * square / scale, Activation(softness, saturation)
        network = Network(weights, mask, torch.zeros_like(bias), activation, reach, bias)
        return network.with_solver(Solver(tolerance=1e-9 * (self.scale.max() or 1), step=1.0))

    def _parts(self, channels: Tensor | slice = slice(None)) -> tuple[Tensor, Activation, Tensor]:
        """Return the rows of J, the curves and the biases of some channels."""
        weights = self.weights[channels] * self.mask[channels]
        softness, saturation = self.log_curve[:, channels].exp()
        activation = Activation(SOFTNESS * softness, SATURATION * saturation)
        # Measuring the recurrent input from its mean lets J and b be learned independently.
        return weights, activation, self.bias[channels] - weights @ self.mean_rates[self.sources]

    def _network(self, sources: Tensor) -> Network:
        weights, activation, bias = self._parts(sources)
        signs = torch.zeros_like(bias)
        return Network(weights, self.mask[sources], signs, activation, self.reach[sources], bias)


@torch.inference_mode(False)
@torch.enable_grad()
def fit_response_model(
    recordings: Recordings, patterns: Patterns, strength: float, rng: np.random.Generator
) -> ResponseModel:
    """Minimise the weighted squared error of the means plus `strength` times the penalty, by Adam."""
    baseline = _baseline(patterns.means, recordings.is_signed)
    recorded = (patterns.means - baseline) / recordings.full_scale
    parameters = Parameters(patterns, recorded)
    stimulation = torch.tensor((patterns.stimulation - parameters.centre) / parameters.spread).float()
    wanted = parameters.scaled(recorded)
    rates = wanted.where(torch.tensor(np.isfinite(recorded)), parameters.mean_rates)

    # Each channel's errors are weighed by the variance of a reading at its typical rate.
    scale = torch.tensor(parameters.scale)
    precision = scale.square() / recordings.observation(scale, 1.0)
    precision = (precision / precision[scale > 0].mean()).nan_to_num()
    importance = (torch.tensor(patterns.recorded_shares) * precision).float()

    groups = [
        {"params": [parameters.reach, parameters.bias], "lr": LEARNING_RATE},
        {"params": [parameters.log_curve], "lr": 2 * LEARNING_RATE},
        {"params": [parameters.weights], "lr": LEARNING_RATE / 12},
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.9), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / PERIOD, 1, 2 * (1 - step / STEPS))
    )
    for step in range(1, STEPS + 1):
        batch = torch.from_numpy(rng.choice(len(wanted), min(BATCH, len(wanted)), replace=False))
        settled = parameters(stimulation[batch], rates[batch])
        error = (importance[batch] * (settled - wanted[batch]).square()).sum() * len(wanted) / len(batch)
        optimizer.zero_grad()
        (error + strength * parameters.penalty()).backward()
        optimizer.step()
        schedule.step()
        rates[batch] = settled.detach()
        if step % PERIOD == 0 or step == STEPS:
            parameters.limit_gain()
    return ResponseModel(parameters.network(), recordings.full_scale, torch.tensor(baseline))


def _baseline(means: np.ndarray, is_signed: bool) -> np.ndarray:
    """Return each channel's reading at a rate of 0. Signed responses scatter to both sides of theirs."""
    baseline, is_live = gaps.least(means), gaps.varies(means)
    if is_live.any():
        baseline[is_live] = np.nanquantile(means[:, is_live], 0.05, axis=0) if is_signed else 0
    return baseline


def _size(values: Tensor) -> Tensor:
    return (values.square() + 1e-5).sqrt()  # |x| with its corner rounded, which Adam would hop across
