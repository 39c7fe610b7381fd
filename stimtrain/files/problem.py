"""Fitting a task onto a connectome, or onto a network whose weights are given."""

import inspect
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stimtrain.errors import InputError
from stimtrain.files.cells import listed, name_key
from stimtrain.files.feasibility import warn_if_too_strong
from stimtrain.files.source import log as reader_log
from stimtrain.files.wiring.connectome import Wiring, read_weights
from stimtrain.model.network import Network
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.tasks.channels import FEWEST_HIDDEN, ChannelTask
from stimtrain.tasks.structure import Structure

log = logging.getLogger(__name__)


def wired(make_task: Callable[..., Task], wiring: Wiring, seed: int = 0) -> tuple[Task, Network]:
    """A task of the connectome's size, and an untrained network with its synapses.

    `make_task` takes `n_neurons`. Cells keep the file's order, except that a task's inputs and
    outputs move to the front, and that a labelled target sets the order. `task.cell_names` records it.
    """
    chosen = getattr(make_task, "keywords", {})
    if any(chosen.get(key) is not None for key in ("input_channels", "output_channels")):
        raise InputError(
            "a connectome's cells are chosen by connectome.inputs and connectome.outputs, "
            "not by task.input_channels and task.output_channels"
        )
    task = _sized_task(make_task, wiring)
    if isinstance(task, ChannelTask):
        order = _visible_first(task, wiring)
    elif wiring.inputs is not None or wiring.outputs is not None:
        raise InputError(
            "connectome.inputs and connectome.outputs are for tasks with inputs and outputs, "
            f"not task={task.name}"
        )
    else:
        order = _order_of_target(task, wiring)
    mask = wiring.mask[np.ix_(order, order)]
    if isinstance(task, ChannelTask) and not wiring.direct:
        direct = np.ix_(task.output_channels, task.input_channels)
        if count := mask[direct].sum():
            log.info("Left out %d input-to-output synapses; connectome.direct=true keeps them.", count)
        mask[direct] = False
    task.cell_names = [wiring.names[cell] for cell in order]
    return task, task.naive_network(seed, torch.as_tensor(mask), _signs(task, wiring, order))


def started_from(make_task: Callable[..., Task], path: str | Path, **options: Any) -> tuple[Task, Network]:
    """A task of the size of the signed weights in a file, and the network that has exactly those.

    Cells keep the file's order, unless a labelled target sets it. See `read_weights` for the `options`.
    """
    weights, wiring = read_weights(path, **options)
    task = _sized_task(make_task, wiring, fewest_copies=False)
    order = _order_of_target(task, wiring)
    if not all(map(str.isdigit, wiring.names)):
        task.cell_names = [wiring.names[cell] for cell in order]
    advice = "If these are counts of synapses, use wiring=FILE."
    warn_if_too_strong(weights, task.physics.rule, wiring.path, advice)
    ordered = torch.as_tensor(weights[np.ix_(order, order)], dtype=torch.float64)
    return task, Network(ordered, ordered != 0, _signs(task, wiring, order), task.physics.activation)


def _sized_task(make_task: Callable[..., Task], wiring: Wiring, fewest_copies: bool = True) -> Task:
    n, given = len(wiring.names), inspect.signature(make_task).parameters
    if "n_neurons" in given and given["n_neurons"].default not in (None, n, inspect.Parameter.empty):
        raise InputError(f"n_neurons={given['n_neurons'].default}, but {wiring.path} has {n} cells")
    try:
        if not fewest_copies or "copies" not in given or given["copies"].default is not None:
            return make_task(n_neurons=n)
        task = make_task(n_neurons=n, copies=1)
    except InputError as error:
        if "n_neurons=" in str(error):
            raise InputError(f"{wiring.path} has {n} cells, and {error}") from None
        raise
    if wiring.inputs and isinstance(task, Association):  # the chosen cells are shared out among the columns
        room = n - task.lit.shape[1] - FEWEST_HIDDEN
        reader_log.disabled = True  # the task's file has been reported on
        try:
            return make_task(n_neurons=n, copies=max(1, min(len(wiring.inputs), room) // task.n_inputs))
        finally:
            reader_log.disabled = False
    return task


def _visible_first(task: ChannelTask, wiring: Wiring) -> list[int]:
    cells = range(task.n_neurons)
    free = [cell for cell in cells if cell not in {*(wiring.inputs or ()), *(wiring.outputs or ())}]
    inputs = free[: task.n_inputs] if wiring.inputs is None else wiring.inputs
    inputs = _best(inputs, task.n_inputs, wiring.mask.sum(0), "input", wiring)
    n_outputs = len(task.output_channels)
    outputs = [c for c in free if c not in inputs][:n_outputs] if wiring.outputs is None else wiring.outputs
    two_step_paths = wiring.mask @ wiring.mask[:, inputs].sum(1)
    visible = inputs + _best(outputs, n_outputs, two_step_paths, "output", wiring)
    return visible + sorted(set(cells) - set(visible))


def _best(cells: list[int], wanted: int, connections: np.ndarray, role: str, wiring: Wiring) -> list[int]:
    """`wanted` of the cells, in their order: the best connected ones, if there are too many."""
    if len(cells) < wanted:
        raise InputError(f"the task has {wanted} {role} neurons, but connectome.{role}s gives {len(cells)}")
    kept = set(sorted(cells, key=lambda cell: -connections[cell])[:wanted])
    chosen = [cell for cell in cells if cell in kept]
    which = f", the best connected of {len(cells)}" if len(cells) > wanted else ""
    log.info("The %s cells are %s%s.", role, listed([wiring.names[cell] for cell in chosen]), which)
    return chosen


def _order_of_target(task: Task, wiring: Wiring) -> list[int]:
    index = {name_key(name): cell for cell, name in enumerate(wiring.names)}
    # Bare numbers are positions, counted from 0 or 1, so they do not tie two files together.
    if not isinstance(task, Structure) or any(all(map(str.isdigit, n)) for n in (task.names, index)):
        return list(range(task.n_neurons))
    if absent := [name for name in task.names if name_key(name) not in index]:
        raise InputError(f"{wiring.path} has no cell {listed(absent)}, which the target names")
    return [index[name_key(name)] for name in task.names]


def _signs(task: Task, wiring: Wiring, order: list[int]) -> torch.Tensor:
    own = task.signs()
    if wiring.inhibitory is not None:
        return 1 - 2 * torch.as_tensor(np.isin(order, wiring.inhibitory)).double()
    if not isinstance(task, Structure):
        assumed = [wiring.names[cell] for cell, sign in zip(order, own, strict=True) if sign < 0]
        log.warning(
            "%s has no signs, so by default %s are inhibitory. Set connectome.inhibitory to choose.",
            wiring.path,
            listed(assumed, 3) or "no cells",
        )
    return own
