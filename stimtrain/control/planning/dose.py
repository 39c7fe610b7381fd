"""Keeps each row of a plan's amplitudes within `Electrodes.total`."""

import torch
from torch import Tensor

from stimtrain.tissue.electrodes import Electrodes, by_electrode


class DoseLimit:
    """The constraint sum(cost |amplitudes|) <= total, where an electrode costs all that it sends."""

    def __init__(self, electrodes: Electrodes, like: Tensor) -> None:
        self._electrodes = electrodes
        self._costs = by_electrode(like.new_ones(electrodes.width), electrodes).clamp_min(1e-9)

    def project(self, amplitudes: Tensor) -> None:
        """Move all `amplitudes` [rows, E] of a row toward 0 by the same amount, in place, until it fits."""
        sizes, order = amplitudes.abs().sort(descending=True)
        costs = self._costs[order]
        cuts = ((costs * sizes).cumsum(1) - self._electrodes.total) / costs.cumsum(1)
        cut = cuts.amax(1, keepdim=True).clamp_min(0)
        amplitudes.sub_(amplitudes.clamp(-cut, cut))

    def charge(self, amplitudes: Tensor, gradient: Tensor) -> None:
        """Add to `gradient` what dose is worth in each row that is at the limit (its Lagrange multiplier).

        Adam steps each amplitude about equally far. Without this, all would rise and be cut back alike.
        """
        electrodes, doses = self._electrodes, self._costs * amplitudes.abs()
        free = amplitudes * (amplitudes > electrodes.low) * (amplitudes < electrodes.high)
        gain = -(gradient * free).sum(1, keepdim=True).clamp_max(0)
        worth = gain / (self._costs * free.abs()).sum(1, keepdim=True).clamp_min(1e-9)
        price = self._costs * worth * doses.sum(1, keepdim=True).isclose(doses.new_tensor(electrodes.total))
        gradient += torch.where(amplitudes == 0, -gradient.clamp(-price, price), price * amplitudes.sign())
