"""Gradient descent on a whole protocol."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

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
WAYPOINTS = 5  # how often along a protocol a task that must be kept is checked


class Outcome(NamedTuple):
    plan: Plan
    loss: float
    weights: Tensor  # [N, N], where the plan is predicted to end
    history: list[float]


@dataclass(frozen=True)
class Descent:
    """Improves plans for one estimate of the network.

    Attributes:
        effort: above 0, the task is to be held all along the plan, and this weighs the mean amplitude.
    """

    bench: Bench
    estimate: Network
    rule: PlasticityRule
    effort: float = 0.0

    def __call__(self, plan: Plan, steps: int, step_size: float, explore: float = 0.0) -> Outcome:
        """The best plan met in `steps` steps of Adam, the given one included.

        `explore`, from 0 to 1, is how freely the first steps revive synapses at zero to leave a poor minimum.

        Amplitudes that come in levels start out continuous, and are fixed to a level segment by segment,
        so that the later ones make up for the rounding of the earlier.
        """
        electrodes, loss_of = self.bench.electrodes, _Loss(self, plan)
        controls = plan.controls.clone().requires_grad_()
        optimizer = torch.optim.Adam([controls], betas=(0.95, 0.99), fused=True)
        values, (low, high) = controls.detach(), self._bounds(plan)
        best, history = Outcome(plan, math.inf, self.estimate.weights, []), []
        for step in range(steps + 1):
            remaining = 1 - step / steps if steps else 0.0
            fixed = math.ceil(len(values) * max(0, 1 - remaining / 0.6)) if electrodes.levels else 0
            values[:fixed] = electrodes.limit(values[:fixed])
            loss_of.rollout.revival = self.bench.task.revival * min(1, max(explore, 0.5) * 1.4 * remaining)
            loss, trajectory = loss_of(controls)
            history.append(loss.item())
            feasible = not electrodes.levels or torch.equal(values, electrodes.limit(values))
            if feasible and history[-1] < best.loss:
                found = replace(plan, controls=values.clone(), modes=loss_of.modes())
                best = Outcome(found, history[-1], trajectory.weights[-1].detach(), history)
            if step == steps or best.loss == 0 or not math.isfinite(history[-1]):
                break
            (gradient,) = torch.autograd.grad(loss, controls)
            gradient[:fixed] = 0
            controls.grad = (gradient / gradient.norm()).nan_to_num_(0, 0, 0)
            optimizer.param_groups[0]["lr"] = step_size * min(1, (step + 1) / 10, 2 * remaining)
            optimizer.step()
            values.clamp_(low, high)
            if explore:
                self.bench.progress(f"planning {plan.cycles} cycles", step + 1, steps)
        return best

    def _bounds(self, plan: Plan) -> tuple[float, float]:
        electrodes = self.bench.electrodes
        if not plan.by_rates:
            return electrodes.low, electrodes.high
        # Recurrent excitation may add to the electrodes' drive, but not so far as to near saturation.
        return 0.0, float(self.estimate.activation(torch.tensor(max(2 * electrodes.high, 0.8))))


class _Loss:
    """The task's objective where a protocol ends, plus what keeps the protocol feasible and stable."""

    def __init__(self, descent: Descent, plan: Plan) -> None:
        task, segments = descent.bench.task, len(plan.lengths)
        self._electrodes, self._by_rates, self._effort = (
            descent.bench.electrodes,
            plan.by_rates,
            descent.effort,
        )
        kept = task if descent.effort else task.kept
        count = WAYPOINTS if kept else 1
        waypoints = sorted({math.ceil(segments * (k + 1) / count) for k in range(count)})
        self._objectives = [kept.objective() for _ in waypoints[:-1] if kept] + [task.objective()]
        self._substeps = substeps = _substeps(descent, plan)
        self._lengths = (plan.lengths / substeps).to(plan.controls).repeat_interleave(substeps)
        self.rollout = make_rollout(
            descent.estimate,
            descent.rule,
            plan.modes.repeat_interleave(substeps, 0),
            by_rates=plan.by_rates,
            waypoints=[substeps * waypoint for waypoint in waypoints],
            slope_floor=SLOPE_FLOOR,
        )

    def modes(self) -> Tensor:
        return self.rollout.modes[:: self._substeps].clone()

    def __call__(self, controls: Tensor) -> tuple[Tensor, Trajectory]:
        electrodes = self._electrodes
        held = controls if self._by_rates else electrodes(controls)
        trajectory = self.rollout(held.repeat_interleave(self._substeps, 0), self._lengths)
        if not trajectory.weights.detach().sum().isfinite():
            return controls.new_tensor(math.inf), trajectory  # a rule without a bound may overflow
        *on_the_way, loss = (goal(at) for goal, at in zip(self._objectives, trajectory.weights, strict=True))
        if on_the_way:
            loss = loss + torch.stack(on_the_way).mean()
        penalty = STABILITY_WEIGHT * (trajectory.feedback - STABLE_FEEDBACK).relu().square().sum()
        if self._by_rates:
            needed = self.rollout.activation.drive(trajectory.rates) - trajectory.currents
            usable = needed.detach().clamp(USABLE_LOW * electrodes.low, electrodes.high)
            penalty = penalty + RANGE_WEIGHT / electrodes.high**2 * (needed - usable).square().sum()
        if self._effort:
            loss = loss + self._effort / electrodes.high * controls.abs().mean()
        return loss + penalty / self._substeps, trajectory


def _substeps(descent: Descent, plan: Plan) -> int:
    """Euler steps a segment. If they are too long, descent finds and exploits their error."""
    rule, estimate, segments = descent.rule, descent.estimate, len(plan.lengths)
    if not isinstance(rule, PolynomialRule):
        return 1
    strongest = estimate.activation(torch.tensor(descent.bench.electrodes.high))
    fastest = rule.gain * rule.dt * float(strongest) ** 2  # the scale of a Hebbian change in one cycle
    wanted = math.ceil(int(plan.lengths.max()) * fastest / (LONGEST_MOVE * rule.bound))
    affordable = min(MOST_STEPS, MOST_WORK // estimate.n_neurons**2) // segments
    return max(1, min(wanted, affordable))
