"""New tasks that no tissue can learn while it keeps an earlier one."""

from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.tasks.classification import Classification
from stimtrain.tasks.structure import LEARNED_COST, Structure, block_importance


def contradictions(new: Task, kept: Task) -> list[str]:
    """Say why no weights can pass both tasks. An empty list is no promise that some can."""
    cause = None
    if isinstance(new, Association) and isinstance(kept, Association):
        cause = _other_outputs(new, kept)
    elif isinstance(new, Classification) and isinstance(kept, Classification):
        cause = _other_labels(new, kept)
    elif isinstance(new, Structure) and isinstance(kept, Structure):
        cause = _other_weights(new, kept)
    return [f"the task contradicts the one that after= keeps: {cause}"] if cause else []


def _same_inputs(new: Task, kept: Task) -> list[tuple[int, int]]:
    """Pair each of the new task's inputs with one of the kept task's that equals it, if there is one."""
    rows = {tuple(stimulus): row for row, stimulus in enumerate(kept.inputs.tolist())}
    found = (rows.get(tuple(stimulus)) for stimulus in new.inputs.tolist())
    return [(row, other) for row, other in enumerate(found) if other is not None]


def _other_outputs(new: Association, kept: Association) -> str | None:
    for row, other in _same_inputs(new, kept):
        before = dict(zip(kept.output_channels, kept.lit[other].tolist(), strict=True))
        for channel, lit in zip(new.output_channels, new.lit[row].tolist(), strict=True):
            if before.get(channel, lit) != lit:
                return (
                    f"{new.names[row]!r} has the input of the kept {kept.names[other]!r}, but wants channel "
                    f"{channel} {'lit' if lit else 'dark'}. Give it other inputs or task.output_channels"
                )
    return None


def _other_labels(new: Classification, kept: Classification) -> str | None:
    """Two answers exclude each other only if both tasks count the spikes of the same groups of channels."""
    groups, former = ([frozenset(row) for row in task.class_channels.tolist()] for task in (new, kept))
    new, kept = (task.on_rows(task.shares.nonzero()[:, 0]) for task in (new, kept))
    pairs = {other: row for row, other in _same_inputs(new, kept)}
    clashes = {o: row for o, row in pairs.items() if groups[new.labels[row]] != former[kept.labels[o]]}
    # Each clash is an error in one of the tasks: at best in the one where that row counts for less.
    own, other = (task.row_weights(slice(None)) for task in (new, kept))
    errors = own[list(clashes.values())].minimum(other[list(clashes)]).sum()
    if set(groups) != set(former) or errors <= 2 - new.accuracy - kept.accuracy:
        return None
    return (
        f"{len(clashes)} rows have the input of a kept row, but another class. Give it other "
        "task.output_channels"
    )


def _other_weights(new: Structure, kept: Structure) -> str | None:
    if not all("target" in task.describe() for task in (new, kept)):
        return None
    # Each cost is a weighted sum of squares, so their sum is least at the weighted mean of the targets.
    own, other = (block_importance(task.target, task.signs()) for task in (new, kept))
    between = (own * new.target + other * kept.target) / (own + other)
    if new.cost(between) + kept.cost(between) <= 2 * LEARNED_COST:
        return None
    return "no weights are near enough to both targets"
