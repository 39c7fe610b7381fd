"""Which class a tissue answers: the one whose channels count the most spikes, with ties drawn by lot."""

import math

import numpy as np
import torch
from torch import Tensor

SPREADS = 7  # standard deviations of a count, beyond which its probability is neglected
MOST_SPIKES = 1e4  # a network that runs away predicts any number, and the work grows with its root


def mean_votes(readings: Tensor, class_channels: Tensor) -> Tensor:
    """Return each class's mean reading [..., classes]. Gaps are left out; with nothing else it is 0."""
    return readings[..., class_channels.to(readings.device)].nanmean(-1).nan_to_num(0)


def by_class(weights: Tensor, labels: Tensor) -> Tensor:
    """Rescale the `weights` [rows] so that they sum to 1, and equally over each class among the `labels`."""
    weights = weights / labels.bincount(weights)[labels].clamp_min(1e-300)
    return weights / weights.sum()


def highest(votes: Tensor) -> Tensor:
    """Return the chance [..., classes] that each class is the answer, given the `votes` of one trial."""
    # Equal counts, read as rates and then summed in another order, differ by rounding.
    tied = torch.isclose(votes, votes.amax(-1, keepdim=True), rtol=1e-6, atol=0).to(votes)
    return tied / tied.sum(-1, keepdim=True)


def highest_poisson(means: Tensor) -> Tensor:
    """Return the chance [..., classes] that each is the highest of Poisson counts with these `means`.

    Drawing lots is the same as adding a uniform u to each count. The chance that the others lie below k + u
    is a polynomial in u, which Gauss-Legendre quadrature integrates exactly.
    """
    means = means.double().nan_to_num(0).clamp_min(0).unsqueeze(-1)
    means = (means / (means.amax(-2, keepdim=True) / MOST_SPIKES).clamp_min(1)).clamp_min(1e-12)
    top = means.amax(-2, keepdim=True)
    first = (top - SPREADS * top.sqrt()).floor().clamp_min(0)
    span = 2 * SPREADS * math.sqrt(float(top.max()) if top.numel() else 0) + SPREADS
    counts = first + torch.arange(math.ceil(span), device=means.device)
    exactly = (counts * means.log() - means - (counts + 1).lgamma()).exp()
    below = torch.special.gammaincc(first, means).where(first > 0, 0) + exactly.cumsum(-1) - exactly
    chances = torch.zeros_like(means[..., 0])
    for node, weight in zip(*np.polynomial.legendre.leggauss((means.shape[-2] + 1) // 2), strict=True):
        lower = (below + (node + 1) / 2 * exactly).clamp_min(1e-300)
        chances += weight / 2 * (exactly / lower * lower.prod(-2, keepdim=True)).sum(-1)
    return chances / chances.sum(-1, keepdim=True)
