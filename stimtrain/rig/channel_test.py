"""The probes that show whether a recording channel still follows stimulation."""

import math

import numpy as np
import torch
from torch import Tensor

from stimtrain.rig.activity import DRIVEN, Activity
from stimtrain.rig.gate import Gate
from stimtrain.rig.runaway import NOISE_SPAN
from stimtrain.tissue.electrodes import Electrodes

REPEATS = 4  # of each stimulus, to measure the noise
REACHED = 0.01  # of a neuron's largest share: an electrode with less is not one of its own


class ChannelTest:
    """A channel is constant if it reads the same, to within the noise, when it is driven alone, when it is
    held down, and under the stimulus that it answered best.

    Most channels move at the first probe, so the test comes in stages that each take only those left.
    """

    def __init__(self, gate: Gate, electrodes: Electrodes, activity: Activity, noise: float) -> None:
        self._gate, self._electrodes, self._activity, self._noise = gate, electrodes, activity, noise

    def constant(self, channels: list[int], usual: Tensor | None = None) -> dict[int, float]:
        """Return what each of `channels` reads that is constant, or every channel if the recording is off.

        Args:
            channels: they are driven together at first, so they should be few.
            usual: a stimulus [E] of the run, to try as well.
        """
        activity, down = self._activity, self._driving([])
        readings = [self._probe([self._driving(channels), down])]
        if len(left := self._unmoved(channels, readings)) and len(channels) > 1:
            readings.append(self._probe([self._driving([channel]) for channel in left]))
        if not (left := self._unmoved(left, readings)):
            return {}
        best = [torch.tensor(activity.best_stimulus[c]) for c in left if activity.best_lead[c]]
        if usual is None or usual.max() > activity.strongest:  # other channels must be driven, as witnesses
            usual = self._driving([c for c in np.flatnonzero(activity.follows).tolist() if c not in left][:1])
        others = [*best, usual, down]
        stimuli = [self._driving([channel]) for channel in left] + others
        repeats = self._probe(stimuli * REPEATS).reshape(REPEATS, len(stimuli), -1)
        readings.append(np.concatenate(repeats))
        driven = activity.expected(self._stacked(stimuli).numpy()) > DRIVEN * activity.full_rate
        constant, level = self._is_constant(np.ma.masked_invalid(repeats))
        is_seen = np.isfinite(repeats).any(0)
        witnesses = np.delete((driven & is_seen).any(0) & (activity.follows | ~activity.follows.any()), left)
        if (constant | ~is_seen.any(0)).all() and witnesses.any() and not self._moved(readings).any():
            return dict(enumerate(level.tolist()))
        # A channel that is blind while it is driven shows nothing, and one that is always blind is of no use.
        failed = (constant & (driven & is_seen).any(0)) | ~is_seen.any(0)
        if self._electrodes.count:  # an electrode may reach a cell only through synapses, which change
            failed &= ~(_span(readings) > NOISE_SPAN * self._noise)
        return {
            channel: float(level[channel]) for channel in self._unmoved(left, readings) if failed[channel]
        }

    def _is_constant(self, repeats: np.ma.MaskedArray) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each channel of `repeats` [repeats, stimuli, N] is constant, and its mean."""
        means, noise = repeats.mean(0), np.ma.sqrt(repeats.var(0, ddof=1).mean(0)).filled(0)
        spread, allowed = (means.max(0) - means.min(0)).filled(np.inf), 3 * noise + 1e-12
        is_readable = allowed < DRIVEN * self._activity.full_rate
        return (spread <= allowed) & is_readable, means.mean(0).filled(np.nan)

    def _moved(self, readings: list[np.ndarray]) -> np.ndarray:
        return _span(readings) > self._activity.tolerance

    def _unmoved(self, channels: list[int], readings: list[np.ndarray]) -> list[int]:
        moved = self._moved(readings)
        return [channel for channel in channels if not moved[channel]]

    def _driving(self, channels: list[int]) -> Tensor:
        """Return the stimulus [E] that drives `channels` and holds the other neurons down."""
        electrodes, activity = self._electrodes, self._activity
        on = torch.zeros(electrodes.n_electrodes, dtype=torch.bool)
        if electrodes.count:
            on[[int(activity.electrode[c]) for c in channels if activity.follows[c]]] = True
        elif electrodes.reach is None:
            on[channels] = True
        else:
            shares = electrodes.reach.cpu()[channels]
            on = (shares > REACHED * shares.amax(1, keepdim=True)).any(0)
        off = -math.inf if electrodes.total == math.inf else 0.0  # inhibition would use up the dose
        return electrodes.deliver(torch.where(on, torch.tensor(activity.strongest, dtype=torch.float64), off))

    def _probe(self, stimuli: list[Tensor]) -> np.ndarray:
        return self._gate.probe(self._stacked(stimuli)).cpu().numpy()

    def _stacked(self, stimuli: list[Tensor]) -> Tensor:
        return torch.stack([stimulus.detach().cpu() for stimulus in stimuli])


def _span(readings: list[np.ndarray]) -> np.ndarray:
    rows = np.concatenate(readings)
    return np.fmax.reduce(rows) - np.fmin.reduce(rows)
