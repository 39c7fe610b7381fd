"""What a controller is to plan for: the task as the estimate sees it, with room for the estimate's error."""

from stimtrain.estimation.base import Bench, Estimator
from stimtrain.tasks.base import Task


def goal_for(bench: Bench, estimator: Estimator) -> Task | None:
    """Return the task to plan for, or None if that is the bench's own."""
    return estimator.goal
