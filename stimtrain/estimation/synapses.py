"""A belief about every possible synapse: whether it exists, its size, and the pace at which it learns."""

import torch
from torch import Tensor, nn

from stimtrain.estimation.equations import Equations
from stimtrain.model.plasticity import PlasticityRule

LEAST_ODDS, MOST_ODDS = -14.0, 100.0  # log odds of existing stay finite, so that evidence can overturn them
CERTAIN = 0.02  # a probability this near to 0 or 1 is rounded
NEWCOMER_SPREAD = 0.005  # the size at which a synapse thought absent might turn up
PACE_SPREAD, PACE_RANGE = 0.1, (0.4, 1.6)
RULE_ERROR = 0.06  # of a cycle's change, at a process noise of 1
MEMORY = 0.93  # per cycle, of the evidence against a belief
RESET_AT, RETYPE_AT = 4.0, 8.0  # standard deviations that reset a synapse's filter, or flip a neuron's type
OFFSET_FREEDOM = 10.0  # the variance of a row's free offset, over that of its noise


class Evidence:
    """What a few equations say of each synapse, given independent Gaussian beliefs about all of them.

    Attributes:
        innovations: [N, probes], each row's recorded minus predicted currents.
        inverse: [N, probes, probes], the inverse covariance of those innovations.
        curvature: [N, N], the information that they hold on each synapse.
    """

    def __init__(self, equations: Equations, mean: Tensor, variance: Tensor) -> None:
        self.rates, self.variance = equations.rates, variance
        n_probes, n = self.rates.shape
        products = (self.rates[:, None] * self.rates).reshape(-1, n)
        usable = equations.precision.T > 0
        both = usable[:, :, None] & usable[:, None]
        covariance = (variance @ products.T).reshape(n, n_probes, n_probes) * both
        # Every probe shares the mean rates. Left in, their error would be blamed on each synapse again and
        # again, so each row gets a free offset, as large as its noise.
        offset = OFFSET_FREEDOM * usable.sum(1) / equations.precision.sum(0).clamp_min(1e-30)
        covariance += offset[:, None, None] * both
        diagonal = covariance.diagonal(dim1=1, dim2=2)
        # The slight ridge keeps a row solvable when it has more exact equations than synapses.
        diagonal.mul_(1 + 1e-7).add_(torch.where(usable, 1 / equations.precision.T, 1))
        self.inverse = torch.linalg.inv(covariance) * both
        self.innovations = equations.residuals(mean).T
        self.curvature = (self.inverse.reshape(n, -1) @ products).clamp_min(0)
        self._n_usable = usable.sum(1, keepdim=True).clamp_min(1)

    def gradient(self) -> Tensor:
        """Return the gradient [N, N] of the log-likelihood on each synapse."""
        return self._whitened() @ self.rates

    def innovation_ratio(self) -> float:
        """Return the squared innovations over what the beliefs' variance explains: 1 if that is right."""
        expected = float((self.variance * self.curvature).sum())
        return float((self.variance * self.gradient().square()).sum()) / expected if expected else 1.0

    def misfit(self) -> Tensor:
        """Return each row's mean squared innovation [N, 1], in units of its variance."""
        return (self._whitened() * self.innovations).sum(1, keepdim=True) / self._n_usable

    def readings(self) -> tuple[Tensor, Tensor]:
        """Return each synapse's measured offset from its mean, and its variance, without its own prior."""
        curvature = self.curvature.clamp_min(1e-6)
        return self.gradient() / curvature, (1 / curvature - self.variance).clamp_min(1e-7 / curvature)

    def _whitened(self) -> Tensor:
        return (self.inverse @ self.innovations.unsqueeze(-1)).squeeze(-1)


