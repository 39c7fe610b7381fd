"""Descent during which the horizon moves, to the edge at which a plan just teaches the task."""

import math

import torch

from stimtrain.control.planning.descent import Descent, Outcome, Stepper
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.settings import HorizonSettings


def can_trim(plan: Plan, settings: HorizonSettings) -> bool:
    """Return whether the segments are so long that a cycle more or less is a small change."""
    return plan.cycles >= settings.trim_from * len(plan.lengths)


def trim(descent: Descent, plan: Plan, budget: int, steps: int) -> Outcome | None:
    """Return the shortest plan met that is predicted to teach the task, if any; see `move_horizon`."""
    return move_horizon(descent, plan, budget, steps)[0]


@torch.enable_grad()
def move_horizon(
    descent: Descent, plan: Plan, budget: int, steps: int
) -> tuple[Outcome | None, Outcome | None]:
    """Return the shortest plan met that is predicted to teach the task, and the last that is not, if any.

    The horizon grows, up to `budget` cycles, until a plan works. From then on it shrinks whenever one does.
    """
    bench, settings = descent.bench, descent.settings.horizon
    stepper = Stepper(descent, plan)
    loss_of, shortest, failed, history = stepper.loss_of, None, None, []
    first, last = settings.first_trim_step, settings.last_trim_step
    for step in range(steps + 1):
        on_trial = (steps - step) % settings.steps_a_trial == 0
        share = first + (last - first) * step / max(steps, 1)
        loss_of.rollout.leak = share * bench.task.revival
        loss_of.turn = 0 if on_trial else step % loss_of.turns
        loss = stepper.loss()
        history.append(loss.item())
        if not math.isfinite(history[-1]):
            break
        if on_trial and not stepper.ignites:
            bench.progress(f"trimming {plan.cycles} cycles", step, steps)
            cycles, weights = plan.cycles, loss_of.final_weights()
            outcome = Outcome(stepper.found(plan).stretched(cycles), history[-1], weights, history)
            if descent.works(weights):
                shortest, fewest = outcome, min(cycles, settings.shortest)
                plan = plan.nudged(max(fewest, cycles - math.ceil(settings.shrinking * cycles)))
            elif shortest is None:
                failed = outcome
                plan = plan.nudged(min(budget, cycles + math.ceil(settings.growth * cycles)))
        warm_up = min(1, (step + 1) / descent.settings.descent.warm_up_steps)
        stepper.step(loss, share * warm_up)
        if on_trial:
            loss_of.take_lengths(plan)
    return shortest, failed
