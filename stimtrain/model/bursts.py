"""Recognises network bursts, in which nearly all cells fire together whatever they are sent."""

import torch
from torch import Tensor

RISEN_SHARE = 0.5  # of the cells that should be quiet; stimulation and errors of a model move far fewer
LEAST_RISE = 0.015  # in units of r_max
FEWEST_CELLS = 8  # among fewer, a burst cannot be told from chance


def in_burst(readings: Tensor, expected: Tensor, variance: Tensor) -> Tensor:
    """Return for each row of `readings` [rows, N] whether a burst fell into it. Gaps (NaN) do not count.

    A burst shows best on the quieter half of the cells, whose readings scatter least.

    Args:
        expected: [rows, N], the rates without a burst, as a model or the median of repeats gives them.
        variance: [rows, N], of a reading at those rates.
    """
    quiet = (expected <= expected.median(-1, keepdim=True).values) & readings.isfinite()
    risen = (readings - expected > torch.sqrt(variance + LEAST_RISE**2)) & quiet
    return (risen.sum(-1) > RISEN_SHARE * quiet.sum(-1)) & (quiet.sum(-1) >= FEWEST_CELLS)
