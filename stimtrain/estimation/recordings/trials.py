"""Recorded trials, and their averages over repeats of a stimulus."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from stimtrain.errors import InputError
from stimtrain.estimation.recordings import gaps
from stimtrain.model.observation import Observation
from stimtrain.rig.trial import Clock, is_number

LEAST_TRIALS = 20
MOST_COLUMNS = 1024  # electrodes, or channels
LARGEST = 1e100  # sums of squares must stay finite
OFTEN = 5  # a stimulus with this many times the median's repeats is a reference, such as all on or all off


class Recordings:
    """Trials in the order in which they were recorded.

    Attributes:
        stimulation: [trials, electrodes], in any unit.
        counts: [trials, channels], the spikes of each trial, or signed responses such as dF/F. NaN is a gap.
        seconds: how long they were counted, or None if that is not known.
        electrodes, channels: the name of each column.
        max_hertz: r_max, the rate that a run would record as 1.
        is_signed: whether the responses go below 0, and so are neither spikes nor rates.
        are_counts: whether all are whole numbers of spikes, as rates and averages are not.
    """

    def __init__(
        self,
        stimulation: Any,
        counts: Any,
        seconds: float | None,
        electrodes: list[str] | None = None,
        channels: list[str] | None = None,
        max_hertz: float | None = None,
    ) -> None:
        """Copy the arrays, or raise `InputError` if they are not trials. Names default to 0, 1, 2..."""
        for name, value in (("seconds", seconds), ("max_hertz", max_hertz)):
            if value is not None and not (is_number(value) and value > 0):
                raise InputError(f"{name} must be a finite number above 0, got {value!r}")
        sent, counted = as_matrix(stimulation, "stimulation"), as_matrix(counts, "counts", has_gaps=True)
        if len(sent) != len(counted):
            hint = "; is one of them transposed?" if set(sent.shape) & set(counted.shape) else ""
            raise InputError(
                "stimulation [trials, electrodes] and counts [trials, channels] need a row for each trial, "
                f"but have shapes {sent.shape} and {counted.shape}{hint}"
            )
        for columns, noun in ((sent.shape[1], "electrodes"), (counted.shape[1], "channels")):
            if columns > MOST_COLUMNS:
                raise InputError(f"{columns:,} {noun} (columns) are too many: the limit is {MOST_COLUMNS:,}")
        if len(np.unique(counted[counted < 0])) == 1 and _are_whole(counted):  # such as -1 for a gap
            _refuse_any(counted < 0, counted, "counts", "a count cannot be negative; write a gap as NaN")
        self.stimulation, self.counts = sent, counted
        self.seconds, self.max_hertz = seconds and float(seconds), max_hertz or Clock.max_hertz
        self.electrodes = electrodes or [str(k) for k in range(sent.shape[1])]
        self.channels = channels or [str(k) for k in range(counted.shape[1])]
        self.is_signed = bool((counted < 0).any())
        self.are_counts = not self.is_signed and _are_whole(counted)
        self.has_hertz = seconds is not None and not self.is_signed

    def check_for_fit(self) -> None:
        if len(self.counts) < LEAST_TRIALS:
            raise InputError(f"a fit needs at least {LEAST_TRIALS} trials, one a row; got {len(self.counts)}")
        if (self.stimulation == self.stimulation[0]).all():
            raise InputError("every trial has the same stimulation, so there is no response to fit")
        if not gaps.varies(self.counts).any():
            raise InputError("every channel is dead or stuck: its count is the same in all trials")

    @cached_property
    def full_scale(self) -> float:
        """The response that stands for a rate of 1: the count at r_max, or else the widest one recorded."""
        if self.seconds is not None and self.has_hertz:
            return self.max_hertz * self.seconds
        return float((gaps.greatest(self.counts) - gaps.least(self.counts)).max())

    @cached_property
    def observation(self) -> Observation:
        """How a rate becomes a reading, in units of `full_scale`, if a trial is taken as the unit of time."""
        if not self.is_signed:
            return Observation(counting=True, max_hertz=self.full_scale)
        patterns = self.patterns()
        repeats = (patterns.readings - 1).clip(0).sum()
        # With no repeats, or none that differ, all of the responses' variance may be noise.
        variance = patterns.squares.sum() / max(repeats, 1) or gaps.variance(self.counts).mean()
        return Observation(spread=float(np.sqrt(variance)) / self.full_scale)

    @cached_property
    def pattern_of_trial(self) -> np.ndarray:
        """[trials], the number of each trial's stimulus among the distinct ones."""
        return np.unique(self.stimulation, axis=0, return_inverse=True)[1].ravel()

    def patterns(self, chosen: np.ndarray | slice = slice(None)) -> "Patterns":
        """Average the `chosen` trials over the repeats of each stimulus."""
        return Patterns(self.stimulation[chosen], self.counts[chosen], self.pattern_of_trial[chosen])


