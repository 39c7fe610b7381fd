"""Recognises runaway activity from blank probes. Rates are in units of r_max."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

RISE = 0.075  # of the mean rate at rest. Below 0.1, so that noise cannot hide a rise of that size
IGNITED = 0.5  # a rise that is runaway in as few as two channels
HIGHEST_BASELINE = 0.25  # a channel that starts above it is not taken to be at rest
INTERVAL = 8  # the most cycles between two checks
REPEATS = 8  # blank probes for the baseline, and to tell a lasting rise from a burst
SUSPECT = 0.75  # of the allowed rise: a single probe above it is repeated
NOISE_SPAN = 6  # standard deviations that Gaussian noise spans


@dataclass
class RestWatch:
    """Says when the activity at rest is to be checked, and whether blank probes show that it has run away.

    Attributes:
        persistent_rates: [N], that the task wants kept up without input, in these cells or in others.
        sustained: returns what the estimated network would keep up of given rates [rows, N], without input.
        noise: the standard deviation of a reading's Gaussian error.
        counting: whether readings are spike counts, which scatter unless a channel is stuck.
        baseline: [N], the rates at rest before training, once they are known.
        due_at: the cycle of the next check.
        lowest: the lowest mean rate of a cycle since the last check.
        is_borderline: whether the latest check came so near a finding that noise may have hidden one.
        runaways: the cycles at which the tissue was found to have run away.
    """

    persistent_rates: np.ndarray | float = 0.0
    sustained: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    noise: float = 0.0
    counting: bool = False
    baseline: np.ndarray | None = None
    due_at: int = 0
    lowest: float = math.inf
    is_borderline: bool = False
    runaways: tuple[int, ...] = ()

    def note_cycle(self, rates: np.ndarray, cycle: int) -> None:
        """Bring the next check forward if a cycle's `rates` [N] jump, which the stimulus may explain."""
        if np.isnan(rates).all():
            return
        mean = float(np.nanmean(rates))
        if mean > self.lowest + RISE / 2:
            self.due_at = cycle
        self.lowest = mean if cycle >= self.due_at else min(self.lowest, mean)

    def note_blanks(self, blanks: np.ndarray) -> None:
        """Take the first `blanks` [rows, N] that show a calm tissue as the baseline."""
        if self.baseline is None and len(blanks) and self.level(blanks, np.zeros(blanks.shape[1], bool)) <= 1:
            self.baseline = _resting_rates(blanks)

    def level(self, blanks: np.ndarray, ignored: np.ndarray) -> float:
        """Return the rise that `blanks` [rows, N] show, as a share of what is allowed; NaN if none was read.

        It is the lower quartile over the rows, since a burst only ever adds spikes. Activity that the
        task asks for is allowed on top, but not in the share of the cells that it leaves at rest.
        """
        rises = self._rises(blanks)[:, ~ignored]
        if not (is_read := ~np.isnan(rises).all(1)).any():
            return math.nan
        rises, blanks = rises[is_read], np.where(ignored, np.nan, blanks[is_read])
        peak, at_rest = np.max(self.persistent_rates), float(np.mean(self.persistent_rates <= RISE))
        of_mean = np.nanmean(rises, 1) / (RISE + peak)
        if 0 < at_rest < 1:
            of_mean = np.fmax(of_mean, self._unexplained_rise(blanks, at_rest) / RISE)
        second_highest = np.sort(np.nan_to_num(rises), 1)[:, -2:].min(1)
        levels = np.maximum(of_mean, second_highest / (IGNITED + peak))
        return float(np.quantile(levels, 0.25, method="lower"))

    def finding(self, blanks: np.ndarray, stimulated: np.ndarray, bad_channels: np.ndarray) -> str | None:
        """Describe the runaway that repeated `blanks` [rows, N] show, if they show one.

        A few channels that read the same throughout are stuck, and left out like the `bad_channels`. Exact
        readings never scatter, so they must also be the same as the latest `stimulated` ones [rows, N].
        """
        rows = blanks if self.counting else np.vstack([blanks, stimulated])
        rises = np.fmin.reduce(self._rises(blanks))
        stuck = (rises > RISE) & (np.fmax.reduce(rows) - np.fmin.reduce(rows) <= NOISE_SPAN * self.noise)
        ignored = bad_channels | (stuck & (4 * stuck.sum() <= len(stuck)))
        self.is_borderline = (level := self.level(blanks, ignored)) > SUSPECT
        if not level > 1:
            return None
        rates = blanks[:, ~ignored]
        return f"the mean rate at rest is {np.nanmean(rates):.2f}, and the highest {np.nanmax(rates):.2f}"

    def snapshot(self) -> dict[str, Any]:
        return {
            "resting_rates": None if self.baseline is None else torch.tensor(self.baseline),
            "watch": (self.due_at, self.lowest, self.runaways),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `snapshot`, or from its `resting_rates` alone in a new run on the same tissue."""
        if (baseline := state.get("resting_rates")) is not None:
            self.baseline = baseline.cpu().numpy()
        self.due_at, self.lowest, self.runaways = state.get("watch", (0, math.inf, ()))

    def _unexplained_rise(self, blanks: np.ndarray, share: float) -> np.ndarray:
        """Return the mean rise [rows] of that `share` of the quietest channels, beyond what is `sustained`.

        Training may light every cell on its way to a bump, but then the estimate explains that.
        """
        rates = np.ma.masked_invalid(np.minimum(blanks, 1))
        means = rates.mean(0)  # over all rows, or the choice would follow the noise
        quietest = means.argsort()[: math.ceil(share * means.count())]
        unexplained = np.ma.minimum(self._rises(blanks), rates - self.sustained(rates.filled(0)))
        return unexplained[:, quietest].mean(1).filled(np.nan)

    def _rises(self, blanks: np.ndarray) -> np.ndarray:
        baseline = _resting_rates(blanks) if self.baseline is None else self.baseline
        return np.minimum(blanks, 1) - baseline  # or one wild channel could carry the mean


def _resting_rates(blanks: np.ndarray) -> np.ndarray:
    """Return each channel's mean [N] over the quieter half of `blanks` [rows, N], or 0 if it has none."""
    rows = blanks[~np.isnan(blanks).all(1)]
    quieter = rows[np.argsort(np.nanmean(rows, 1))[: (len(rows) + 1) // 2]]
    return np.minimum(np.nansum(quieter, 0) / np.isfinite(quieter).sum(0).clip(1), HIGHEST_BASELINE)
