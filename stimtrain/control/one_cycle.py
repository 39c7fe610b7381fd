"""What one cycle of a stimulation would do to a cost. The paper's and the greedy controller share it."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from stimtrain.control.base import Controller
from stimtrain.control.planning.rollout import Rollout
from stimtrain.estimation.bench import Bench
from stimtrain.model.belief import Belief
from stimtrain.model.bursts import in_burst
from stimtrain.model.fixed_point import PRECISE, count_unconverged
from stimtrain.model.network import DEAF, Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rollout import roll_out
from stimtrain.tasks.criterion import Objective
from stimtrain.tissue.electrodes import Electrodes

SETTLED = 1e-4  # a stimulus whose rates move faster than this is no candidate
_SOLVER = replace(PRECISE, tolerance=1e-6)  # in float32; near ignition, rates settle slowly
CURVATURE_MEMORY = 0.8  # per cycle
GUARD_PROBES, GUARD_ERRORS = 3, 4.0  # the most probes, if bursts fall into them; standard errors allowed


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
        self, belief: Belief, electrodes: Electrodes, cost: Objective, penalty: float, leak: float = 0.0
    ) -> None:
        self._network, self._rule = belief.network.with_solver(_SOLVER), belief.rule
        self._weights, self._activation = self._network.weights.float(), self._network.activation
        self._electrodes, self._cost, self._penalty, self._leak = electrodes, cost, penalty, leak
        self._rollouts: dict[int, Rollout] = {}  # by the size of the batch
        with torch.enable_grad():
            weights = self._weights.clone().requires_grad_()
            value = cost(weights)
            self._slope = torch.autograd.grad(value, weights)[0].nan_to_num(0, 0, 0)
        self.cost = float(value.detach())
        self.is_flat = not (self._slope * self._network.mask).any()

    def score(self, amplitudes: Tensor, near: Tensor | None = None) -> Candidates:
        """Score `amplitudes` [B, E], settling from rest as tissue does, or sooner from the rates `near`.

        The scores are those of the nearest feasible amplitudes, and are differentiable in `amplitudes` as if
        there were no limits (a straight-through gradient).
        """
        feasible = self._electrodes.limit(amplitudes.detach())
        if amplitudes.requires_grad:
            feasible = feasible + (amplitudes - amplitudes.detach())
        currents, count = self._network.currents(self._electrodes(feasible)), len(amplitudes)
        if count not in self._rollouts:
            self._rollouts[count] = Rollout(self._network, self._rule, count, parallel=True, solver=_SOLVER)
        rollout = self._rollouts[count]
        rollout.leak, rollout.rates[0] = self._leak, 0 if near is None else near.nan_to_num(0, 0, 0)
        weights, rates = rollout(currents, currents.new_ones(count), list(range(1, count + 1)))
        step, rates = weights - self._weights, rates.detach()
        change, squared_step = (self._slope * step).sum((1, 2)), step.square().sum((1, 2))
        residual = (self._activation(rates @ self._weights.T + currents.detach()) - rates).abs().amax(1)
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
        rates = self._network(self._sent(amplitudes)).float()
        threshold = -depth * self._activation.softness - self._weights @ rates
        return amplitudes.fmax(((threshold.to(amplitudes) - at_rest) / gain).clamp(max=electrodes.high))

    def exact(self, amplitudes: Tensor) -> tuple[float, float]:
        """Return the cost's change without linearisation, and |dJ|^2, after a cycle of `amplitudes` [E]."""
        weights = roll_out(self._network, self._rule, self._sent(amplitudes)[None]).float()
        return float(self._cost(weights)) - self.cost, float((weights - self._weights).square().sum())

    def _sent(self, amplitudes: Tensor) -> Tensor:
        return self._electrodes(self._electrodes.limit(amplitudes)).to(self._network.weights)


class OneCycleController(Controller):
    """A controller that looks one cycle ahead, and starts each search from its last stimulus.

    Attributes:
        curvature: a running estimate of c in  dU = dU/dJ . dJ + c |dJ|^2.
        trace: the objective after each step of the last search.
    """

    previous: Tensor | None = None
    curvature, unconverged = 0.0, 0
    trace: list[float]

    @abstractmethod
    def choose(self, belief: Belief) -> Tensor:
        """Return the next cycle's amplitudes [E]."""

    @torch.no_grad()
    def plan(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        self.trace = []
        with count_unconverged() as unconverged:
            amplitudes = self.choose(self.belief(estimate, rule))
        self.unconverged = unconverged.count
        return self.bench.electrodes.limit(amplitudes.double())

    def snapshot(self) -> dict[str, Any]:
        return {"previous": self.previous, "curvature": self.curvature}

    def restore(self, state: dict[str, Any]) -> None:
        self.previous = None if state["previous"] is None else state["previous"].to(self.bench.device)
        self.curvature = state["curvature"]

    def diagnostics(self) -> dict[str, float]:
        return {"control/curvature": self.curvature, "control/unconverged": self.unconverged}

    def inner_objective(self) -> list[float]:
        return list(getattr(self, "trace", ()))

    def linearise(
        self, belief: Belief, regularization: float, penalty: float = 0.0, leak: float = 0.0, **hinge: float
    ) -> OneCycle:
        """Return one cycle on U = the criteria's costs + `regularization` times the regulariser."""
        criteria, electrodes = self.bench.criteria, self.bench.electrodes
        costs = [criterion.cost(belief, **hinge) for criterion in criteria]
        if regularization:
            costs.append(lambda weights: regularization * criteria[0].task.regularization(weights))

        def one_cycle(parts: list[Objective]) -> OneCycle:
            def total(weights: Tensor) -> Tensor:
                return torch.stack([part(weights) for part in parts]).sum()

            return OneCycle(belief, electrodes, total, penalty + self.curvature, leak)

        cycle = one_cycle(costs)  # it is flat behind a silent ReLU, and then shows no way out
        return one_cycle([criterion.loss(belief) for criterion in criteria]) if cycle.is_flat else cycle

    def fit_curvature(self, missed: float, squared_step: float) -> None:
        """Learn from a step whose exact change of the cost was `missed` above the linearised one."""
        if squared_step > 0 and math.isfinite(missed):
            self.curvature += (1 - CURVATURE_MEMORY) * (max(0.0, missed / squared_step) - self.curvature)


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
