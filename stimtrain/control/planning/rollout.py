"""The roll-out as a planner needs it: called again and again, and compiled where it can be."""

import copy
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from stimtrain.kernels import rollout as kernels
from stimtrain.kernels.dispatch import kernels_apply
from stimtrain.kernels.measured_rule import Tables
from stimtrain.model.fixed_point import WARM, Solver
from stimtrain.model.gradient import first_order_only
from stimtrain.model.measured_rule import MeasuredRule
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule
from stimtrain.model.rollout import State, trajectory
from stimtrain.model.tabulation import tabulate


class Rollout:
    """`model.rollout.trajectory` on currents, with fixed points that start from the last call's.

    The kernels take a `PolynomialRule` or a `MeasuredRule` as it is, and any other as a table, if one fits.

    Args:
        rows: of the protocol.
        given: the first so many rows are the rates themselves, not the currents that evoke them.
        least_slope: that a neuron shows to its own stimulation, in the gradient alone.
        parallel: the rows are alternatives, each of which starts from the network's own weights.

    Attributes:
        leak: of the gradient through synapses at zero; see `clip_signs`.
        rates: [2, rows, N], the warm starts: halfway through each row, and in its first cycle.
    """

    def __init__(
        self,
        network: Network,
        rule: PlasticityRule,
        rows: int,
        given: int = 0,
        least_slope: float = 0.0,
        parallel: bool = False,
        solver: Solver = WARM,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.network = network = copy.deepcopy(network.with_weights(network.weights.detach())).to(dtype)
        self.rule, self.given, self.least_slope, self.parallel = rule, given, least_slope, parallel
        self.solver, self.leak = solver, 0.0
        self.rates = network.weights.new_zeros(2, rows, network.n_neurons)
        self.model, self.calls = _kernel_model(network, rule, solver), 0
        if self.model:  # the tapes are reused, as they can be large
            self.tape, self.middles = np.empty((2, rows + 1, *self.model.mask.shape), self.model.mask.dtype)
            self.tape[0] = (network.weights * network.signs).T

    def __call__(self, controls: Tensor, durations: Tensor, kept: list[int]) -> tuple[Tensor, Tensor]:
        """Return the weights [len(kept), N, N] after so many rows, and the rates [rows, N].

        Only the latest call can be differentiated, and only in `controls` [rows, N].
        """
        if self.model:
            self.calls += 1
            sizes, rates = _Kernels.apply(controls, durations, np.array(kept), self)
            return sizes.mT * self.network.signs, rates

        def settle(weights: Tensor, row: int) -> Tensor:
            return controls[row] if row < self.given else self._settle(weights, controls[row], row)

        def follow(rows: range) -> Iterator[State]:
            parts = controls[rows], durations[rows], lambda weights, row: settle(weights, rows[row])
            return trajectory(self.network, self.rule, *parts, self.leak)

        rows = range(len(controls))
        states = [next(follow(rows[row : row + 1])) for row in rows] if self.parallel else list(follow(rows))
        path = [self.network.weights, *(state.weights for state in states)]
        return torch.stack([path[rows] for rows in kept]), torch.stack([state.rates for state in states])

    def _settle(self, weights: Tensor, currents: Tensor, row: int) -> Tensor:
        activation = self.network.activation
        with torch.no_grad():
            self.rates[0, row] = rates = self.solver(weights, currents, activation, self.rates[0, row]).rates
            missing = (self.least_slope - activation.slope_at(weights @ rates + currents, rates)).relu()
        nudge = missing * (currents - currents.detach())  # zero, with the gradient that is missing
        return nudge + self.solver(weights, currents + weights @ nudge, activation, rates).rates


@torch.no_grad()
def _kernel_model(network: Network, rule: PlasticityRule, solver: Solver) -> kernels.Model | None:
    """Return the network and the rule as the kernels take them, or None if they cannot."""
    weights, signs = network.weights, network.signs
    if not kernels_apply(weights, network.activation):
        return None
    terms, bound, table = signs.new_zeros(6, len(signs)).numpy(), np.inf, signs.new_zeros(0, 0, 0)
    measured = Tables(signs.new_zeros(0).numpy(), table.numpy())
    if kernels_apply(weights, rule) and isinstance(rule, MeasuredRule):
        measured = Tables(rule.knots.to(signs).numpy(), (rule.gain * rule.dt * rule.tables).to(signs).numpy())
    elif kernels_apply(weights, rule):
        polynomial = cast(PolynomialRule, rule)
        terms, bound = polynomial.kernel_terms(signs), float(polynomial.bound)
    elif (tabulated := tabulate(rule, signs)) is not None:
        table = tabulated.flatten(2)
    else:
        return None
    size_scale = torch.ones_like(weights) if network.size_scale is None else network.size_scale
    rate_scale = torch.ones_like(signs) if network.rate_scale is None else network.rate_scale
    mask, *parts = (part.contiguous().numpy() for part in (network.mask.T, signs, size_scale.T, rate_scale))
    shape = network.activation.kernel_shape(len(signs))
    return kernels.Model(
        mask,
        parts[0],
        parts[1],
        parts[2],
        shape,
        terms,
        bound,
        table.numpy(),
        measured,
        solver.limits(weights),
    )


class _Kernels(torch.autograd.Function):
    """NumPy throughout: on arrays this small, torch's overhead would rival the kernels' time."""

    @staticmethod
    def forward(ctx: Any, controls: Tensor, durations: Tensor, kept: np.ndarray, rollout: Rollout) -> Any:
        drive, cycles = (part.detach().contiguous().numpy() for part in (controls, durations))
        rates, given, tapes = rollout.rates.numpy(), rollout.given, (rollout.tape, rollout.middles)
        rates[0, :given] = drive[:given]
        residuals = kernels.forward(rollout.model, *tapes, drive, cycles, rates, given, rollout.parallel)
        rollout.solver.check(residuals, controls)
        ctx.rollout, ctx.call, ctx.kept = rollout, rollout.calls, kept
        options = given, rollout.parallel, float(rollout.leak), float(rollout.least_slope)
        ctx.arguments = (*tapes, cycles, rates.copy(), *options)
        return torch.from_numpy(rollout.tape[kept]), torch.from_numpy(rates[0].copy())

    @staticmethod
    @first_order_only
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        if ctx.call != ctx.rollout.calls:
            raise RuntimeError("a compiled roll-out must be differentiated before it is called again")
        arrays = (part.contiguous().numpy() for part in gradients)
        found = kernels.backward(ctx.rollout.model, *ctx.arguments, ctx.kept, *arrays)
        return torch.from_numpy(found), None, None, None
