"""Where a protocol takes the weights: a differentiable roll-out of the plasticity rule."""

import copy
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from stimtrain.kernels import rollout as kernels
from stimtrain.kernels.dispatch import kernels_apply
from stimtrain.model.activation import ABOVE_THRESHOLD
from stimtrain.model.fixed_point import Solver
from stimtrain.model.gradient import first_order_only
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule
from stimtrain.model.rollout import advance

WARM_SOLVER = Solver(tolerance=1e-4, max_steps=40, step=0.8, strict=False)  # each call goes on from the last


class Trajectory(NamedTuple):
    weights: Tensor  # [waypoints, N, N], the last at the end of the protocol
    rates: Tensor  # [segments, N]
    currents: Tensor  # [segments, N], J r as each segment starts
    feedback: Tensor  # [segments]; below 1 the state is stable, see `Rollout`


class Rollout:
    """Advances an estimate by one Euler step of the rule (Eq. 18) a segment, in plain torch.

    Under a fixed stimulus the rates change with the weights, so a segment takes those of its middle cycle
    (the midpoint method). With those of its first, a long plan would fall far behind the tissue.

    The feedback of a state is the top eigenvalue of the symmetric part of D^1/2 J D^1/2, which bounds the
    growth of any small disturbance. Each call refines its eigenvector by one power iteration, and starts
    its fixed points from the last call's, so an instance serves one protocol as it is optimised.

    Args:
        modes: [segments, N], unit guesses of those eigenvectors; refined in place.
        by_rates: the controls are the rates themselves, not the stimulation that evokes them.
        rests: so many segments at the end are stimulation even then.
        waypoints: rising numbers of segments after which to return the weights; by default only all.
        leak: of the gradient through synapses at zero; see `clip_signs`.
        slope_floor: the least slope that a neuron shows to its own stimulation, in the gradient alone.
    """

    def __init__(
        self,
        estimate: Network,
        rule: PlasticityRule,
        modes: Tensor,
        *,
        by_rates: bool,
        rests: int = 0,
        waypoints: list[int] | None = None,
        leak: float = 0.0,
        slope_floor: float = 0.0,
        solver: Solver = WARM_SOLVER,
    ) -> None:
        self.weights, self.mask, self.signs = (
            part.detach().to(modes) for part in (estimate.weights, estimate.mask, estimate.signs)
        )
        self.activation, self.units, self.rule, self.modes = (
            estimate.activation,
            None if estimate.size_scale is None else (estimate.size_scale, estimate.rate_scale),
            rule,
            modes,
        )
        self.by_rates, self.leak, self.slope_floor, self.solver = by_rates, leak, slope_floor, solver
        self._network = copy.deepcopy(estimate).to(modes.dtype)
        self._has_state = rule.has_state(self.signs)
        self.waypoints = waypoints or [len(modes)]
        self.given = len(modes) - rests if by_rates else 0  # segments whose rates need no solving
        self.last_rates = modes.new_zeros(2, *modes.shape)  # in each segment's middle cycle, and its first

    def __call__(self, controls: Tensor, lengths: Tensor) -> Trajectory:
        """Hold each row of `controls` [segments, N] for its number of cycles, `lengths` [segments]."""
        path, states, rule = [self.weights], [], self.rule
        for segment, (control, length) in enumerate(zip(controls, lengths.tolist(), strict=True)):
            is_given = segment < self.given
            states.append(
                control if is_given else self._middle_rates(path[-1], rule, control, length, segment)
            )
            weights, rule = self._advance(path[-1], rule, states[-1], length)
            path.append(weights)
        starts, rates = torch.stack(path[:-1]), torch.stack(states)
        kept = torch.stack([path[segment] for segment in self.waypoints])
        return Trajectory(kept, rates, _times(starts, rates), self._feedback(starts, rates))

    def _advance(
        self, weights: Tensor, rule: PlasticityRule, rates: Tensor, cycles: float
    ) -> tuple[Tensor, PlasticityRule]:
        """Return the weights and the rule after so many cycles at `rates`."""
        return advance(self._network.with_weights(weights), rule, rates, cycles, self.leak, self._has_state)

    def _middle_rates(
        self, weights: Tensor, rule: PlasticityRule, stimulation: Tensor, cycles: float, segment: int
    ) -> Tensor:
        middle, first = self.last_rates[:, segment]
        if cycles > 1:
            weights, _ = self._advance(
                weights, rule, self._settle(weights, stimulation, first), (cycles - 1) / 2
            )
        return self._settle(weights, stimulation, middle)

    def _settle(self, weights: Tensor, stimulation: Tensor, warm_start: Tensor) -> Tensor:
        with torch.no_grad():
            rates = self.solver(weights, stimulation, self.activation, warm_start).rates
            warm_start.copy_(rates)
            missing = (
                self.slope_floor - self.activation.slope_at(weights @ rates + stimulation, rates)
            ).relu()
        nudge = missing * (stimulation - stimulation.detach())  # zero, with the gradient that is missing
        return nudge + self.solver(weights, stimulation + weights @ nudge, self.activation, rates).rates

    def _feedback(self, weights: Tensor, rates: Tensor) -> Tensor:
        # D^1/2, with a smooth onset in place of the threshold, whose gradient would be too steep.
        if self.activation.is_standard:
            root = self.activation.headroom(rates)
        else:
            root = self.activation.slope(rates.detach().clamp_min(ABOVE_THRESHOLD)).sqrt().to(rates)
        gain, modes = root * rates / (rates + float(kernels.ONSET)), self.modes.clone()
        direction = gain * modes
        sent = _times(weights, direction)
        with torch.no_grad():
            refined = modes + gain * (sent + _times(weights.mT, direction))
            self.modes.copy_(refined / refined.norm(dim=1, keepdim=True))
        return (direction * sent).sum(1)


