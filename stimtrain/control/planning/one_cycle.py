"""What one cycle of a stimulation would do to a cost. The paper's and the greedy controller share it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from stimtrain.control.planning.compiled_cycle import CompiledCycle
from stimtrain.control.planning.own_forward import check_forward
from stimtrain.control.planning.weight_change import WeightChange
from stimtrain.estimation.base import Bench
from stimtrain.kernels.dispatch import kernels_apply
from stimtrain.model.bursts import in_burst
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import DEAF, Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.tasks.base import Objective
from stimtrain.tissue.electrodes import Electrodes

SETTLED = 1e-4  # a stimulus whose rates move faster than this is no candidate
CURVATURE_MEMORY = 0.8  # per cycle
GUARD_PROBES, GUARD_ERRORS = 3, 4.0  # the most probes, if bursts fall into them; standard errors allowed
_NEARBY = Solver(tolerance=1e-5, max_steps=40, step=0.8, strict=False)
_FROM_REST = Solver(tolerance=1e-6, max_steps=400, strict=False)


@dataclass(frozen=True)
class Candidates:
    """Scored stimuli for one cycle, in a batch or alone."""

    amplitudes: Tensor  # [..., E], before the electrodes' limits
    rates: Tensor  # [..., N]
    cost_change: Tensor  # [...], to first order in the weight change
    loss: Tensor  # [...], the same with the step penalty
    objective: Tensor  # [...], the loss without its graph, and infinite if the rates do not settle

    def __getitem__(self, index: int) -> "Candidates":
        return Candidates(*(part[index] for part in vars(self).values()))

    def best(self) -> "Candidates":
        return self[int(self.objective.argmin())]


class OneCycle:
    """The objective  dU/dJ . dJ(f) + penalty |dJ(f)|^2  (Eq. 17), with the cost U linearised at the estimate.

    Works in float32. `leak` is the share of the gradient that reaches a synapse held at 0.
    """

    def __init__(
        self,
        estimate: Network,
        rule: PlasticityRule,
        electrodes: Electrodes,
        cost: Objective,
        penalty: float,
        leak: float = 0.0,
    ) -> None:
        self._weights, self._signs = estimate.weights.float(), estimate.signs.float()
        self._mask, self._activation = estimate.mask.float(), estimate.activation
        self._network = estimate.with_solver(_FROM_REST)
        self._rule, self._electrodes, self._cost, self._penalty = rule, electrodes, cost, penalty
        self._has_state = rule.has_state(self._signs)
        with torch.enable_grad():
            weights = self._weights.clone().requires_grad_()
            value = cost(weights)
            slope = torch.autograd.grad(value, weights)[0].nan_to_num(0, 0, 0)
        self.cost = float(value.detach())
        self.is_flat = not (slope * self._mask).any()
        self._change = WeightChange(self._weights, self._signs, self._mask, rule, slope, leak)
        self._compiled = None
        if self._change.arrays and kernels_apply(self._weights, self._activation):
            self._compiled = CompiledCycle(self._weights, self._activation, self._change.arrays, leak)

    def score(self, amplitudes: Tensor, near: Tensor | None = None) -> Candidates:
        """Score `amplitudes` [B, E], settling from rest as tissue does, or sooner from the rates `near`.

        The scores are those of the nearest feasible amplitudes, and are differentiable in `amplitudes` as if
        there were no limits (a straight-through gradient).
        """
        feasible = self._electrodes.limit(amplitudes.detach())
        if amplitudes.requires_grad:
            feasible = feasible + (amplitudes - amplitudes.detach())
        currents = self._network.currents(self._electrodes(feasible))
        solver = _FROM_REST if near is None else _NEARBY
        if self._compiled:
            rates, residual, change, squared_step = self._compiled(solver, currents, near)
        else:
            start = None if near is None else near.nan_to_num(0, 0, 0).expand_as(currents)
            state = solver(self._weights, currents, self._activation, start)
            rates, residual = state.rates.detach(), state.residual
            change, squared_step = self._change(state.rates)
        loss = change.add(squared_step, alpha=self._penalty)
        objective = loss.detach().nan_to_num(torch.inf, torch.inf, torch.inf)
        return Candidates(amplitudes, rates, change, loss, objective.where(residual < SETTLED, torch.inf))

    def woken(self, amplitudes: Tensor, depth: float = 2.0) -> Tensor:
        """Return much the same stimulus [E], with silenced neurons lifted to where phi has a slope.

        That is `depth` times the activation's softness below the threshold.
        """
        electrodes = self._electrodes
        if not electrodes.one_per_neuron or electrodes.levels is not None:
            return amplitudes
        at_rest = self._network.currents(torch.zeros_like(amplitudes))
        gain = (self._network.currents(torch.ones_like(amplitudes)) - at_rest).clamp_min(DEAF)
        threshold = -depth * self._activation.softness - self._weights @ self._predict(amplitudes)
        return amplitudes.fmax(((threshold.to(amplitudes) - at_rest) / gain).clamp(max=electrodes.high))

    def exact(self, amplitudes: Tensor) -> tuple[float, float]:
        """Return the cost's change without linearisation, and |dJ|^2, after a cycle of `amplitudes` [E]."""
        rule = self._rule.fork() if self._has_state else self._rule
        weights = rule.step(self._weights, self._predict(amplitudes), self._signs, self._mask).float()
        return float(self._cost(weights)) - self.cost, float((weights - self._weights).square().sum())

    def _predict(self, amplitudes: Tensor) -> Tensor:
        stimulation = self._electrodes(self._electrodes.limit(amplitudes))
        return self._network(stimulation.to(self._network.weights)).float()


