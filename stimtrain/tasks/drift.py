"""How hard a ring's imperfect weights push a bump of activity away from each angle."""

import math

import torch
from torch import Tensor

from stimtrain.model.activation import Activation


class BumpDrift:
    """A stiff spring pins an uncued bump at each angle; its stretch, in radians, measures the push.

    Pinned bumps settle in a few steps, where free ones take hundreds. The stretch is linearised in the
    weights, afresh every few calls.

    Args:
        bumps: [cues, N], the target's response to a cue on each excitatory neuron.
    """

    SETTLING_STEPS, CALLS_PER_LINEARISATION = 25, 15

    def __init__(self, target: Tensor, bumps: Tensor, n_excitatory: int, activation: Activation) -> None:
        self._target, self._seeds, self._activation = target, bumps, activation
        turning = (bumps.roll(-1, 0) - bumps.roll(1, 0)) * n_excitatory / (4 * math.pi)
        turning[:, n_excitatory:] = 0
        self._rate_per_radian = turning.norm(dim=1, keepdim=True)
        self._spring = turning / self._rate_per_radian
        self._calls = 0

    def __call__(self, weights: Tensor, holds_bumps: bool) -> Tensor:
        """The stretch [cues]. Weights that are too far off to hold a bump borrow the target's."""
        if self._calls % self.CALLS_PER_LINEARISATION == 0:
            self._linearise(weights.detach() if holds_bumps else self._target.to(weights))
        self._calls += 1
        return self._stretch + ((self._bumps @ (weights - self._around).T) * self._sensitivity).sum(1)

    def _linearise(self, weights: Tensor) -> None:
        spring, scale = self._spring.to(weights), self._rate_per_radian.to(weights)

        def along(values: Tensor) -> Tensor:
            return (values * spring).sum(1, keepdim=True)

        rates = self._seeds.to(weights)
        for _ in range(self.SETTLING_STEPS):
            # The floor keeps far-silent neurons clear of subnormal numbers, which are slow.
            rates = self._activation((rates @ weights.T - along(rates) * spring).clamp_min(-0.1))
        slopes, adjoint = self._activation.slope(rates), torch.zeros_like(rates)
        for _ in range(self.SETTLING_STEPS):
            adjoint = slopes * (adjoint @ weights + (1 - along(adjoint)) * spring)
        self._around, self._bumps = weights, rates
        self._stretch, self._sensitivity = (along(rates) / scale).squeeze(1), adjoint / scale
