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
from stimtrain.model.plasticity import PlasticityRule

STABLE_FEEDBACK, STABILITY_WEIGHT = 0.8, 0.05
RANGE_WEIGHT = 0.05  # on the squared distance outside the range, in units of its top
USABLE_LOW, USABLE_HIGH = 0.9, 1.0  # shares of the range to plan with; the rest absorbs errors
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

        `explore`, from 0 to 1, is how far the first steps may bend the truth to leave a poor minimum: by
        reviving synapses at zero, and by ignoring the electrodes' levels.
        """
        loss_of = _Loss(self, plan)
        controls = plan.controls.clone().requires_grad_()
        optimizer = torch.optim.Adam([controls], betas=(0.95, 0.99), fused=True)
        low, high = self._bounds(plan)
        best, history = Outcome(plan, math.inf, self.estimate.weights, []), []
        for step in range(steps + 1):
            remaining = 1 - step / max(steps, 1)
            loss_of.rollout.revival = self.bench.task.revival * min(1, max(explore, 0.5) * 1.4 * remaining)
            rounding = min(1.0, 1 - explore * (2 * remaining - 1))
            loss, trajectory = loss_of(controls, rounding)
            history.append(loss.item())
            if history[-1] < best.loss and (rounding == 1 or self.bench.electrodes.levels is None):
                found = replace(plan, controls=controls.detach().clone(), modes=loss_of.rollout.modes.clone())
                best = Outcome(found, history[-1], trajectory.weights[-1].detach(), history)
            if step == steps or not 0 < history[-1] < math.inf:
                break
            (gradient,) = torch.autograd.grad(loss, controls)
            controls.grad = (gradient / gradient.norm()).nan_to_num_(0, 0, 0)
            optimizer.param_groups[0]["lr"] = step_size * min(1, (step + 1) / 10, 2 * remaining)
            optimizer.step()
            controls.detach().clamp_(low, high)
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
        self._electrodes, self._plan, self._effort = descent.bench.electrodes, plan, descent.effort
        kept = task if descent.effort else task.kept
        count = WAYPOINTS if kept else 1
        waypoints = sorted({math.ceil(segments * (k + 1) / count) for k in range(count)})
        self._objectives = [kept.objective() for _ in waypoints[:-1] if kept] + [task.objective()]
        self._lengths = plan.lengths.to(plan.controls)
        self.rollout = make_rollout(
            descent.estimate,
            descent.rule,
            plan.modes.clone(),
            by_rates=plan.by_rates,
            waypoints=waypoints,
            slope_floor=SLOPE_FLOOR,
        )

    def __call__(self, controls: Tensor, rounding: float) -> tuple[Tensor, Trajectory]:
        electrodes, by_rates = self._electrodes, self._plan.by_rates
        if electrodes.levels is not None:
            controls = controls + rounding * (electrodes.limit(controls) - controls).detach()
        trajectory = self.rollout(controls if by_rates else electrodes(controls), self._lengths)
        *on_the_way, loss = (goal(at) for goal, at in zip(self._objectives, trajectory.weights, strict=True))
        if on_the_way:
            loss = loss + torch.stack(on_the_way).mean()
        loss = loss + STABILITY_WEIGHT * (trajectory.feedback - STABLE_FEEDBACK).relu().square().sum()
        if by_rates:
            needed = self.rollout.activation.drive(trajectory.rates) - trajectory.currents
            usable = needed.detach().clamp(USABLE_LOW * electrodes.low, USABLE_HIGH * electrodes.high)
            loss = loss + RANGE_WEIGHT / electrodes.high**2 * (needed - usable).square().sum()
        if self._effort:
            loss = loss + self._effort / electrodes.high * controls.abs().mean()
        return loss, trajectory
