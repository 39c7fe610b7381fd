"""The bounds that protect a tissue, whatever is asked of the rig."""

import copy
import math
from dataclasses import dataclass

from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.ranges import NonPositive, Positive, Switch, checked
from stimtrain.tissue.electrodes import ROUNDING, Electrodes


@checked("limits")
@dataclass(frozen=True)
class Limits:
    """Hard limits, in units of the maximal rate. None sets no limit.

    Attributes:
        min: no number below it is sent, in a probe or in a cycle. It is at most 0, which is no stimulation.
        max: no number above it is sent.
        rate: a recorded rate that the tissue must not be left above.
        total: no row is sent whose absolute amplitudes sum to more: a laser's power, or a charge.
        allow_runaway: go on with a simulated tissue that fires by itself, to study that. A rig refuses it.
    """

    min: NonPositive | None = None
    max: Positive | None = None
    rate: Positive | None = None
    total: Positive | None = None
    allow_runaway: Switch = False

    @property
    def range(self) -> tuple[float, float]:
        """The lowest and the highest number that may be sent; infinite where there is no limit."""
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    def narrow(self, electrodes: Electrodes) -> Electrodes:
        """Return a copy of `electrodes` whose range lies within the limits, so that plans allow for them."""
        narrowed, (low, high) = copy.deepcopy(electrodes), self.range
        narrowed.low, narrowed.high = float(max(electrodes.low, low)), float(min(electrodes.high, high))
        narrowed.total = min(electrodes.total, self.total or math.inf)
        if (least := narrowed.least_dose) > narrowed.total:
            raise InputError(
                f"limits.total={narrowed.total:g} cannot be kept: none of the electrodes' {narrowed.levels} "
                f"levels is 0, so a stimulus sums to {least:g} or more"
            )
        return narrowed

    def input_problems(self, inputs: Tensor) -> list[str]:
        """Say why a task's `inputs` [patterns, E] cannot be sent. Weakening them would change the task."""
        if not inputs.numel():
            return []
        (low, high), least, most = self.range, float(inputs.min()), float(inputs.max())
        dose, total = float(inputs.abs().sum(-1).max()), self.total or math.inf
        ends = (
            ("min", low, least, least < low),
            ("max", high, most, most > high),
            ("total", total, dose, dose > total * (1 + ROUNDING)),  # the gate takes off what rounding adds
        )
        return [
            f"the task's inputs reach {needed:g}, beyond limits.{name}={limit:g}: "
            "widen the limit, or give the task weaker inputs"
            for name, limit, needed, is_beyond in ends
            if is_beyond
        ]
