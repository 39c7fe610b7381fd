"""How much of a tissue's time each kind of trial takes."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from stimtrain.ranges import Amount, Positive, checked


@checked("clock")
@dataclass(frozen=True)
class Clock:
    """The durations from which tissue time is counted. The time spent computing is no part of it.

    Attributes:
        cycle_seconds: how long a training stimulus is held.
        probe_seconds: how long a probe's spikes are counted.
        settling_seconds: how long a probe is held before its counting starts.
        max_hertz: r_max, the firing rate that a recorded 1 stands for.
    """

    cycle_seconds: Positive = 30.0
    probe_seconds: Positive = 0.5
    settling_seconds: Amount = 0.0
    max_hertz: Positive = 200.0

    def seconds(self, cycles: float = 0, probes: float = 0) -> float:
        """Return the tissue time that so many cycles and probes take together."""
        return float(cycles * self.cycle_seconds + probes * (self.settling_seconds + self.probe_seconds))


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number, and not a switch."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
