"""When a channel counts as flat, for a run and for stored recordings alike. Gaps (NaN) are passed over."""

import numpy as np

SHORTEST_END = 0.1  # the share of a recording for which a channel that once changed must be flat
MISSED_CHANGES = 30  # and the changes that its earlier pace predicts for that end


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