class Synapses(nn.Module):
    """For each entry [N, N], two hypotheses: no synapse, or one with Gaussian size and pace.

    Each follows a Kalman filter of its own. Keeping no covariance between synapses makes a cycle cost
    O(N^2), and loses little because the probes are random.
    """

    signs: Tensor  # [N]
    odds: Tensor  # the log odds that the synapse exists
    size: Tensor  # |J|, if it does
    pace: Tensor  # the factor by which it changes faster than the rule says
    innovation: Tensor  # a fading sum of its readings' departures from the prediction, in standard deviations
    covariance: Tensor  # [3, N, N]: of size with size, size with pace, pace with pace
    type_evidence: Tensor  # [2, N]: a fading sum over each column of its sizes' readings, and of their weight

    def __init__(self, n: int, device: str) -> None:
        super().__init__()
        shapes = {"signs": (n,), "odds": (n, n), "size": (n, n), "pace": (n, n), "innovation": (n, n)}
        for name, shape in (shapes | {"covariance": (3, n, n), "type_evidence": (2, n)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64, device=device))

    def begin(self, weights: Tensor, variance: Tensor) -> None:
        """Start from unconstrained weights, fitting each type's density and sizes to them as the prior."""
        self.signs = 1 - 2 * (weights.sum(0) < -2 * variance.sum(0).sqrt()).to(weights)
        readings, same_type = weights * self.signs, (self.signs[:, None] == self.signs).to(weights)

        def pooled(values: Tensor) -> Tensor:
            return values.sum(0) @ same_type

        exists = (readings > 2 * variance.sqrt()).to(weights)
        for _ in range(5):
            count = pooled(exists) + 1
            mean = pooled(exists * readings) / count
            spread = (pooled(exists * (readings - mean) ** 2) + NEWCOMER_SPREAD**2) / count
            prior = (count / (pooled(1 - exists) + 1)).log()
            self.odds = prior + _log_ratio(readings, variance, mean, spread)
            exists = self.odds.sigmoid()
        gain = spread / (spread + variance)
        self.size, self.pace = mean + gain * (readings - mean), torch.ones_like(weights)
        self.covariance[0], self.covariance[1], self.covariance[2] = gain * variance, 0, PACE_SPREAD**2
        self.innovation.zero_()
        self.type_evidence.zero_()
        self.keep_plausible()

    def existence(self) -> Tensor:
        probability = self.odds.sigmoid()
        return torch.where((probability - 0.5).abs() > 0.5 - CERTAIN, probability.round(), probability)

    def weights(self) -> Tensor:
        return self.existence() * self.size * self.signs

    def variance(self) -> Tensor:
        probability = self.odds.sigmoid()
        return probability * (self.covariance[0] + (1 - probability) * self.size.square())

    def advance(
        self, rule: PlasticityRule, rates: Tensor, process_noise: float, jitter: Tensor, cycles: float = 1.0
    ) -> Tensor:
        """Predict so many `cycles` of the rule (the paper's Eq. 2) at `rates` [N].

        `process_noise` scales the variance of the rule's error, and `jitter` is the variance that noise adds
        to each size. Returns the probability that each synapse has escaped the sign clip.
        """
        change = cycles * rule.change(self.size * self.signs, rates, self.signs) * self.signs
        sizes, mixed, paces = self.covariance
        # Terms that cancel in one synapse's change still carry errors; its column shows how large they are.
        gross = change.square() + change.square().mean(0)
        sizes += change * (2 * mixed + change * paces) + process_noise * RULE_ERROR**2 * gross + jitter
        mixed += change * paces
        unclipped = self.size + self.pace * change
        alive = torch.special.ndtr(unclipped / sizes.clamp_min(1e-40).sqrt())
        sizes *= alive.clamp_min(0.01)
        mixed *= alive
        self.size = unclipped.relu()
        return alive

    def correct(self, weights: Tensor, variance: Tensor, misfit: Tensor) -> None:
        """Take in a reading of each weight. Rows of high `misfit` count for less on what exists."""
        readings, (sizes, mixed, paces) = weights * self.signs, self.covariance
        cautious = variance * misfit.clamp_min(1)
        self._reset_biased(readings, cautious)
        # A synapse that the sign clip may be holding at 0 reads like no synapse, which is no evidence.
        held = torch.special.ndtr(1 - self.size / sizes.clamp_min(1e-40).sqrt()).clamp(1e-3, 0.5)
        self.odds += torch.logaddexp(
            held.log(), _log_ratio(readings, cautious, self.size, sizes) + (-held).log1p()
        )
        total = sizes + variance
        correction = (readings - self.size) / total
        self.size += sizes * correction
        self.pace += mixed * correction
        paces -= mixed.square() / total
        self.covariance[:2] *= variance / total
        self._revise_types(readings, cautious)
        self.keep_plausible()

    def rescale(self, factor: float) -> None:
        """Widen or narrow the beliefs about the synapses that are thought to exist."""
        self.covariance *= torch.where(self.odds > 0, factor, torch.ones_like(self.odds))
        self.covariance[1:] *= (PACE_SPREAD**2 * 4 / self.covariance[2].clamp_min(1e-300)).clamp_max(1)

    def _reset_biased(self, readings: Tensor, variance: Tensor) -> None:
        """Reset filters whose innovations keep one sign: without covariances, errors hide each other."""
        believed, spread = self.existence() * self.size, (variance + self.variance()).sqrt()
        self.innovation = MEMORY * self.innovation + ((readings - believed) / spread).clamp(-4, 4)
        biased = self.innovation.abs() > RESET_AT / (1 - MEMORY**2) ** 0.5
        if not biased.any():
            return
        offset = ((1 - MEMORY) * self.innovation * spread)[biased]
        self.size[biased] = (believed[biased] + offset / 2).relu()
        self.covariance[0][biased] = (1.5 * offset).square()
        self.covariance[1][biased], self.covariance[2][biased], self.pace[biased] = 0, PACE_SPREAD**2, 1
        odds = self.odds[biased]
        self.odds[biased] = torch.where(offset > 0, odds.clamp_min(0), odds.clamp_max(6))
        self.innovation[biased] = 0

    def _revise_types(self, readings: Tensor, variance: Tensor) -> None:
        # No weight can have the wrong sign, so readings clearly below 0 can only mean the wrong type.
        score = (readings / variance.sqrt()).clamp(-4, 4).sum(0)
        self.type_evidence[0] = MEMORY * self.type_evidence[0] + score
        self.type_evidence[1] = MEMORY**2 * self.type_evidence[1] + len(readings)
        wrong = self.type_evidence[0] < -RETYPE_AT * self.type_evidence[1].sqrt()
        if wrong.any():
            self.signs[wrong] *= -1
            self.type_evidence[:, wrong] = 0
            self._reopen(wrong.expand_as(self.odds), 10 * NEWCOMER_SPREAD)
            self.odds[:, wrong] = 0

    def keep_plausible(self) -> None:
        self._reopen(self.odds <= LEAST_ODDS, NEWCOMER_SPREAD)
        self.odds.clamp_(LEAST_ODDS, MOST_ODDS)
        self.size.clamp_(min=0)
        self.pace.clamp_(*PACE_RANGE)
        self.covariance[2].clamp_(min=0)

    def _reopen(self, where: Tensor, spread: float) -> None:
        self.size.masked_fill_(where, 0)
        self.pace.masked_fill_(where, 1)
        self.covariance[0].masked_fill_(where, spread**2)
        self.covariance[1].masked_fill_(where, 0)


def _log_ratio(reading: Tensor, variance: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
    """Return the log-likelihood ratio of a Gaussian size (`mean`, variance `spread`) to a size of 0."""
    total = variance + spread
    return (reading.square() / variance - (reading - mean).square() / total + (variance / total).log()) / 2