class Patterns:
    """The distinct stimuli among some trials.

    Attributes:
        stimulation: [patterns, electrodes].
        means: [patterns, channels], the mean count, or NaN if every repeat has a gap there.
        squares: [patterns, channels], the summed squared distance of the counts from that mean.
        readings: [patterns, channels], the number of trials without a gap.
        repeats: [patterns], the number of trials.
        index: [trials], the pattern of each.
        is_reference: [patterns], whether each was repeated far more often than the usual one.
        shares: [patterns], the weights in a fit, which sum to 1. They are capped so no reference rules it.
        recorded_shares: [patterns, channels], the `shares`, less the part that fell into gaps.
    """

    def __init__(self, stimulation: np.ndarray, counts: np.ndarray, pattern_of_trial: np.ndarray) -> None:
        _, first, index, repeats = np.unique(
            pattern_of_trial, return_index=True, return_inverse=True, return_counts=True
        )
        self.stimulation, self.index, self.repeats = stimulation[first], index, repeats
        origin = gaps.least(counts)  # measured from here, a stuck channel averages to exactly its reading
        sums, self.squares, self.readings = np.zeros((3, len(first), counts.shape[1]))
        np.add.at(self.readings, index, np.isfinite(counts).astype(float))
        np.add.at(sums, index, np.nan_to_num(counts - origin))
        self.means = origin + sums / np.where(self.readings, self.readings, np.nan)
        np.add.at(self.squares, index, np.nan_to_num(counts - self.means[index]) ** 2)
        capped = np.minimum(repeats, OFTEN * np.median(repeats))
        self.is_reference, self.shares = capped < repeats, capped / capped.sum()
        self.recorded_shares = (self.shares / repeats)[:, None] * self.readings


def as_matrix(values: Any, name: str, has_gaps: bool = False) -> np.ndarray:
    """Return a copy of `values` as floats [trials, columns]. A vector is one column, and a mask NaN."""
    try:
        array = values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)
        with np.errstate(all="ignore"):
            matrix = array.astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers, with rows of one length") from error
    if matrix.ndim not in (1, 2) or not matrix.size:
        raise InputError(f"{name} must be a matrix with a row for each trial, got shape {matrix.shape}")
    if np.ma.is_masked(values):
        matrix[values.mask] = np.nan
    matrix = matrix.reshape(len(matrix), -1)
    if not has_gaps:
        _refuse_any(np.isnan(matrix), matrix, name, "leave out the trials whose stimulation is not known")
    _refuse_any(abs(matrix) > LARGEST, matrix, name, "that is too large to fit")
    return matrix


def _are_whole(values: np.ndarray) -> bool:
    return not (abs(values - values.round()) > 1e-3).any()


def _refuse_any(is_bad: np.ndarray, values: np.ndarray, name: str, advice: str) -> None:
    if is_bad.any():
        trial, column = np.unravel_index(is_bad.argmax(), is_bad.shape)
        raise InputError(
            f"{name}[{trial}, {column}] is {values[trial, column]:g} (counting from 0): {advice}"
        )
