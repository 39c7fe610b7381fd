"""Which electrodes and channels could serve a task as its inputs and outputs."""

import copy

import numpy as np
import torch

from stimtrain.estimation.bench import Bench
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule

DRIVEN = 0.25  # of its range: a channel that a stimulus raises by this much is driven by it
FIT_MARGIN = 1.1  # factor on a fitted rate, so that no cell is condemned by the fit's error
WEAKEST_INPUT, GOOD_INPUT = 0.4, 0.6  # of the rates that the model expects of an input


class Drive:
    """Ranks electrodes and channels by what each electrode does alone.

    Args:
        rises: [E, N], of each channel's response above rest.
        spans: [N], the most that any stimulus raises it; 0 for a channel that is not to be used.

    Attributes:
        inputs: the electrodes that drive a channel, the strongest first.
        loudest: [E], the channel that each drives most.
    """

    def __init__(self, rises: np.ndarray, spans: np.ndarray) -> None:
        self._spans, self._shares = spans, rises.clip(0) / np.where(spans > 0, spans, np.inf)
        rises = np.where(self._shares > DRIVEN, rises, 0)
        self.inputs: list[int] = [
            k for k in np.argsort(-rises.max(1), kind="stable").tolist() if rises[k].any()
        ]
        self.loudest = rises.argmax(1)

    def outputs(self, inputs: list[int], is_eligible: np.ndarray) -> list[int]:
        """Return the eligible channels that `inputs` do not drive by themselves, the strongest first."""
        is_free = is_eligible & (self._spans > 0) & (self._shares[inputs].sum(0) <= DRIVEN)
        return [k for k in np.argsort(-self._spans, kind="stable").tolist() if is_free[k]]


def obstacle(bench: Bench, fitted: Network) -> str | None:
    """Say why the task cannot be taught on its inputs and outputs, and which would do; or return None.

    An output that stimulation cannot lift to where its synapses grow will never be lit, and an input that
    no cell hears carries no signal. Even an output that is always dark must answer, or it could not be told
    from a dead channel.
    """
    criterion, electrodes, top_rate = bench.criteria[0], bench.electrodes, bench.top_rate
    inputs, outputs, phi, reach = criterion.input_channels, criterion.outputs, fitted.activation, fitted.reach
    if not inputs or reach is None or fitted.bias is None:
        return None
    strongest = torch.maximum(reach * electrodes.high, reach * electrodes.low).sum(1)
    rest, highest, alone = (
        phi(fitted.bias + current).numpy(force=True) for current in (0, strongest, reach.T * electrodes.high)
    )
    threshold, deaf = potentiation_threshold(bench.rule, top_rate), fitted.deaf.numpy(force=True)
    is_low = FIT_MARGIN * highest < threshold
    weak_outputs = [k for k in outputs if deaf[k] or (is_low[k] and k in criterion.lit_outputs)]
    heard = ((alone - rest).max(1) if electrodes.count else (alone - rest).diagonal()) / top_rate
    sent = criterion.inputs.numpy(force=True).clip(0)
    is_faint = FIT_MARGIN * sent @ heard < WEAKEST_INPUT * sent.sum(1)
    weak_inputs = np.flatnonzero((heard < WEAKEST_INPUT) & sent[is_faint].any(0)).tolist()

    noun, causes = "electrode" if electrodes.count else "channel", []
    if weak_inputs:
        causes.append(f"hardly any cell answers to input {_named(noun, weak_inputs)}")
    if weak_outputs:
        causes.append(
            f"output {_named('channel', weak_outputs)} cannot be driven to a rate of {threshold:.2g}, above "
            "which synapses grow (a weak cell, one that no electrode reaches, or a dead or stuck channel)"
        )
    if not causes:
        return None
    drive, is_strong = Drive(alone - rest, (highest - rest) * ~deaf), highest > max(threshold, top_rate / 2)
    new_outputs = _swapped(outputs, weak_outputs, drive.outputs(inputs, is_strong))
    is_output = np.isin(range(len(rest)), new_outputs) & ~deaf
    spare = [k for k in drive.inputs if len(drive.outputs([k], is_output)) == is_output.sum()]
    new_inputs = _swapped(inputs, weak_inputs, [k for k in spare if heard[k] > GOOD_INPUT])
    advice = f"No other {noun} would do better: raise the stimulation range"
    if (new_inputs, new_outputs) != (inputs, outputs):
        advice = f"To use the best of the rest instead, set {channel_keys(new_inputs, new_outputs)}"
    return f"calibration shows the task out of reach: {'; '.join(causes)}. {advice}"


def potentiation_threshold(rule: PlasticityRule, top_rate: float) -> float:
    """Return the lowest postsynaptic rate at which `rule` grows a weak excitatory synapse, or 0 if none does.

    Args:
        top_rate: the presynaptic rate.
    """
    rule, post = copy.deepcopy(rule).cpu(), torch.linspace(0, max(0.5, top_rate), 201).double()
    rates = torch.stack([post, torch.full_like(post, top_rate)], 1)
    weights, signs = post.new_full((2, 2), 1e-3), post.new_ones(2)
    try:
        grows = torch.stack([rule.change(weights, pair, signs)[0, 1] > 0 for pair in rates])
    except RuntimeError:  # the rule holds a value for each neuron or synapse, so it has no one threshold
        return 0.0
    return float(post[grows].min()) if grows.any() else 0.0


def channel_keys(inputs: list[int], outputs: list[int]) -> str:
    """Return the overrides that make a run use these."""
    return f"task.input_channels={inputs} task.output_channels={outputs}".replace(", ", ",")


def _swapped(chosen: list[int], weak: list[int], ranked: list[int]) -> list[int]:
    """Return `chosen`, with the `weak` ones replaced by the first of the others that are `ranked`."""
    swaps = dict(zip(weak, (k for k in ranked if k not in chosen), strict=False))
    return [swaps.get(k, k) for k in chosen]


def _named(noun: str, numbers: list[int]) -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
