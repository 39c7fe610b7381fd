"""What the counts say about the recording itself: faulty channels, noise, bursts and drift."""

from dataclasses import dataclass

import numpy as np
import torch

from stimtrain.estimation.recordings import gaps
from stimtrain.estimation.recordings.trials import Patterns, Recordings
from stimtrain.model.bursts import FEWEST_CELLS, in_burst
from stimtrain.rig.activity import flat_channels

PARTS = 10  # of the session, for drift
NOTABLE_DRIFT = 0.2
NEARLY_SILENT = 0.02  # of the mean response of the channels that are not flat


@dataclass(frozen=True)
class Fault:
    """A channel that reads a constant `count` from the trial `since` to the end. Both numbers start at 0.

    The count is NaN if the channel was never recorded, and 0 if it is only `nearly_silent`.
    """

    channel: int
    count: float
    since: int
    nearly_silent: bool = False

    @property
    def is_dead(self) -> bool:
        return not self.count or np.isnan(self.count)

    def __str__(self) -> str:
        if self.nearly_silent or np.isnan(self.count):
            return "dead: nearly silent" if self.nearly_silent else "dead: never recorded"
        state = f"stuck at {self.count:g}" if self.count else "dead"
        return f"{state} after {self.since:,} trials" if self.since else state


def faulty_channels(counts: np.ndarray) -> list[Fault]:
    """Return the channels of `counts` [trials, channels] that a run would call flat, or that hardly fire."""
    faults = {k: Fault(k, reading, since) for k, (since, reading) in flat_channels(counts).items()}
    sizes = {k: size for k, size in enumerate(gaps.mean(abs(counts)).tolist()) if k not in faults}
    least = NEARLY_SILENT * sum(sizes.values()) / max(len(sizes), 1)
    faults |= {k: Fault(k, 0.0, 0, nearly_silent=True) for k, size in sizes.items() if size < least}
    return [faults[k] for k in sorted(faults)]


def bursting_trials(recordings: Recordings, expected: np.ndarray, is_sound: np.ndarray) -> np.ndarray | None:
    """Return whether a network burst fell into each trial, or None if there are too few channels to tell.

    Args:
        expected: [trials, channels], the model's counts.
        is_sound: [channels]. A faulty one would never join a burst, and so would hide it.
    """
    if is_sound.sum() < 2 * FEWEST_CELLS:  # the quieter half is judged
        return None
    readings, rates = (
        torch.tensor(part[:, is_sound] / recordings.full_scale) for part in (recordings.counts, expected)
    )
    return in_burst(readings, rates, recordings.observation(rates, 1.0)).numpy()


def fano_factors(patterns: Patterns) -> np.ndarray:
    """Return each channel's variance over its mean across repeats of a stimulus, NaN where it has none."""
    expected = np.nansum((patterns.readings - 1) * patterns.means, 0)
    return patterns.squares.sum(0) / np.where(expected > 0, expected, np.nan)


class Drift:
    """How the responses changed in the session, apart from what the changing stimuli explain.

    Attributes:
        edges: [parts + 1], the trials at which each tenth starts and ends.
        excess: [parts, channels], the mean count in each tenth less the expected one.
        size: the root mean square change of a channel from the first tenth to the last, less what noise
            adds, as a share of the root mean square of the channels' mean absolute counts.
        noise: what noise alone would have made of that share.
    """

    def __init__(self, counts: np.ndarray, expected: np.ndarray) -> None:
        """Both are [trials, channels], in the order of recording."""
        parts = np.array_split(counts - expected, PARTS)
        self.excess = excess = np.array([*map(gaps.mean, parts)])
        ends = parts[0], parts[-1]
        readings = np.array([np.isfinite(part).sum(0) for part in ends])
        compared = readings.min(0) > 1
        noise = (np.array([*map(gaps.variance, ends)]) / readings.clip(1))[:, compared].sum()
        change = max(np.square(excess[-1] - excess[0])[compared].sum() - noise, 0)
        level = np.square(gaps.mean(abs(counts)))[gaps.varies(counts) & compared].sum() or np.nan
        self.edges = np.cumsum([0, *map(len, parts)])
        self.size, self.noise = float(np.sqrt(change / level)), float(np.sqrt(noise / level))
        self.is_notable = self.size > max(NOTABLE_DRIFT, 2 * self.noise)
