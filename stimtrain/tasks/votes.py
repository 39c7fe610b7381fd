"""Which class a tissue answers, and the smooth loss that planners minimise in its place.

The answer is the class whose channels count the most spikes, with ties drawn by lot.
"""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.fixed_point import Solver
from stimtrain.tasks.stability import instability

if TYPE_CHECKING:
    from stimtrain.tasks.classification import Classification
    from stimtrain.tasks.rows import RowTask

SPREADS = 7  # standard deviations of a count, beyond which its probability is neglected
MOST_SPIKES = 1e4  # a network that runs away predicts any number, and the work grows with its root
# The square root of a count has the same spread whatever its mean (Anscombe, 1948). A softmax of the roots
# times 2.4 is close to the chance of each answer. A lower factor asks for leads with room to spare.
SHARPNESS, ANSCOMBE = 1.6, 3 / 8
SILENT = 0.002  # the rate below which an output has next to no gradient
WAKING = 0.2  # what the right class's logit loses for each spike's worth of current below that
AIM = 0.5  # the cross-entropy at which the objective is 0, over the share of errors that is allowed
HIGHEST_RATE, RATE_PRICE = 0.3, 30.0  # of a response; the price is that of the squared excess
RECURRENT_RATE = 0.1  # that a cell may add to what its input alone evokes, where that is more
SQUARED_NORM = 0.18  # see `instability`; a lead needs smaller weights than an association's marks do
VARIANCE_PRICE = 10.0  # of a cell's current, if each synapse were off by its own size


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


def logits(spikes: Tensor) -> Tensor:
    """Return the scores of classes whose channels count `spikes` [..., classes] on average."""
    return SHARPNESS * (spikes.clamp_min(0) + ANSCOMBE).sqrt()


class RowLoss(ABC):
    """A smooth stand-in for the errors of single trials, with penalties that keep the network stable.

    Each call takes weights [N, N], and starts from the last one's rates.

    Args:
        task: its `batch` is used, whose rows are fixed so that the losses of two plans compare.
        channels: [groups, channels each], that are read.
        squared_norm: see `instability`.
    """

    def __init__(self, task: "RowTask", channels: Tensor, squared_norm: float) -> None:
        self._inputs, self._channels = task.inputs[task.batch], channels
        self._activation, self._squared_norm = task.physics.activation, squared_norm
        self._solver = Solver(1e-4, max_steps=30, step=0.85, strict=False, compiled=False)
        self._rates: Tensor | None = None

    @abstractmethod
    def misfit(self, rates: Tensor, lacking: Tensor) -> Tensor:
        """Return the loss of the outputs' `rates` [rows, groups, channels each].

        A charge for the current that silent ones are `lacking` gives them a gradient.
        """

    def __call__(self, weights: Tensor) -> Tensor:
        if self._rates is None:
            self._prepare(weights)
        rates = self._solver(weights, self._inputs, self._activation, self._rates).rates
        self._rates = rates.detach().clamp_max(HIGHEST_RATE)  # or a warm start would keep an ignition alive
        recurrent = (rates @ weights[self._channels.flatten()].T).unflatten(1, self._channels.shape)
        loss = self.misfit(rates[:, self._channels], (self._threshold - recurrent).relu())
        loss = loss + instability(weights, self._rates, self._activation, self._squared_norm)
        # Sparse responses suffer least from errors in the weights, and teach least when they are evoked.
        loss = loss + VARIANCE_PRICE * (weights.square() @ rates.square().mean(0)).mean()
        return loss + RATE_PRICE / len(rates) * (rates - self._highest).relu().square().sum()

    def _prepare(self, like: Tensor) -> None:
        self._inputs, self._channels = self._inputs.to(like), self._channels.to(like.device)
        silent = self._activation.inverse(like.new_full((len(like),), SILENT)).detach().clamp(-1, 1)
        self._threshold = (silent - self._inputs)[:, self._channels]  # on the recurrent current
        self._highest = (self._activation(self._inputs).detach() + RECURRENT_RATE).clamp_min(HIGHEST_RATE)


class CrossEntropy(RowLoss):
    """Only the right class is charged for its silence, which can only raise the loss.

    Args:
        accuracy: the higher it is, the lower the cross-entropy at which the objective reaches 0.
    """

    def __init__(self, task: "Classification", accuracy: float, squared_norm: float = SQUARED_NORM) -> None:
        super().__init__(task, task.class_channels, squared_norm)
        self._labels, self._shares = task.labels[task.batch], task.row_weights(task.batch)
        self._is_right = torch.nn.functional.one_hot(self._labels, len(self._channels))
        self._exposure, self._aim = task.exposure, AIM * (1 - accuracy)

    def misfit(self, rates: Tensor, lacking: Tensor) -> Tensor:
        lacking, labels = lacking.sum(-1) * self._is_right.to(rates), self._labels.to(rates.device)
        scores = logits(self._exposure * rates.sum(-1)) - WAKING * self._exposure * lacking
        entropy = torch.nn.functional.cross_entropy(scores, labels, reduction="none") @ self._shares.to(rates)
        # Its square gives way to the penalties as the accuracy rises.
        return ((entropy - self._aim).relu() / math.log(len(self._channels))) ** 2
