"""Which electrodes and channels could serve a task, and whether they fire enough for the rule to act."""

import numpy as np
import torch

from stimtrain.estimation.channels import Drive, channel_keys, potentiation_threshold
from stimtrain.estimation.recordings import gaps
from stimtrain.estimation.recordings.response_model import ResponseModel
from stimtrain.estimation.recordings.trials import Recordings
from stimtrain.tasks.base import Physics

MOST_INPUTS, MOST_OUTPUTS = 12, 6


class Proposal:
    """Inputs and outputs for a task, the best first. Both are empty if the recordings show no such choice.

    Attributes:
        inputs: electrodes that each drive a channel, by their column from 0, as a run would number them.
        outputs: channels that stimulation drives, but that the inputs together do not.
        input_counts: the count of the channel that each input drives most, when it is used alone.
        output_counts: the greatest count of each output under the recorded stimuli. Both are the model's.
        needed: the count above which the default rule grows synapses, or NaN if counts cannot give rates.
        overrides: the keys of a run that uses them, or nothing if there is no proposal.
    """

    def __init__(self, recordings: Recordings, model: ResponseModel, is_usable: np.ndarray) -> None:
        """Choose among the channels that `is_usable` [channels] marks."""
        patterns, self.needed = recordings.patterns(), _needed_count(recordings)
        low, high = patterns.stimulation.min(0), patterns.stimulation.max(0)
        off = np.where(low > 0, low, np.minimum(high, 0))
        on = np.where(high > off, high, low)  # cathodic pulses may be written as negative
        rest, alone = np.split(model.predict(np.vstack([off, off + np.diag(on - off)])), [1])
        # Under a stimulus that always blinds a channel, nothing checks what the model says of it.
        top = gaps.greatest(np.where(patterns.readings > 0, model.predict(patterns.stimulation), np.nan))
        is_usable = is_usable & (top > rest[0])
        is_strong = is_usable & (top >= self.needed)
        drive = Drive(alone - rest, np.where(is_usable, top - rest[0], 0))
        inputs, outputs = _choose(drive, is_strong if is_strong.sum() > 1 else is_usable, len(on))
        self.inputs, self.input_counts = inputs, np.minimum(alone, top)[inputs, drive.loudest[inputs]]
        self.outputs, self.output_counts = outputs, top[outputs]
        rig = f"estimator=twin electrodes=mea electrodes.count={len(on)}"
        self.overrides = f"{rig} {channel_keys(inputs, outputs)}" if inputs else ""

    @property
    def too_weak(self) -> tuple[int, int]:
        """How many of the inputs, and of the outputs, stay below the count that is needed."""
        return int((self.input_counts < self.needed).sum()), int((self.output_counts < self.needed).sum())


def _needed_count(recordings: Recordings) -> float:
    if not recordings.has_hertz:
        return np.nan
    physics = Physics()
    top_rate = float(physics.activation(torch.tensor(physics.stimulation_range[1])))
    return potentiation_threshold(physics.rule, top_rate) * recordings.full_scale


def _choose(drive: Drive, is_eligible: np.ndarray, electrodes: int) -> tuple[list[int], list[int]]:
    """Take electrodes in turn, unless they would leave too few of the eligible channels undriven.

    At least half of the electrodes stay free, since training must drive the outputs through them.
    """
    most_inputs = min(MOST_INPUTS, electrodes // 2)
    for wanted in range(min(MOST_OUTPUTS, is_eligible.sum() // 2), 0, -1):
        inputs: list[int] = []
        for electrode in drive.inputs:
            if len(inputs) < most_inputs and len(drive.outputs([*inputs, electrode], is_eligible)) >= wanted:
                inputs.append(electrode)
        if inputs:
            return inputs, drive.outputs(inputs, is_eligible)[:wanted]
    return [], []
