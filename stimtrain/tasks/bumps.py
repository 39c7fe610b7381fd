"""Costs on how a ring's bumps behave, whatever its weights look like."""

import math

import torch
from torch import Tensor

from stimtrain.model.activation import Activation

PEAK, WIDTH = 0.25, 0.07  # of the bump that each trial starts from, in r_max and in turns
FAR, SUPPRESSION = 0.2, 0.02  # neurons more turns than this from the cue should get this much net inhibition
SPREAD_SCALE = 0.05  # a far neuron's current beyond which the cost grows only as a logarithm
SPREAD_WEIGHT, DRIFT_WEIGHT, UNEVENNESS_WEIGHT = 0.3, 2.0, 3.0  # against fading and displacement
CUED_STEPS, HELD_STEPS, DRIFT_STEPS = 3, 10, 5  # of tau_n each; the drift is read over the last ones
MOST_CUES = 40  # bumps are wide, so that more trials would tell little more
FAINT = 0.05  # a summed rate below which a bump has no angle to speak of
SLOWEST = 1e-4  # radians per tau_n; a slower drift moves a held bump by under 2 degrees
LEAST_CURRENT = -0.08  # keeps far-silent neurons clear of subnormal numbers, which are slow


class BumpCost:
    """Runs a short trial at each cue, and charges for a bump that fades, spreads, is displaced or drifts.

    Each trial starts with a bump in place. From rest, a naive network makes none, and descent then ends
    in a few isolated clusters. Bumps that differ from cue to cue are charged too, for the same reason.

    Args:
        cues: [E, N], one centred on each of the E excitatory neurons, which come first.
    """

    def __init__(self, cues: Tensor, activation: Activation) -> None:
        n_excitatory, n = cues.shape
        cued = torch.arange(0, n_excitatory, math.ceil(n_excitatory / MOST_CUES))
        turns = ((torch.arange(n).double() - cued[:, None]) / n_excitatory + 0.5) % 1 - 0.5
        self._cues, self._activation, self._on_ring = cues[cued], activation, torch.arange(n) < n_excitatory
        self._bumps = PEAK * (-0.5 * (turns / WIDTH).square()).exp() * self._on_ring
        self._sines = (2 * math.pi * turns).sin() * self._on_ring
        far = (turns.abs() > FAR) & self._on_ring
        self._far = far / far.sum()
        self._from_cue = (cued[:, None] + torch.arange(n_excitatory)) % n_excitatory

    def __call__(self, weights: Tensor) -> Tensor:
        """Return the cost of `weights` [N, N]: near 1 for a naive network, and near 0 for an attractor."""
        cues, bumps, far = self._cues.to(weights), self._bumps.to(weights), self._far.to(weights)

        def fire(currents: Tensor) -> Tensor:
            return self._activation(currents.clamp_min(LEAST_CURRENT))

        rates, currents = [bumps.where(self._on_ring.to(weights.device), fire(bumps @ weights.T))], []
        for step in range(CUED_STEPS + HELD_STEPS):
            currents.append(rates[-1] @ weights.T)
            rates.append(fire(currents[-1] + cues if step < CUED_STEPS else currents[-1]))

        # Currents, unlike rates, keep their gradient where a neuron is silent.
        recurrent = torch.stack([currents[0], currents[CUED_STEPS], currents[-1]])
        fading = (1 - (recurrent * bumps).sum(-1) / bumps.square().sum(-1)).relu().square().mean()
        spread = ((recurrent + SUPPRESSION).relu().square() * far).sum() / len(recurrent)
        centred = currents[0].gather(1, self._from_cue.to(weights.device))
        unevenness = centred.var(0).sum() / bumps[0].square().sum()
        shape = fading + SPREAD_WEIGHT * (spread / SPREAD_SCALE**2).log1p() + UNEVENNESS_WEIGHT * unevenness

        cued, earlier, held = self._offsets(
            torch.stack([rates[CUED_STEPS], rates[-1 - DRIFT_STEPS], rates[-1]])
        )
        # Not squared, since a drift too slow to see here still carries a bump far in 300 tau_n.
        drift = (((held - earlier) / DRIFT_STEPS).square().mean() + SLOWEST**2).sqrt() - SLOWEST
        return shape + (cued.square() + held.square()).mean() + DRIFT_WEIGHT * drift

    def _offsets(self, rates: Tensor) -> Tensor:
        """Return about the angle [..., cues], in radians, from each cue to its bump [..., cues, N]."""
        return (rates * self._sines.to(rates)).sum(-1) / (rates @ self._on_ring.to(rates) + FAINT)


class BumpDrift:
    """How hard imperfect weights push a bump away from each angle.

    A stiff spring pins an uncued bump at each angle; its stretch, in radians, measures the push.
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

    def __call__(self, weights: Tensor, way: float) -> Tensor:
        """Return the stretch [cues], linearised at this share of the `way` from the target to `weights`."""
        if self._calls % self.CALLS_PER_LINEARISATION == 0:
            self._linearise(self._target.to(weights).lerp(weights.detach(), way))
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
