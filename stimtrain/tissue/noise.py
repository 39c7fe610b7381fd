"""The noise of a rig or a simulator."""

import math
from dataclasses import asdict, dataclass

from stimtrain.errors import refuse


@dataclass(frozen=True)
class Noise:
    """Standard deviations of independent Gaussian errors.

    Attributes:
        recording: on each recorded rate, which is then clipped at 0; in units of r_max.
        stimulation: on what each neuron receives, in probes and in training; in units of r_max.
        synaptic: on each existing synapse's change in a cycle; in units of weight.
    """

    recording: float = 0.0
    stimulation: float = 0.0
    synaptic: float = 0.0

    def __post_init__(self) -> None:
        refuse(
            [
                f"noise.{name} must be a finite number of at least 0, got {level!r}"
                for name, level in asdict(self).items()
                if not (isinstance(level, int | float) and 0 <= level < math.inf)
            ]
        )