class CompiledRollout(Rollout):
    """The same through the kernels, many times faster. Only the latest call can be differentiated."""

    def __init__(self, estimate: Network, rule: PlasticityRule, modes: Tensor, **options: Any) -> None:
        super().__init__(estimate, rule, modes, **options)
        polynomial, self.calls = cast(PolynomialRule, rule), 0
        tape = self.weights.new_empty(len(modes) + 1, *self.weights.shape)  # reused, as it can be large
        tape[0] = (self.weights * self.signs).T
        middles = torch.empty_like(tape[1 + self.given :])
        arrays = (part.contiguous().numpy() for part in (tape, middles, self.mask.T, self.signs))
        sizes, gains = self.units or (None, torch.ones_like(self.signs))
        units = None if sizes is None else sizes.T.to(tape).contiguous().numpy(), gains.to(tape).numpy()
        self.constants = (*arrays, *units, polynomial.kernel_terms(self.signs), float(polynomial.bound))
        self.shape = self.activation.kernel_shape(len(self.signs))

    def __call__(self, controls: Tensor, lengths: Tensor) -> Trajectory:
        self.calls += 1
        return Trajectory(*_Kernels.apply(controls, lengths, self))


def make_rollout(estimate: Network, rule: PlasticityRule, modes: Tensor, **options: Any) -> Rollout:
    """Return the fastest roll-out that is exact for this rule and activation, on this device."""
    kind = CompiledRollout if kernels_apply(modes, rule, estimate.activation) else Rollout
    return kind(estimate, rule, modes, **options)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


class _Kernels(torch.autograd.Function):
    """NumPy throughout: on arrays this small, torch's overhead would rival the kernels' time."""

    @staticmethod
    def forward(ctx: Any, controls: Tensor, lengths: Tensor, rollout: CompiledRollout) -> tuple[Tensor, ...]:
        held, solver, given = np.ascontiguousarray(controls.detach().numpy()), rollout.solver, rollout.given
        rates, onsets = rollout.last_rates.numpy()
        rates[:given], onsets = held[:given], onsets[given:]
        ctx.arguments = (*rollout.constants, lengths.numpy().astype(held.dtype))
        solving, waypoints, modes = (
            solver.limits(controls),
            np.array(rollout.waypoints),
            rollout.modes.numpy(),
        )
        weights, currents, feedback, *of_feedback, residuals = kernels.forward(
            *ctx.arguments, rollout.shape, held[given:], rates, onsets, modes, solving, waypoints
        )
        solver.check(residuals, controls)
        ctx.rollout, ctx.call, ctx.rates, ctx.onsets = rollout, rollout.calls, rates.copy(), onsets.copy()
        ctx.options = (float(rollout.leak), solving, waypoints, *of_feedback)
        return tuple(map(torch.from_numpy, (weights, ctx.rates, currents, feedback)))

    @staticmethod
    @first_order_only
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        rollout, rates, onsets, given = ctx.rollout, ctx.rates, ctx.onsets, ctx.rollout.given
        if ctx.call != rollout.calls:
            raise RuntimeError("a compiled roll-out must be differentiated before it is called again")
        slopes = np.stack([rates[given:], onsets])
        if len(onsets):
            slopes = rollout.activation.slope(torch.from_numpy(slopes)).numpy()
        arrays = (np.ascontiguousarray(part.numpy()) for part in gradients)
        on_rates, on_onsets, residuals = kernels.backward(
            *ctx.arguments, rates, onsets, slopes, *ctx.options, *arrays
        )
        if len(onsets):
            rollout.solver.check(residuals, gradients[0], "gradients")
            slopes = np.maximum(slopes, rollout.slope_floor)
            on_rates[given:] = slopes[0] * on_rates[given:] + slopes[1] * on_onsets
        return torch.from_numpy(on_rates), None, None
