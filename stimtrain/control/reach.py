"""Whether calibration leaves a task within reach, and which electrodes and channels would serve it better."""

import torch
from torch import Tensor

from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.twin.probes import top_rate
from stimtrain.model.growth import potentiation_threshold
from stimtrain.model.network import Network
from stimtrain.tasks.association import Association
from stimtrain.tasks.channels import ChannelTask

DOUBT = 1.1  # factor on a fitted rate, so that no cell is condemned by the fit's error
WEAKEST_INPUT = 0.4  # of the rates that the model expects of an input


def obstacle(bench: Bench, estimator: Estimator) -> str | None:
    """Say why the task cannot be taught on its inputs and outputs, or return None if it may be.

    An output that stimulation cannot lift to where its synapses grow will never be lit, and an input that
    no cell hears carries no signal. Even an output that is always dark must answer, or it could not be told
    from a dead channel.
    """
    task, network = getattr(bench.task, "new", bench.task), estimator.network
    if not (isinstance(task, ChannelTask) and network.reach is not None) or bench.cycles():
        return None
    electrodes, threshold = bench.electrodes, potentiation_threshold(bench.rule, top_rate(bench))
    strongest = torch.maximum(network.reach * electrodes.high, network.reach * electrodes.low).sum(1)
    highest, outputs = network.activation(strongest + network.bias).cpu(), torch.tensor(task.output_channels)
    is_low = (DOUBT * highest[outputs] < threshold) & (
        task.lit.any(0) if isinstance(task, Association) else True
    )
    weak_outputs = outputs[is_low | network.deaf.cpu()[outputs]].tolist()

    heard = _heard(network, bench)
    sent = task.inputs.clamp_min(0)
    faint = DOUBT * sent @ heard < WEAKEST_INPUT * sent.sum(1)
    weak_inputs = ((heard < WEAKEST_INPUT) & (sent[faint] > 0).any(0)).nonzero().flatten().tolist()
    if not weak_outputs and not weak_inputs:
        return None

    noun, causes = "electrode" if electrodes.count else "channel", []
    if weak_inputs:
        causes.append(f"hardly any cell answers to input {_named(noun, weak_inputs)}")
    if weak_outputs:
        causes.append(
            f"output {_named('channel', weak_outputs)} cannot be driven to a rate of {threshold:.2g}, above "
            "which synapses grow (a weak cell, one that no electrode reaches, or a dead or stuck channel)"
        )
    # An output that an input drives directly would answer to it whatever was learned.
    direct = network.reach[:, task.input_channels].sum(1).cpu() > WEAKEST_INPUT
    good = (highest > max(threshold, top_rate(bench) / 2)) & ~direct
    new_outputs = _swapped(task.output_channels, weak_outputs, highest * good, task.input_neurons)
    clear = network.reach[new_outputs].amax(0).cpu() < WEAKEST_INPUT
    new_inputs = _swapped(task.input_channels, weak_inputs, heard * (heard > 0.6) * clear, [])
    advice = f"No other {noun} would do better: raise the stimulation range"
    if (new_inputs, new_outputs) != (task.input_channels, task.output_channels):
        keys = (
            f"task.{role}_channels={new}" for role, new in (("input", new_inputs), ("output", new_outputs))
        )
        advice = f"To use the best of the rest instead, set {' '.join(key.replace(' ', '') for key in keys)}"
    return f"calibration shows the task out of reach: {'; '.join(causes)}. {advice}"


def _heard(network: Network, bench: Bench) -> Tensor:
    """Return the most that each electrode [E] raises a cell's rate, over what the model expects."""
    currents = network.reach.T * bench.electrodes.high + network.bias
    raised = network.activation(currents) - network.activation(network.bias)
    return (raised.amax(1) if bench.electrodes.count else raised.diagonal()).cpu() / top_rate(bench)


def _swapped(chosen: list[int], weak: list[int], merit: Tensor, taken: list[int]) -> list[int]:
    """Return `chosen`, with the `weak` ones replaced by the others of most `merit` above 0."""
    spare = [k for k in merit.argsort(descending=True).tolist() if merit[k] > 0 and k not in chosen + taken]
    swaps = dict(zip(weak, spare, strict=False))
    return [swaps.get(k, k) for k in chosen]


def _named(noun: str, numbers: list[int]) -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
