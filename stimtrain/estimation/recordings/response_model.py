"""The twin's model of responses, r = phi(J r + R f + b), fitted to recordings by gradient descent."""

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
SETTLED = Solver(tolerance=1e-9, step=1.0)


class ResponseModel(nn.Module):
    """Maps stimulation [..., electrodes] to the expected counts [..., channels].

    Inside, each electrode's stimuli and each channel's rates are scaled to be about 1. A channel may hold
    several neurons of either type, so J is free of Dale's law. One whose count never changes takes no part.

    Attributes:
        full_scale: the count at the maximal rate.
        baseline: [channels], the count at a rate of 0. It is 0 but for signed responses and stuck channels.
        scale: [channels], what a rate of 1 adds to that, or 0 for a channel that takes no part.
        sources: the channels that act on others: those whose responses differ most between stimuli.
        weights: J [channels, sources].
    """

    def __init__(self, recordings: Recordings, patterns: Patterns) -> None:
        super().__init__()
        self.full_scale = recordings.full_scale
        stimulation, means, is_live = patterns.stimulation, patterns.means, gaps.varies(patterns.means)
        centre = patterns.shares @ stimulation
        spread = 2 * np.sqrt(patterns.shares @ (stimulation - centre) ** 2)  # off to on is then about 1
        self.centre = nn.Buffer(torch.tensor(centre))
        self.spread = nn.Buffer(torch.tensor(np.where(gaps.varies(stimulation), spread, np.inf)))
        baseline = gaps.least(means)
        if is_live.any():  # signed responses scatter to both sides of theirs
            baseline[is_live] = np.nanquantile(means[:, is_live], 0.05, axis=0) if recordings.is_signed else 0
        self.baseline = nn.Buffer(torch.tensor(baseline))
        shares = patterns.recorded_shares / patterns.recorded_shares.sum(0).clip(1e-300) * is_live
        size = np.sqrt(np.nansum(shares * (means - baseline) ** 2, 0))
        # A channel with a few stray spikes must not be magnified to look like the others.
        self.scale = nn.Buffer(torch.tensor((size + 0.1 * size.sum() / max(is_live.sum(), 1)) * is_live))
        self.mean_rates = nn.Buffer(self.rates_of(np.nansum(shares * means, 0)))
        sources = np.sort(np.argsort(-gaps.variance(means), kind="stable")[:MOST_SOURCES])
        is_other = np.arange(len(size))[:, None] != sources
        self.sources = nn.Buffer(torch.tensor(sources))
        self.mask = nn.Buffer(torch.tensor(np.outer(is_live, is_live[sources]) & is_other))
        self.weights = nn.Parameter(self.mean_rates.new_zeros(self.mask.shape))
        self.reach = nn.Parameter(self.mean_rates.new_zeros(len(size), len(spread)))
        self.bias = nn.Parameter(1.3 * self.mean_rates)  # about the current that evokes them
        self.log_curve = nn.Parameter(self.mean_rates.new_zeros(2, len(size)))

    def forward(self, stimulation: Tensor) -> Tensor:
        return self.baseline + self.scale * self.settle(stimulation, SETTLED)

    @torch.no_grad()
    def predict(self, stimulation: np.ndarray) -> np.ndarray:
        return self(torch.from_numpy(stimulation)).numpy(force=True)

    def rates_of(self, counts: np.ndarray) -> Tensor:
        """Return the scaled rates that `counts` [..., channels] stand for."""
        return ((torch.tensor(counts) - self.baseline) / self.scale).where(self.scale > 0, 0).float()

    def settle(self, stimulation: Tensor, solver: Solver, start: Tensor | None = None) -> Tensor:
        """Return the scaled rates [..., channels], reached from rest or from a `start` [..., sources]."""
        weights, sources = self.weights * self.mask, self.sources
        sent = ((stimulation.to(self.centre) - self.centre) / self.spread).to(weights)
        # Measuring the recurrent input from its mean lets J and b be learned independently.
        currents = sent @ self.reach.T + (self.bias - weights @ self.mean_rates[sources])
        rates = solver(weights[sources], currents[..., sources], self._curves(sources), start).rates
        if len(sources) == len(weights):
            return rates
        return self._curves()(rates @ weights.T + currents)  # the others act on none, so one step will do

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
        phi, mask = self._curves(self.sources), self.mask[self.sources]
        root = phi.slope(phi(torch.linspace(-10, 15, 251)[:, None] * phi.softness)).amax(0).sqrt()
        slopes = root.outer(root)
        left, gains, right = torch.linalg.svd(slopes * self.weights[self.sources] * mask)
        if gains[0] > LARGEST_GAIN:
            cut = (left * gains.clamp_max(LARGEST_GAIN)) @ right * mask  # which can raise them again
            excess = (torch.linalg.matrix_norm(cut, 2) / LARGEST_GAIN).clamp_min(1)
            self.weights[self.sources] = cut / excess / slopes

    @property
    def network(self) -> Network:
        """The same model as a `Network`, from stimulation as it was recorded to rates over the maximal one.

        Scaling a cell's rate scales its current and its softness alike, and its saturation inversely.
        """
        is_live, phi = self.scale > 0, self._curves()
        scale = (self.scale / self.full_scale).where(is_live, 1)
        weights, mask = scale.new_zeros(2, len(scale), len(scale))
        weights[:, self.sources], mask[:, self.sources] = self.weights * self.mask, self.mask.to(mask)
        reach = self.reach / self.spread * is_live[:, None]
        bias = (self.bias - weights @ self.mean_rates - reach @ self.centre).where(is_live, -1e3)  # silent
        curves = Activation(scale * phi.softness, phi.saturation / scale)
        weights, reach = scale[:, None] * weights / scale, scale[:, None] * reach
        return Network(weights, mask, torch.zeros_like(scale), curves, reach, scale * bias)

    def _curves(self, channels: Tensor | slice = slice(None)) -> Activation:
        softness, saturation = self.log_curve[:, channels].exp()
        return Activation(SOFTNESS * softness, SATURATION * saturation)


