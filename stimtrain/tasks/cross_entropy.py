"""What planners minimise for a classification."""

import math

import torch
from torch import Tensor

from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver
from stimtrain.tasks.stability import instability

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


def logits(spikes: Tensor) -> Tensor:
    """Return the scores of classes whose channels count `spikes` [..., classes] on average."""
    return SHARPNESS * (spikes.clamp_min(0) + ANSCOMBE).sqrt()


class CrossEntropy:
    """A smooth stand-in for the share of wrong single trials, with penalties that keep the network stable.

    The right class is also charged for currents that leave its channels silent. That gives them a gradient,
    and can only raise the loss. Each call takes weights [N, N], and starts from the last one's rates.

    Args:
        inputs: [rows, N], the currents of a fixed batch, so that the losses of two plans compare.
        labels: [rows].
        shares: [rows], the weight of each in the loss. They sum to 1.
        class_channels: [classes, channels each].
        exposure: the spikes that a channel at the maximal rate gives in one probe.
        accuracy: the higher it is, the lower the cross-entropy at which the objective reaches 0.
        squared_norm: see `instability`.
    """

    def __init__(
        self,
        inputs: Tensor,
        labels: Tensor,
        shares: Tensor,
        class_channels: Tensor,
        activation: Activation,
        exposure: float,
        accuracy: float,
        squared_norm: float,
    ) -> None:
        self._inputs, self._labels, self._channels = inputs, labels, class_channels
        self._activation, self._exposure, self._aim = activation, exposure, AIM * (1 - accuracy)
        self._shares, self._squared_norm = shares, squared_norm
        self._solver = Solver(1e-4, max_steps=30, step=0.85, strict=False, compiled=False)
        self._rates: Tensor | None = None

    def __call__(self, weights: Tensor) -> Tensor:
        if self._rates is None:
            self._prepare(weights)
        rates = self._solver(weights, self._inputs, self._activation, self._rates).rates
        self._rates = rates.detach().clamp_max(HIGHEST_RATE)  # or a warm start would keep an ignition alive
        recurrent = (rates @ weights[self._channels.flatten()].T).unflatten(1, self._channels.shape)
        lacking = (self._threshold - recurrent).relu().sum(-1) * self._is_right
        scores = logits(self._exposure * rates[:, self._channels].sum(-1)) - WAKING * self._exposure * lacking
        entropy = torch.nn.functional.cross_entropy(scores, self._labels, reduction="none") @ self._shares
        # Its square gives way to the penalties as the accuracy rises.
        loss = ((entropy - self._aim).relu() / math.log(len(self._channels))) ** 2
        loss = loss + instability(weights, self._rates, self._activation, self._squared_norm)
        # Sparse responses suffer least from errors in the weights, and teach least when they are evoked.
        loss = loss + VARIANCE_PRICE * (weights.square() @ rates.square().mean(0)).mean()
        return loss + RATE_PRICE / len(rates) * (rates - self._highest).relu().square().sum()

    def _prepare(self, like: Tensor) -> None:
        self._inputs, self._shares = self._inputs.to(like), self._shares.to(like)
        self._labels, self._channels = self._labels.to(like.device), self._channels.to(like.device)
        self._is_right = torch.nn.functional.one_hot(self._labels, len(self._channels)).to(like)
        silent = self._activation.inverse(like.new_full((len(like),), SILENT)).detach().clamp(-1, 1)
        self._threshold = (silent - self._inputs)[:, self._channels]  # on the recurrent current
        self._highest = (self._activation(self._inputs).detach() + RECURRENT_RATE).clamp_min(HIGHEST_RATE)
