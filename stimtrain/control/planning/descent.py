"""Gradient descent on a whole protocol."""

import math
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from stimtrain.control.planning.backoff import saturates
from stimtrain.control.planning.dose import DoseLimit
from stimtrain.control.planning.levels import must_round
from stimtrain.control.planning.loss import PlanLoss
from stimtrain.control.planning.optimizer import OptimizerFactory, ProjectedOptimizer
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.rest import later_weights
from stimtrain.control.planning.settings import DEFAULTS, Settings
from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule


class Outcome(NamedTuple):
    plan: Plan
    loss: float
    weights: Tensor  # [N, N], where the plan is predicted to end
    history: list[float]  # the loss at each step


@dataclass(frozen=True)
class Descent:
    """Improves plans for one estimate of the network.

    Attributes:
        step_size: see `ProjectedOptimizer`.
        variables: what new plans hold; see `plans_rates`.
        effort: above 0, the task is to be held all along the plan, and this weighs the mean amplitude.
    """

    bench: Bench
    estimate: Network
    rule: PlasticityRule
    optimizer: OptimizerFactory = torch.optim.Adam
    step_size: float = 0.025
    settings: Settings = DEFAULTS
    effort: float = 0.0
    variables: str = "auto"

    @torch.enable_grad()
    def __call__(
        self, plan: Plan, steps: int, share: float = 1.0, explore: float = 0.0, borrow: bool = False
    ) -> Outcome:
        """Return the best plan met in `steps` steps of the optimiser, the given one included.

        Amplitudes that must be rounded start out continuous, and are fixed to a level segment by segment,
        so that the later ones make up for the rounding of the earlier.

        Args:
            share: of the step size.
            explore: from 0 to 1, how much gradient the first steps let through synapses at zero, to leave
                a poor minimum.
            borrow: start on an easier problem, with the task's `PlanLoss.borrowed` weights, and fade them
                out (a continuation method). Only plans that were judged without them are kept.
        """
        task, electrodes, settings = self.bench.task, self.bench.electrodes, self.settings.descent
        stepper, history = Stepper(self, plan), []
        values, loss_of, rounding = stepper.values, stepper.loss_of, must_round(plan, electrodes)
        best, label = Outcome(plan, math.inf, self.estimate.weights, []), f"planning {plan.cycles} cycles"
        for step in range(steps + 1):
            left = 1 - step / steps if steps else 0.0
            fixed = math.ceil(len(values) * max(0, 1 - left / settings.rounding)) if rounding else 0
            if fixed:
                values[:fixed] = electrodes.limit(values[:fixed])
            leak = min(1, max(explore, settings.least_explore) * settings.leak * left)
            loss_of.rollout.leak = task.revival * leak
            loss_of.borrowed = borrow * task.scaffold * max(0, 1 - (1 - left) / settings.continuation)
            loss_of.turn = step % loss_of.turns if step < steps else 0
            loss = stepper.loss()
            history.append(value := loss.item())
            feasible = not rounding or torch.equal(values, electrodes.limit(values))
            if feasible and not loss_of.borrowed and not loss_of.turn and value < best.loss:
                best = Outcome(stepper.found(plan), value, loss_of.final_weights(), history)
            if step == steps or best.loss == 0 or not math.isfinite(value):
                break
            if explore:
                self.bench.progress(label, step + 1, steps)
            ramp = min(1, (step + 1) / settings.warm_up_steps, left / settings.cool_down)
            stepper.step(loss, share * ramp, fixed)
        return best

    def works(self, weights: Tensor) -> bool:
        """Return whether a plan that is predicted to end on `weights` teaches the task, so that it lasts."""
        later = later_weights(self.bench, self.estimate.with_weights(weights), self.rule)
        return all(self.bench.task.is_learned(each.double()) for each in chain([weights], later))

    def objectives(self, outcome: Outcome) -> tuple[float, float]:
        """Return the task's objective on the estimate as it is, and as a plan would leave it."""
        present, objective = self.estimate.weights.detach().to(outcome.weights), self.bench.task.objective
        return float(objective()(present)), float(objective()(outcome.weights))


class Stepper:
    """A copy of a plan's controls, their loss, and an optimiser on them.

    Attributes:
        values: the controls, which may be changed in place.
    """

    def __init__(self, descent: Descent, plan: Plan) -> None:
        bench, estimate, settings = descent.bench, descent.estimate, descent.settings
        self._descent, self._by_rates, self._controls = descent, plan.by_rates, plan.controls.clone()
        self.values, electrodes = self._controls.detach(), bench.electrodes
        self.loss_of = PlanLoss(
            bench, estimate, descent.rule, plan, descent.effort, settings.loss, settings.descent.highest_drive
        )
        bounds: tuple[float, float | Tensor] = (0.0, self.loss_of.highest_rates)
        step_size, dose = descent.step_size, None
        if not plan.by_rates:
            bounds, step_size = (electrodes.low, electrodes.high), settings.descent.amplitude_step * step_size
            if electrodes.total < math.inf:
                dose = DoseLimit(electrodes, self.values)
                dose.project(self.values)
        self._optimizer = ProjectedOptimizer(descent.optimizer, self._controls, *bounds, step_size, dose)
        self._calm, self._retreat = torch.zeros_like(self.values), settings.descent.first_retreat

    def loss(self) -> Tensor:
        return self.loss_of(self._controls)

    def found(self, plan: Plan) -> Plan:
        """Return `plan` with the controls as they are now."""
        return replace(plan, controls=self.values.clone(), modes=self.loss_of.modes())

    @property
    def ignites(self) -> bool:
        """Whether the amplitudes of the last `loss` ignite the network."""
        rates, descent = self.loss_of.trajectory.rates.detach(), self._descent
        return not self._by_rates and saturates(rates, descent.estimate, descent.settings.backoff)

    def step(self, loss: Tensor, share: float, fixed: int = 0) -> None:
        """Move all but the first `fixed` segments down the last `loss`, by `share` of the step size.

        In an ignited network the gradient shows no way out. They then move toward the last calm values
        instead, or at first toward rest.
        """
        settings = self._descent.settings.descent
        if self.ignites:
            self.values[fixed:].lerp_(self._calm[fixed:], self._retreat)
            self._calm *= settings.calm_decay
            self._optimizer.brake()
            self.loss_of.rollout.last_rates.zero_()  # or the warm start would keep the ignited state alive
            return
        self._calm, self._retreat = self.values.clone(), settings.retreat
        self._optimizer.step(loss, self.loss, share, fixed)
