"""What the planner minimises over a whole protocol."""

import math
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from stimtrain.control.plan import Plan
from stimtrain.control.rollout import Trajectory, make_rollout
from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule

STABLE_FEEDBACK, STABILITY_WEIGHT = 0.8, 0.05
RANGE_WEIGHT = 0.05  # on the squared distance outside the range, in units of its top
USABLE_LOW = 0.9  # of the lowest amplitude: a neuron needs more than its threshold to be truly silent
LONGEST_MOVE = 0.13  # of the rule's bound, in one Euler step of the roll-out
MOST_STEPS, MOST_WORK = 400, 1_200_000  # in one roll-out: Euler steps, and those times N^2
SLOPE_FLOOR = 0.1
KEEPING_WEIGHT = 2.0
WAYPOINTS = 4  # at which a task that must be kept is checked in one evaluation


class PlanLoss:
    """The task's objective where a protocol ends, plus what keeps the protocol feasible and stable.

    A task to keep, or with `effort` the task itself, also counts on the way. Checking it after every
    segment would be slow, so the segments take `turns`; only losses of the same turn compare.

    Attributes:
        scaffold: the total weight that each neuron is lent from neurons of the other type, in the objective
            alone. Without it, descent often lets the synapses both to and from inhibitory neurons die.
            Neither then has a gradient, and the network stays linear.
    """

    def __init__(
        self, bench: Bench, estimate: Network, rule: PlasticityRule, plan: Plan, effort: float
    ) -> None:
        self._electrodes, self._by_rates, self._effort = bench.electrodes, plan.by_rates, effort
        kept, self._segments = bench.task if effort else bench.task.kept, len(plan.lengths)
        count = min(WAYPOINTS, self._segments - 1) if kept else 0
        self._spans = [(self._segments - 1) * k // max(count, 1) for k in range(count + 1)]
        self.turns = math.ceil((self._segments - 1) / count) if count else 1
        self._objectives = [kept.objective() for _ in range(count) if kept] + [bench.task.objective()]
        self._estimate, self.scaffold = estimate, 0.0
        self._substeps = substeps = _substeps(estimate, rule, bench.electrodes.high, plan)
        self._lengths = (plan.lengths / substeps).to(plan.controls).repeat_interleave(substeps)
        modes = plan.modes.repeat_interleave(substeps, 0)
        self.rollout = make_rollout(estimate, rule, modes, by_rates=plan.by_rates, slope_floor=SLOPE_FLOOR)

    def modes(self) -> Tensor:
        return self.rollout.modes[:: self._substeps].clone()

    def __call__(self, controls: Tensor, turn: int = 0) -> tuple[Tensor, Trajectory]:
        electrodes = self._electrodes
        checked = [end - turn % (end - start) for start, end in pairwise(self._spans)]
        self.rollout.waypoints = [self._substeps * segment for segment in (*checked, self._segments)]
        held = controls if self._by_rates else electrodes(controls)
        trajectory = self.rollout(held.repeat_interleave(self._substeps, 0), self._lengths)
        if not trajectory.weights.detach().sum().isfinite():
            return controls.new_tensor(math.inf), trajectory  # a rule without a bound may overflow
        weights = trajectory.weights + self.scaffold * self._lent if self.scaffold else trajectory.weights
        *on_the_way, loss = (goal(at) for goal, at in zip(self._objectives, weights, strict=True))
        if on_the_way:
            loss = loss + KEEPING_WEIGHT * torch.stack(on_the_way).mean()
        penalty = STABILITY_WEIGHT * (trajectory.feedback - STABLE_FEEDBACK).relu().square().sum()
        if self._by_rates:
            needed = self.rollout.activation.drive(trajectory.rates) - trajectory.currents
            usable = needed.detach().clamp(USABLE_LOW * electrodes.low, electrodes.high)
            penalty = penalty + RANGE_WEIGHT / electrodes.high**2 * (needed - usable).square().sum()
        if self._effort:
            loss = loss + self._effort / electrodes.high * controls.abs().mean()
        return loss + penalty / self._substeps, trajectory

    @cached_property
    def _lent(self) -> Tensor:
        signs = self._estimate.signs
        crossing = self._estimate.mask * (signs[:, None] != signs)
        return (signs * crossing / crossing.sum(1, keepdim=True).clamp_min(1)).to(self._lengths)


def _substeps(estimate: Network, rule: PlasticityRule, top_amplitude: float, plan: Plan) -> int:
    """Euler steps a segment. If they are too long, descent finds and exploits their error."""
    if not isinstance(rule, PolynomialRule):
        return 1
    strongest = estimate.activation(torch.tensor(top_amplitude))
    fastest = rule.gain * rule.dt * float(strongest) ** 2  # the scale of a Hebbian change in one cycle
    wanted = math.ceil(int(plan.lengths.max()) * fastest / (LONGEST_MOVE * rule.bound))
    affordable = min(MOST_STEPS, MOST_WORK // estimate.n_neurons**2) // len(plan.lengths)
    return max(1, min(wanted, affordable))
