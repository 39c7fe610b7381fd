"""Descent during which the horizon moves, to the edge at which a plan just teaches the task."""

import math
from dataclasses import replace

from stimtrain.control.adam import Adam
from stimtrain.control.descent import Descent, Outcome
from stimtrain.control.loss import PlanLoss
from stimtrain.control.plan import Plan

SHORTEST = 4  # cycles; less leaves no room to gain a margin
FEWEST_CYCLES_A_SEGMENT = 3  # below this, one cycle more or less is no small change
STEPS_A_TRIAL = 10
SHRINKING, GROWTH = 0.008, 0.012  # of the horizon, after a trial
FIRST_STEP, LAST_STEP = 0.25, 0.06  # shares of the full step size, so that each plan on the way is a good one


def can_glide(plan: Plan) -> bool:
    """Planned amplitudes may ignite the network or need rounding, which only `Descent` handles."""
    return plan.by_rates and plan.cycles >= FEWEST_CYCLES_A_SEGMENT * len(plan.lengths)


def glide(descent: Descent, plan: Plan, budget: int, steps: int, step_size: float) -> Outcome | None:
    """The shortest plan met that is predicted to teach the task, if any.

    The horizon grows until a plan works, and from then on shrinks whenever one does.
    """
    bench, values, history = descent.bench, plan.controls.clone(), []
    loss_of = PlanLoss(bench, descent.estimate, descent.rule, plan, descent.effort)
    adam, shortest = Adam(values, *descent.bounds(plan)), None
    for step in range(steps + 1):
        on_trial = (steps - step) % STEPS_A_TRIAL == 0
        loss, trajectory = loss_of(values, 0 if on_trial else step % loss_of.turns)
        history.append(loss)
        if not math.isfinite(loss):
            break
        share = FIRST_STEP + (LAST_STEP - FIRST_STEP) * step / max(steps, 1)
        loss_of.rollout.revival = share * bench.task.revival
        gradient = loss_of.gradient()
        if on_trial:
            bench.progress(f"trimming {plan.cycles} cycles", step, steps)
            if descent.works(trajectory.weights[-1]):
                found = replace(plan, controls=values.clone(), modes=loss_of.modes()).stretched(plan.cycles)
                shortest = Outcome(found, loss, trajectory.weights[-1], history)
                plan = plan.nudged(max(SHORTEST, plan.cycles - math.ceil(SHRINKING * plan.cycles)))
            elif shortest is None:
                plan = plan.nudged(min(budget, plan.cycles + math.ceil(GROWTH * plan.cycles)))
            loss_of.take_lengths(plan)
        adam.step(gradient, share * step_size * min(1, (step + 1) / 10))
    return shortest
