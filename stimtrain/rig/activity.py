"""Statistics of each channel's readings: whether they are flat, and whether they follow stimulation."""

from typing import Any

import numpy as np
import torch

from stimtrain.model.activation import Activation
from stimtrain.rig.runaway import NOISE_SPAN
from stimtrain.rig.trial import Trial
from stimtrain.tissue.electrodes import Electrodes

FLAT = 0.15  # a reading is flat while it spans less than this share of the rate that full drive evokes
DRIVEN = 0.5  # and a neuron is driven when its own stimulus alone would evoke this share
FAR_STRONGER = 1.5  # than full drive
PATIENCE = 4  # driven recordings after which a flat channel is suspect; doubled whenever it passes a test
CLEARLY = 5  # standard errors by which a channel must read more when driven, to follow its stimulation
SHORTEST_END = 0.1  # the share of a stored recording for which a channel that once changed must be flat
MISSED_CHANGES = 30  # and the changes that its earlier pace predicts for that end
STATE = ("flat", "patience", "sums", "driven_sums", "follows", "electrode", "best_stimulus", "best_lead")


class Activity:
    """Running statistics of every answered trial. All arrays are [N] unless they say otherwise.

    Args:
        noise: the standard deviation of a reading's Gaussian error.
        amplitude: that the tissue is to bear in any case.

    Attributes:
        strongest: full drive: that amplitude, or the most that a probe gave many cells. More might harm.
        full_rate: what full drive evokes in an unconnected neuron.
        tolerance: how much a flat channel's readings may span.
        flat: [4, N], since each channel last moved: its least and greatest reading, and how many of its
            recordings were driven and how many not.
        follows: whether a channel has ever clearly read more when it was driven.
        electrode: the one that it follows best, where the electrodes' reach is not known.
        best_stimulus: [N, E], the probe that it answered best.
        best_lead: how far it then read above the median channel, which a burst would have raised too.
    """

    def __init__(
        self, electrodes: Electrodes, activation: Activation, noise: float = 0.0, amplitude: float = np.inf
    ) -> None:
        n, self._activation, self._count = electrodes.n_neurons, activation, electrodes.count
        self._electrodes, self._noise = electrodes, noise
        self._rescale(amplitude)
        self.flat = np.zeros((4, n))
        self.flat[:2] = np.nan
        self.patience = np.full(n, PATIENCE)
        self.sums = np.zeros((3, n))  # over all probes: of 1, the reading and its square
        self.driven_sums = np.zeros((2, n, self._count or 1))  # of 1 and the reading, by driving electrode
        self.follows, self.electrode = np.zeros(n, bool), np.zeros(n, int)
        self.best_stimulus, self.best_lead = np.zeros((n, electrodes.width)), np.zeros(n)

    def add(self, trial: Trial) -> None:
        if trial.rates is None or not len(trial.rates):
            return
        widespread = float(np.quantile(trial.stimulation, 0.8, axis=1).max())
        if trial.kind == "probe" and widespread > self.strongest:
            self._rescale(widespread)
        expected, recorded = self.expected(trial.stimulation), ~np.isnan(trial.rates)
        # Among far stronger stimuli, the network may well silence a cell that gets a probe's full drive.
        expected *= trial.stimulation.max(1, keepdims=True) <= FAR_STRONGER * self.strongest
        driven = expected > DRIVEN * self.full_rate
        self._extend_flat(trial.rates, np.where(recorded, expected, 0), driven & recorded, ~driven & recorded)
        if trial.kind == "probe":
            self._note_responses(trial.stimulation, np.nan_to_num(trial.rates), recorded, driven)

    def expected(self, stimulation: np.ndarray) -> np.ndarray:
        """Return the rates [rows, N] that `stimulation` [rows, E] would evoke in unconnected neurons.

        On an array, a channel that follows no electrode yet might answer to any.
        """
        if self._count:
            stimulation = np.where(self.follows, stimulation[:, self.electrode], stimulation.max(1)[:, None])
        return self._rates(stimulation) * (stimulation > 0)

    def is_dark(self, rates: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return the rows in which no cell fired although some were driven. Inhibition cannot do that."""
        is_driven = expected.sum(1) > DRIVEN * self.full_rate.max()
        return is_driven & (np.nan_to_num(rates).max(1) < FLAT * expected.max(1))

    @property
    def is_suspect(self) -> np.ndarray:
        """Whether a channel has stayed flat although it was driven. One stimulus held gives one rate."""
        least, greatest, driven, undriven = self.flat
        is_unexplained = (undriven > 0) | (greatest < self.tolerance) | (greatest == least)
        return (driven >= self.patience) & is_unexplained

    def note_passed(self, channels: list[int]) -> None:
        """Note that `channels` have passed a test, so that one which the network silences costs few more."""
        self.patience[channels] *= 2
        self.flat[2:, channels] = 0

    def snapshot(self) -> dict[str, Any]:
        return {name: torch.tensor(getattr(self, name)) for name in STATE} | {"strongest": self.strongest}

    def restore(self, state: dict[str, Any]) -> None:
        for name in STATE:
            setattr(self, name, state[name].cpu().numpy().copy())
        self._rescale(state.get("strongest", np.inf))

    def _rescale(self, amplitude: float) -> None:
        electrodes = self._electrodes
        self.strongest = min(amplitude, electrodes.high, electrodes.total)
        width = electrodes.n_neurons if self._count else electrodes.n_electrodes
        self.full_rate = self._rates(
            electrodes(torch.full((width,), self.strongest, dtype=torch.float64)).numpy()
        )
        self.tolerance = np.clip(NOISE_SPAN * self._noise, FLAT * self.full_rate, DRIVEN * self.full_rate)

    def _rates(self, currents: np.ndarray) -> np.ndarray:
        return self._activation(torch.tensor(currents)).detach().numpy()

    def _extend_flat(
        self, rates: np.ndarray, expected: np.ndarray, driven: np.ndarray, undriven: np.ndarray
    ) -> None:
        is_strong = expected > DRIVEN * expected.max(1, keepdims=True)
        weights = np.where(self.is_dark(rates, expected)[:, None] & is_strong, PATIENCE, driven)
        readings = np.vstack([self.flat[:2], rates])
        since = flat_since(readings, self.tolerance)
        readings[:2, since > 0] = np.nan
        counts = self.flat[2:] * (since == 0) + np.stack([weights.sum(0), undriven.sum(0)]) * (since <= 2)
        self.flat = np.vstack([np.fmin.reduce(readings), np.fmax.reduce(readings), counts])

    def _note_responses(
        self, stimulation: np.ndarray, rates: np.ndarray, recorded: np.ndarray, driven: np.ndarray
    ) -> None:
        terms = np.stack([recorded, rates, rates**2])
        self.sums += terms.sum(1)
        if self._count:
            self.driven_sums += terms[:2].transpose(0, 2, 1) @ (stimulation > DRIVEN * self.strongest)
        else:
            self.driven_sums += (terms[:2] * driven).sum(1)[..., None]
        (count, total, squares), (count_on, total_on) = self.sums[..., None], self.driven_sums
        with np.errstate(divide="ignore", invalid="ignore"):  # NaN until there are probes of both kinds
            rise = total_on / count_on - (total - total_on) / (count - count_on)
            variance = (squares / count - (total / count) ** 2) * (1 / count_on + 1 / (count - count_on))
            is_clear = (rise > 2 * FLAT * self.full_rate[:, None]) & (rise**2 > CLEARLY**2 * variance)
        self.follows |= is_clear.any(1)
        self.electrode = np.where(is_clear.any(1), np.where(is_clear, rise, 0).argmax(1), self.electrode)
        lead = rates - np.median(rates, 1, keepdims=True)
        better = lead.max(0) > self.best_lead
        self.best_lead[better] = lead.max(0)[better]
        self.best_stimulus[better] = stimulation[lead.argmax(0)[better]]


def flat_since(readings: np.ndarray, tolerance: float | np.ndarray = 0.0) -> np.ndarray:
    """Return the row [channels] from which `readings` [rows, channels] span no more than `tolerance`."""
    backwards = readings[::-1]
    spans = np.fmax.accumulate(backwards) - np.fmin.accumulate(backwards)
    return np.count_nonzero(spans > tolerance, axis=0)


def flat_channels(readings: np.ndarray) -> dict[int, tuple[int, float]]:
    """Return the channels of `readings` [rows, channels] that never change, or stop for good.

    Each comes with the row since which it is flat, and with what it reads: NaN if it was never recorded.
    """
    flat = {}
    for channel, since in enumerate(flat_since(readings).tolist()):
        before, end = (part[~np.isnan(part)] for part in np.split(readings[:, channel], [since]))
        changes = np.count_nonzero(np.diff(before)) + 1
        is_long = len(end) >= SHORTEST_END * (len(before) + len(end))
        if not since or (is_long and len(end) * changes >= MISSED_CHANGES * len(before)):
            flat[channel] = since, float(end[-1]) if len(end) else np.nan
    return flat
