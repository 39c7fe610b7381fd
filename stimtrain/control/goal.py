"""What a controller is to plan for: the task as the estimate sees it, with room for the estimate's error."""

import copy

import torch

from stimtrain.estimation.bench import Bench
from stimtrain.tasks.base import Task


def goal_for(bench: Bench, kept_only: bool = False) -> Task:
    """Return the task to plan for: one that answers with its criteria's losses and margins."""
    belief, criteria = bench.belief(), [each for each in bench.criteria if each.is_kept or not kept_only]
    goal = copy.copy(criteria[0].seen(belief))

    def objective():  # type: ignore[no-untyped-def]
        losses = [each.loss(belief) for each in criteria]
        return lambda weights: sum(loss(weights) for loss in losses)

    vars(goal).update(
        objective=objective, is_learned=lambda w: all(c.clears(belief, w) for c in criteria), aims=1
    )
    probes, cycles = zip(*(each.test_probes(belief) for each in criteria), strict=True)
    goal.test_probes = (torch.cat(probes), max(cycles)) if max(cycles) else None
    goal.kept = goal_for(bench, True) if criteria[-1].is_kept and not kept_only else None
    goal.highest_rate, goal.horizon = belief.highest_rate, max(1, round(goal.horizon / belief.pace))
    return goal
