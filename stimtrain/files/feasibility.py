"""Requests that no protocol can meet, found before any stimulation."""

import logging

import numpy as np

from stimtrain.errors import refuse
from stimtrain.files.cells import listed, shown
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Task
from stimtrain.tasks.structure import Structure

log = logging.getLogger(__name__)

_MOST_PROBLEMS = 5
_BEYOND = 2  # times a rule's soft bound, a weight is out of reach


def refuse_impossible(task: Task, network: Network, rule: PlasticityRule | None = None) -> None:
    """Raise `InputError` if a simulated network's synapses and signs rule the task out.

    Passing is no promise that it can be learned.
    """
    mask, excitatory = network.mask.cpu().numpy() != 0, network.signs.cpu().numpy() > 0
    problems = []
    if isinstance(task, Association) and task.n_electrodes is None:
        problems = _out_of_reach(task, mask, excitatory) or _needing_inhibition(task, mask, excitatory)
    elif isinstance(task, Structure) and "target" in task.describe():
        problems = _unavailable_synapses(task, mask, excitatory)
        advice = "task.peak=0.1 scales it down."
        warn_if_too_strong(task.target.cpu().numpy(), rule or task.physics.rule, "The target", advice)
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"and {len(problems) - _MOST_PROBLEMS} more like these"]
    refuse(problems)


def _reached(mask: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The neurons [patterns, N] to which a path leads from each pattern's `starts`, those included."""
    links, reached = mask.T.astype(np.float32), starts
    while ((wider := reached | (reached @ links > 0)) != reached).any():
        reached = wider
    return reached


def _output(task: Association, k: int) -> str:
    neuron = task.output_channels[k]
    return (
        f"output {k} ({f'cell {shown(task.cell_names[neuron])}' if task.cell_names else f'neuron {neuron}'})"
    )


def _out_of_reach(task: Association, mask: np.ndarray, excitatory: np.ndarray) -> list[str]:
    """A network at rest is all but silent, so only a chain of excitation can light an output."""
    driven = task.inputs.cpu().numpy() > 0
    unlit = task.lit.cpu().numpy() & ~_reached(mask & excitatory, driven)[:, task.outputs]
    advice = (
        "choose other cells, or check connectome.rows, connectome.inhibitory and connectome.direct"
        if task.cell_names
        else "raise n_neurons or task.copies, or try another seed"
    )
    return [
        f"{_output(task, k)} is out of reach: no excitatory path leads to it from the inputs of "
        f"{listed([task.names[pair] for pair in np.flatnonzero(unlit[:, k])])}; {advice}"
        for k in np.flatnonzero(unlit.any(0)).tolist()
    ]


def _needing_inhibition(task: Association, mask: np.ndarray, excitatory: np.ndarray) -> list[str]:
    """Without inhibition on the way, more input can only raise an output."""
    inputs, lit = task.inputs.cpu().numpy()[:, task.input_channels], task.lit.cpu().numpy()
    inhibitors = _reached(mask, task.inputs.cpu().numpy().max(0, keepdims=True) > 0) & ~excitatory
    inhibited = _reached(mask, inhibitors @ mask.T)[0, task.outputs]
    problems = []
    for k in np.flatnonzero(~inhibited).tolist():
        for weaker in np.flatnonzero(lit[:, k]):
            if len(stronger := np.flatnonzero(~lit[:, k] & (inputs >= inputs[weaker]).all(1))):
                problems.append(
                    f"{_output(task, k)} must be lit for {shown(task.names[weaker])} but dark for the larger "
                    f"input {shown(task.names[stronger[0]])}, and no inhibitory neuron lies on a path to it"
                )
                break
    return problems


def _unavailable_synapses(task: Structure, mask: np.ndarray, excitatory: np.ndarray) -> list[str]:
    target, names = task.target.cpu().numpy(), [shown(name) for name in task.cell_names or task.names]
    problems = [
        f"cell {names[pre]} is {'excitatory' if excitatory[pre] else 'inhibitory'} in the wiring, but its "
        "column of the target has the other sign"
        for pre in np.flatnonzero((target * np.where(excitatory, 1, -1) < 0).any(0))
    ]
    if len(missing := np.argwhere((target != 0) & ~mask)):
        some = ", ".join(f"{names[pre]} to {names[post]}" for post, pre in missing[:_MOST_PROBLEMS])
        problems.insert(0, f"the wiring's mask lacks {len(missing)} of the target's synapses: {some}")
    return problems


def warn_if_too_strong(weights: np.ndarray, rule: PlasticityRule, what: object, advice: str) -> None:
    """Only a warning, since a rule's bound is soft."""
    bound, largest = getattr(rule, "bound", None), np.abs(weights).max()
    if isinstance(bound, float) and largest > _BEYOND * bound:
        message = "%s has a weight of size %.3g, where the rule keeps them below about %.2g. %s"
        log.warning(message, what, largest, bound, advice)
