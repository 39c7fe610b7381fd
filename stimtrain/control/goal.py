"""What a controller is to plan for: the task as the estimate sees it, with room for the estimate's error."""

import copy
from functools import partial

from stimtrain.control.reach import obstacle
from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.estimation.twin.probes import highest_rate
from stimtrain.model.belief import Belief
from stimtrain.tasks.base import Task
from stimtrain.tasks.criterion import Probing
from stimtrain.tasks.joint import Joint

__all__ = ["goal_for", "obstacle"]


def goal_for(bench: Bench, estimator: Estimator) -> Task:
    """Return the task to plan for: one that answers with its criteria's losses and margins."""
    observation, clock = getattr(estimator, "observation", bench.observation), bench.clock
    belief = Belief(
        estimator.network, estimator.rule, observation, lambda currents: currents, lambda count: []
    )
    probing = Probing(
        clock.probe_seconds, clock.seconds(probes=1) / clock.cycle_seconds, bench.electrodes.low < 0
    )

    def adapted(task: Task) -> Task:
        if isinstance(task, Joint):
            return task.with_parts(adapted(task.new), adapted(task.kept))
        (criterion,), task = task.criteria(), copy.copy(task)
        criterion.probing = probing
        vars(task).update(
            objective=partial(criterion.loss, belief), is_learned=partial(criterion.clears, belief)
        )
        task.test_probes = probes if (probes := criterion.test_probes(belief))[1] else None
        return task

    goal = adapted(estimator.seen_task() if hasattr(estimator, "fit") else bench.task)
    if isinstance(estimator, TwinEstimator):
        goal.highest_rate = highest_rate(bench)
        goal.horizon = max(1, round(goal.horizon / float(estimator.fit.potential.pace.mean())))
    return goal
