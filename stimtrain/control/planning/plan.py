"""A protocol that has not been applied yet."""

from typing import NamedTuple

import torch
from torch import Tensor

PAIRED_INPUT = 0.4


class Plan(NamedTuple):
    """Segments, each of which holds one control for a whole number of cycles.

    Attributes:
        controls: [segments, N] rates to evoke if `by_rates`, else [segments, E] electrode amplitudes.
        lengths: [segments], in cycles; on the CPU.
        grain: cycles. Counted from the plan's end, its segments change at multiples of this.
    """

    controls: Tensor
    lengths: Tensor
    by_rates: bool = False
    grain: int = 1

    @property
    def cycles(self) -> int:
        return int(self.lengths.sum())

    @property
    def is_held(self) -> bool:
        """Whether feedback is to hold its rates, for which each segment needs several cycles."""
        return self.grain > 1

    def stretched(self, cycles: int) -> "Plan":
        """Return the same course over another number of cycles."""
        ends = (self.lengths.cumsum(0).double() * cycles / self.cycles).round()
        ends = (cycles - self.grain * ((cycles - ends) / self.grain).round()).relu().long()
        return self._replace(lengths=ends.diff(prepend=ends.new_zeros(1))).pruned()

    def prolonged(self, cycles: int) -> "Plan":
        """Return a plan of at least so many cycles, by holding the last segment for longer."""
        lengths = self.lengths.clone()
        lengths[-1] += max(0, cycles - self.cycles)
        return self._replace(lengths=lengths)

    def refined(self, segments: int) -> "Plan":
        """Return the same protocol, with its longest segments halved until there are `segments` of them."""
        sources, lengths = list(range(len(self.lengths))), self.lengths.tolist()
        while len(lengths) < segments and max(lengths, default=0) >= 2 * self.grain:
            # Ties go to the latest segment, since errors there are the last to be corrected.
            k = max(range(len(lengths)), key=lambda index: (lengths[index], index))
            half = lengths[k] // (2 * self.grain) * self.grain
            lengths[k : k + 1] = [lengths[k] - half, half]
            sources.insert(k, sources[k])
        return self._replace(controls=self.controls[sources], lengths=torch.tensor(lengths))

    def advanced(self) -> "Plan":
        """Return what remains after one cycle."""
        lengths = self.lengths.clone()
        lengths[0] -= 1
        return self._replace(lengths=lengths).pruned()

    def pruned(self) -> "Plan":
        """Return the plan without the segments that last no cycle."""
        kept = self.lengths > 0
        return self._replace(controls=self.controls[kept], lengths=self.lengths[kept])


def paired(plan: Plan, pairs: tuple[Tensor, list[int], Tensor], highest: float) -> Plan:
    """Return a plan of rates in which every other segment pairs an input with its own outputs.

    Args:
        pairs: see `Task.pairs`.
        highest: the rate of the outputs. The inputs fire at a share of it, and all other cells are silent.
    """
    (inputs, outputs, targets), controls = pairs, plan.controls.clone()
    for turn, segment in enumerate(range(len(controls) - 2, -1, -2)):
        controls[segment] = PAIRED_INPUT * highest * (inputs[turn % len(inputs)] / inputs.max()).relu()
        controls[segment, outputs] = highest * targets[turn % len(inputs)].to(controls)
    return plan._replace(controls=controls)
