"""Gradient descent on a whole protocol, and on its length."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from stimtrain.control.planning.dose import DoseLimit
from stimtrain.control.planning.loss import PlanLoss
from stimtrain.control.planning.optimizer import OptimizerFactory, ProjectedOptimizer
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.settings import DEFAULTS, Settings
from stimtrain.estimation.bench import Bench
from stimtrain.model.belief import Belief


class Outcome(NamedTuple):
    """A plan, and what is predicted of it."""

    plan: Plan
    loss: float
    works: bool
    weights: Tensor  # [N, N], on which it ends
    rates: Tensor | None = None  # [segments, N], that it was to evoke from its beginning, if they are known


@dataclass(frozen=True)
class Descent:
    """Improves plans on one belief.

    Attributes:
        horizon: about the cycles that the whole task takes, which sets the price of time.
        budget: the most cycles that a plan may take.
        step_size: see `ProjectedOptimizer`.
        upkeep_price: above 0, the task is to be held all along the plan; see `PlanLoss`.
        now: the cycles that the tissue will have had when the plan begins.
        history: the loss at each step so far.
    """

    bench: Bench
    belief: Belief
    horizon: float
    budget: int
    optimizer: OptimizerFactory = torch.optim.Adam
    step_size: float = 0.025
    settings: Settings = DEFAULTS
    upkeep_price: float = 0.0
    now: int = 0
    history: list[float] = field(default_factory=list)

    @torch.enable_grad()
    def __call__(self, plan: Plan, steps: int, share: float = 1.0, borrow: bool = False) -> Outcome:
        """Return the best plan of the same length that is met in so many `steps` of the optimiser.

        Args:
            share: of the step size and of the gradient's leak. Both fall to 0 as the descent ends.
            borrow: start with `PlanLoss.borrowed` weights, and fade them out.
        """
        settings, network = self.settings, self.belief.network
        loss_of = PlanLoss(self.bench, self.belief, plan, settings, self.upkeep_price, self._paces)
        controls = plan.controls.clone()
        optimizer = self._optimizer(controls, loss_of.highest_rates if plan.by_rates else None, plan.is_held)
        is_structural = all(criterion.is_structural for criterion in self.bench.criteria)
        is_drawn = self.is_drawn
        leak = share * (settings.structural_leak if is_structural or is_drawn else settings.leak)
        borrowed = settings.borrowed_weight * (borrow and not (is_structural or is_drawn))
        lowest, path, calm = math.inf, network.weights[None], settings.weakening * plan.controls
        rates = None
        for step in range(steps + 1):
            left = 1 - step / max(steps, 1)
            loss_of.rollout.leak, loss_of.borrowed = min(1, leak * left), borrowed * left**2
            # The first step and the last must be of turn 0, by which plans are compared.
            loss_of.turn = step if is_drawn else (steps - step) % loss_of.turns if step else 0
            is_shaken, shaken = plan.is_held and 0 < step < steps, controls
            if is_shaken:  # feedback holds rates only roughly, and a fast rule can act like a switch
                shaken = controls + settings.jitter * self.bench.uniform(*controls.shape, low=-1).float()
            loss = loss_of(shaken)
            self.history.append(value := loss.item())
            if not math.isfinite(value):
                break
            if loss_of.ignites:
                # In an ignited network the gradient shows no way out, so go back toward the last calm plan.
                optimizer.retreat(calm)
                calm = calm * settings.calm_decay
                loss_of.rollout.rates.zero_()  # or the warm start would keep the ignited state alive
                continue
            calm = controls.detach().clone()
            if value < lowest and not (loss_of.borrowed or loss_of.turn or is_shaken or is_drawn):
                lowest, path, plan = value, loss_of.weights, plan._replace(controls=calm)
                rates = loss_of.rates
            if step == steps or lowest == 0:
                break
            if share > settings.review_share:  # a usual review is over too soon to show
                self.bench.progress(f"planning {plan.cycles} cycles", step + 1, steps)
            ramp = min((step + 1) / settings.warm_up_steps, left)
            optimizer.step(loss, lambda: loss_of(controls), share * ramp)
        if is_drawn:  # each step had a loss of its own, so the last plan is taken for the best
            loss_of.turn, plan = 0, plan._replace(controls=calm)
            value = loss_of(calm, expected=True).item()
            if value < lowest and not loss_of.ignites:
                lowest, path, rates = value, loss_of.weights, loss_of.rates
        if math.isinf(lowest):  # no step could be judged, but the next descent may go on from here
            return Outcome(plan._replace(controls=calm), lowest, False, network.weights)
        works = all(
            criterion.clears(self.belief, weights.double())
            for weights in path
            for criterion in self.bench.criteria
        )
        return Outcome(plan, lowest, works, path[0], rates)

    def resized(self, outcome: Outcome, steps: int, share: float, segments: int) -> Outcome:
        """Shorten a plan that works, or lengthen one that does not, for as long as that makes it better.

        The strides double while they succeed, and then halve to find the shortest plan that works. A longer
        stride is made up for by a larger share of the step size, and by more steps.

        Args:
            steps, share: of the first stride's descent.
        """
        settings, scale, is_bracketed = self.settings, 1.0, False  # `scale` is on both `steps` and `share`
        # On a wiring in doubt, a longer plan always promises more, and puts the gain off.
        while scale * share >= settings.review_share and not self.is_drawn:
            plan, stride = outcome.plan, 1 + settings.stretch * (scale * share) ** 2
            cycles = math.floor(plan.cycles / stride) if outcome.works else math.ceil(plan.cycles * stride)
            if (cycles := min(max(cycles, 1), self.budget)) == plan.cycles:
                break
            trial = self(plan.stretched(cycles).refined(segments), round(scale * steps), scale * share)
            if self.is_better(trial, outcome):
                is_bracketed, outcome = is_bracketed or trial.works != outcome.works, trial
            elif self.is_sure(outcome):
                is_bracketed = True  # the shortest plan that works lies between the two
            else:
                break
            scale = scale / 2**0.5 if is_bracketed else min(scale * 2**0.5, 1 / share)
        return outcome

    def is_better(self, new: Outcome, old: Outcome) -> bool:
        """Prefer the shortest plan that is sure to work, and else weigh the loss against the time.

        The price of time rises through the run, or under noise the end would be put off for ever.
        """
        if self.is_sure(new) or self.is_sure(old):
            return not self.is_sure(old) or (new.works and new.plan.cycles < old.plan.cycles)
        settings, now = self.settings, self.now
        # A user's cost may fall below 0, where there is no logarithm.
        before, after = (math.log(max(each.loss, 0) + settings.loss_floor) for each in (old, new))
        gain = before - after
        delay = ((now + new.plan.cycles) ** 2 - (now + old.plan.cycles) ** 2) / self.horizon**2
        return gain > settings.time_price * delay / (settings.patience if self.is_hopeless(old) else 1)

    @property
    def is_graded(self) -> bool:
        return all(criterion.is_graded for criterion in self.bench.criteria)

    @property
    def is_drawn(self) -> bool:
        """Whether plans are short, and made on draws from the belief.

        On an array, cells that share an electrode fire together, so no survey shows whose synapses will grow.
        A task that only passes or fails has margins instead, and needs its whole plan.
        """
        return self.is_graded and self.belief.draw_paces is not None and bool(self.bench.electrodes.count)

    def is_hopeless(self, outcome: Outcome) -> bool:
        """Say whether a plan ends far from a task that is worth nothing until it passes."""
        return not (self.is_graded or outcome.works) and outcome.loss > self.settings.hopeless_loss

    def is_sure(self, outcome: Outcome) -> bool:
        """Say whether a plan works on exact recordings. Under noise, one that just works will just miss."""
        return outcome.works and self.belief.observation.is_exact

    @cached_property
    def _paces(self) -> Tensor | None:
        """Draws in opposite pairs."""
        if self.belief.draw_paces is None or not self.is_drawn:
            return None
        errors = self.settings.doubt * (self.belief.draw_paces(math.ceil(self.settings.draws / 2)) - 1)
        return 1 + torch.stack([errors, -errors], 1).flatten(0, 1)

    def _optimizer(self, controls: Tensor, highest_rates: Tensor | None, is_held: bool) -> ProjectedOptimizer:
        if highest_rates is not None:
            return ProjectedOptimizer(self.optimizer, controls, 0, highest_rates, self.step_size)
        electrodes, settings = self.bench.electrodes, self.settings
        step_size = self.step_size * (settings.held_step if is_held else settings.amplitude_step)
        dose = DoseLimit(electrodes, controls) if electrodes.total < math.inf else None
        return ProjectedOptimizer(self.optimizer, controls, electrodes.low, electrodes.high, step_size, dose)