@torch.inference_mode(False)
@torch.enable_grad()
def fit_response_model(
    recordings: Recordings, patterns: Patterns, strength: float, rng: np.random.Generator
) -> ResponseModel:
    """Minimise the weighted squared error of the means plus `strength` times the penalty, by Adam."""
    model = ResponseModel(recordings, patterns)
    stimulation, wanted = torch.tensor(patterns.stimulation), model.rates_of(patterns.means)
    wanted = wanted.where(wanted.isfinite(), model.mean_rates)  # a gap has no importance
    starts = wanted[:, model.sources]

    # Each channel's errors are weighed by the variance of a reading at its typical rate.
    scale = model.scale / recordings.full_scale
    precision = scale.square() / recordings.observation(scale, 1.0)
    precision = (precision / precision[scale > 0].mean()).nan_to_num()
    importance = (torch.tensor(patterns.recorded_shares) * precision).float()

    groups = [
        {"params": [model.reach, model.bias], "lr": LEARNING_RATE},
        {"params": [model.log_curve], "lr": 2 * LEARNING_RATE},
        {"params": [model.weights], "lr": LEARNING_RATE / 12},
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.9), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / PERIOD, 1, 2 * (1 - step / STEPS))
    )
    for step in range(1, STEPS + 1):
        batch = torch.from_numpy(rng.choice(len(wanted), min(BATCH, len(wanted)), replace=False))
        settled = model.settle(stimulation[batch], TRACKING, starts[batch])
        error = (importance[batch] * (settled - wanted[batch]).square()).sum() * len(wanted) / len(batch)
        optimizer.zero_grad()
        (error + strength * model.penalty()).backward()
        optimizer.step()
        schedule.step()
        starts[batch] = settled.detach()[:, model.sources]
        if step % PERIOD == 0 or step == STEPS:
            model.limit_gain()
    return model.double().requires_grad_(False)


def _size(values: Tensor) -> Tensor:
    return (values.square() + 1e-5).sqrt()  # |x| with its corner rounded, which Adam would hop across