def linearise(
    bench: Bench,
    estimate: Network,
    rule: PlasticityRule,
    regularization: float,
    penalty: float,
    leak: float = 0.0,
) -> OneCycle:
    """One cycle on U = the task's cost + `regularization` times its regulariser."""
    check_forward(estimate, bench.electrodes)
    task = bench.task

    def cost(weights: Tensor) -> Tensor:
        return task.cost(weights) + (regularization and regularization * task.regularization(weights))

    cycle = OneCycle(estimate, rule, bench.electrodes, cost, penalty, leak)
    if cycle.is_flat:  # as behind a silent ReLU, where the cost shows no way out
        return OneCycle(estimate, rule, bench.electrodes, task.objective(), penalty, leak)
    return cycle


def fitted_curvature(curvature: float, missed: float, squared_step: float) -> float:
    """Return the running estimate of c in  dU = dU/dJ . dJ + c |dJ|^2, after one more step.

    Args:
        missed: the step's exact change of the cost, less the linearised one.
    """
    if not (squared_step > 0 and math.isfinite(missed)):
        return curvature
    return curvature + (1 - CURVATURE_MEMORY) * (max(0.0, missed / squared_step) - curvature)


def tissue_agrees(bench: Bench, planned: Candidates, tolerance: float | None) -> bool:
    """The guard against another fixed point: a brief probe shows which one the tissue settles in."""
    if tolerance is None:
        return True
    stimulation, expected = bench.electrodes.deliver(planned.amplitudes)[None], planned.rates[None].double()
    variance = bench.observation(expected, bench.clock.probe_seconds) + bench.noise.stimulation**2
    allowed = tolerance + GUARD_ERRORS * variance.sqrt()
    for _ in range(GUARD_PROBES):
        recorded = bench.probe(stimulation)
        if not ((recorded - expected).abs() > allowed).any():  # a gap compares as false
            return True
        if not in_burst(recorded, expected, variance).item():  # unlike ignition, a burst passes
            break
    return False


def backpropagate(loss: Tensor, amplitudes: Tensor) -> None:
    """Put the gradient of `loss` [B] into `amplitudes.grad`, with 0 where there is none or it overflows."""
    amplitudes.grad = torch.zeros_like(amplitudes)
    if loss.requires_grad:  # a rule may ignore the rates
        loss.backward(torch.ones_like(loss), inputs=[amplitudes])
    amplitudes.grad.nan_to_num_(0, 0, 0)
