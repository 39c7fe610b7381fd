"""A task's parts, and the one definition of weights that pass them."""

from torch import Tensor

from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.tasks.joint import Joint


def parts_of(task: Task) -> list[Task]:
    """Return the new task, and then every kept one."""
    return [*parts_of(task.new), *parts_of(task.kept)] if isinstance(task, Joint) else [task]


def passes(task: Task, weights: Tensor, responses_alone: bool) -> bool:
    """Say whether `weights` pass. With `responses_alone`, an association's singular value is not judged."""
    if not responses_alone:
        return bool(task.is_learned(weights))
    return all(
        part.confirms(part.responses(weights), 0.0)
        if isinstance(part, Association)
        else part.is_learned(weights)
        for part in parts_of(task)
    )
