"""Every stimulus so far and its recording, one row each."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Rows(NamedTuple):
    """Stimuli in the order in which they were given. A pause is a row with no stimulation and no reading."""

    stimulation: Tensor  # [rows, E]
    recorded: Tensor  # [rows, N]; NaN where nothing came back
    rates: Tensor  # [rows, N], the best estimate of the rates outside bursts
    seconds: Tensor  # [rows, 1], for which spikes were counted
    cycles: Tensor  # [rows], for which the stimulus was held
    is_probe: Tensor  # [rows]

    def part(self, start: int, stop: int) -> "Rows":
        """Return a view of some rows."""
        return Rows(*(field[start:stop] for field in self))

    def epochs(self, stride: int) -> Iterator["Rows"]:
        """Yield spans of nearly constant weights: up to the next cycle, or a `stride` of probes."""
        start, held = 0, 0.0
        for stop, cycles in enumerate(self.cycles.where(~self.is_probe, self.cycles / stride).tolist(), 1):
            held += cycles
            if held > 0.99 or stop == len(self.cycles):
                yield self.part(start, stop)
                start, held = stop, 0.0


class Record(nn.Module):
    """Grows with the run, so it is the module's extra state and not a buffer."""

    def __init__(self) -> None:
        super().__init__()
        self._parts: list[Rows] = []

    def __len__(self) -> int:
        return sum(len(part.cycles) for part in self._parts)

    def append(self, rows: Rows) -> None:
        self._parts.append(rows)

    def forward(self, like: Tensor) -> Rows:
        """Return all rows, with the dtype and on the device of `like`. Changes to them are kept."""
        fields = (torch.cat([part.to(like) for part in parts]) for parts in zip(*self._parts, strict=True))
        *numbers, is_probe = fields
        self._parts = [Rows._make([*numbers, is_probe.bool()])]
        return self._parts[0]

    def get_extra_state(self) -> list[Tensor]:
        return [torch.cat([part.cpu() for part in parts]) for parts in zip(*self._parts, strict=True)]

    def set_extra_state(self, state: list[Tensor]) -> None:
        self._parts = [Rows(*(field.clone() for field in state))] if state else []
