"""Gradient descent on a whole protocol."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from stimtrain.control.adam import Adam
from stimtrain.control.backoff import SATURATING
from stimtrain.control.levels import must_round
from stimtrain.control.loss import PlanLoss
from stimtrain.control.plan import Plan
from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule

SCAFFOLDED, ROUNDED = 0.6, 0.6  # shares of a descent: the first steps, and the last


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

    def __call__(
        self, plan: Plan, steps: int, step_size: float, explore: float = 0.0, scaffold: bool = False
    ) -> Outcome:
        """The best plan met in `steps` steps of Adam, the given one included.

        `explore`, from 0 to 1, is how freely the first steps revive synapses at zero to leave a poor minimum.
        `scaffold` lends them the task's as well; see `PlanLoss`.

        Amplitudes that must be rounded start out continuous, and are fixed to a level segment by segment,
        so that the later ones make up for the rounding of the earlier.
        """
        task, electrodes = self.bench.task, self.bench.electrodes
        loss_of = PlanLoss(self.bench, self.estimate, self.rule, plan, self.effort)
        values, rounding = plan.controls.clone(), must_round(plan, electrodes)
        adam, retreat = Adam(values, *self.bounds(plan)), _Retreat(values)
        best, history = Outcome(plan, math.inf, self.estimate.weights, []), []
        label = f"planning {plan.cycles} cycles"
        for step in range(steps + 1):
            remaining = 1 - step / steps if steps else 0.0
            fixed = math.ceil(len(values) * max(0, 1 - remaining / ROUNDED)) if rounding else 0
            if fixed:
                values[:fixed] = electrodes.limit(values[:fixed])
            loss_of.rollout.revival = task.revival * min(1, max(explore, 0.5) * 1.4 * remaining)
            loss_of.scaffold = scaffold * task.scaffold * max(0, 1 - (1 - remaining) / SCAFFOLDED)
            turn = step % loss_of.turns if step < steps else 0
            loss, trajectory = loss_of(values, turn)
            history.append(loss)
            feasible = not rounding or torch.equal(values, electrodes.limit(values))
            if feasible and not loss_of.scaffold and not turn and loss < best.loss:
                found = replace(plan, controls=values.clone(), modes=loss_of.modes())
                best = Outcome(found, loss, trajectory.weights[-1], history)
            if step == steps or best.loss == 0 or not math.isfinite(loss):
                break
            if explore:
                self.bench.progress(label, step + 1, steps)
            if not plan.by_rates:
                if self._ignites(trajectory.rates):
                    retreat.fall_back(fixed)
                    adam.brake()
                    loss_of.rollout.last_rates.zero_()  # or the warm start would keep the ignited state alive
                    continue
                retreat.note_calm()
            gradient = loss_of.gradient()
            if fixed:
                gradient[:fixed] = 0
            adam.step(gradient, step_size * min(1, (step + 1) / 10, 2 * remaining))
        return best

    def works(self, weights: Tensor) -> bool:
        """Whether a plan that is predicted to end on `weights` teaches the task."""
        return self.bench.task.is_learned(weights.double())

    def _ignites(self, rates: Tensor) -> bool:
        return bool(self.estimate.activation.saturation * rates.max() > SATURATING)

    def bounds(self, plan: Plan) -> tuple[float, float]:
        electrodes = self.bench.electrodes
        if not plan.by_rates:
            return electrodes.low, electrodes.high
        # Recurrent excitation may add to the electrodes' drive, but not so far as to near saturation.
        return 0.0, float(self.estimate.activation(torch.tensor(max(2 * electrodes.high, 0.8))))


class _Retreat:
    """Leads back from amplitudes that ignite the network, where the gradient shows no way out."""

    def __init__(self, values: Tensor) -> None:
        self._values, self._calm, self._share = values, torch.zeros_like(values), 0.1

    def note_calm(self) -> None:
        self._calm, self._share = self._values.clone(), 0.5

    def fall_back(self, fixed: int) -> None:
        """Move all but the first `fixed` segments toward the last calm values, or at first toward rest."""
        self._values[fixed:].lerp_(self._calm[fixed:], self._share)
        self._calm *= 0.99  # they may have been on the very edge
