"""Rates in time, under stimuli that follow each other with no rest."""

import math

import torch
from torch import Tensor

from stimtrain.model.activation import Activation

TAU_SECONDS = 0.02  # tau_n
SETTLED = 1e-7  # a change in the rates per tau_n, below which the rest of a row is not integrated
CHECK_EVERY = 10  # steps


@torch.no_grad()
def follow(
    weights: Tensor,
    currents: Tensor,
    activation: Activation,
    seconds: float,
    start: Tensor | None = None,
    step: float = 0.2,
) -> tuple[Tensor, Tensor]:
    """Hold each row of `currents` [rows, ..., N] for `seconds`, from rest or from `start` (Eq. 1).

    Args:
        step: the longest Euler step, in units of tau_n.

    Returns:
        The mean rates [rows, ..., N] in each row, and the rates [..., N] as the last one ends.
    """
    steps = math.ceil(seconds / TAU_SECONDS / step)
    step, means = seconds / TAU_SECONDS / steps, torch.zeros_like(currents)
    rates = currents.new_zeros(currents.shape[1:]) if start is None else start
    for current, mean in zip(currents, means, strict=True):
        for done in range(1, steps + 1):
            change = activation(rates @ weights.T + current) - rates
            rates = rates.add(change, alpha=step)
            mean += rates
            if done % CHECK_EVERY == 0 and change.abs().max() < SETTLED:
                mean += (steps - done) * rates
                break
    return means / steps, rates
