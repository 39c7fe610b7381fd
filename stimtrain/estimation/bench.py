"""What an estimator or a controller knows of a run."""

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.belief import Belief
from stimtrain.model.observation import Observation
from stimtrain.model.plasticity import USUAL_SECONDS, PlasticityRule
from stimtrain.rig.limits import Limits
from stimtrain.rig.trial import Clock
from stimtrain.tasks.base import Task
from stimtrain.tasks.criterion import Criterion
from stimtrain.tissue.base import Noise
from stimtrain.tissue.electrodes import Electrodes


def _no_belief() -> Belief:
    raise RuntimeError("this bench has no estimator: give it belief=estimator.belief")


@dataclass(frozen=True)
class Bench:
    """All that an estimator or a controller is given. It holds nothing of the tissue but `probe`.

    Attributes:
        rule, noise: the plasticity and the noise that the user assumes.
        probe: stimulation [probes, E] to recorded rates [probes, N], float64 tensors on `device`.
        rng: the one source of randomness; it is checkpointed by the loop.
        progress: takes a label, the steps done and their total, during long computations.
        limits: the hard limits. `electrodes` are narrowed to them, and `probe` clips its argument in place.
        cycles: returns how many cycles the tissue has had in this run, whoever chose their stimuli.
        effort: "quick", or "thorough" if the user would rather spend computing time than tissue time.
        resumed: whether the tissue had been trained before the run was last started.
        phase: `with bench.phase("calibration"):` names what the tissue's time is being spent on.
        criteria: what the tissue must meet; by default the task's.
        belief: returns the estimator's present one.
    """

    task: Task
    rule: PlasticityRule
    electrodes: Electrodes
    noise: Noise
    probe: Callable[[Tensor], Tensor]
    rng: np.random.Generator
    device: str = "cpu"
    progress: Callable[[str, int, int], None] = lambda label, done, total: None
    clock: Clock = field(default_factory=Clock)
    limits: Limits = field(default_factory=Limits)
    cycles: Callable[[], int] = int
    effort: str = "quick"
    resumed: bool = False
    phase: Callable[[str], AbstractContextManager[Any]] = nullcontext
    criteria: list[Criterion] = field(default_factory=list)
    belief: Callable[[], Belief] = _no_belief

    def __post_init__(self) -> None:
        object.__setattr__(self, "criteria", self.criteria or self.task.criteria())

    @property
    def observation(self) -> Observation:
        """How rates become readings, by what the user says of the noise."""
        return self.noise.observation(self.clock.max_hertz)

    @property
    def top_rate(self) -> float:
        """The rate that full stimulation evokes in an unconnected cell of the model."""
        high = torch.tensor(self.electrodes.high, device=self.device)
        return float(self.task.physics.activation(high).mean())

    @property
    def highest_rate(self) -> float:
        """The rate that no probe and no plan should exceed, since a culture is then near igniting."""
        return min(2.7 * self.top_rate, self.limits.rate or math.inf)

    @property
    def stride(self) -> int:
        """How many cycles make up a usual one of 30 seconds, or 1. Probes and plans go by such strides."""
        return max(1, int(USUAL_SECONDS / (self.rule.cycle_seconds or USUAL_SECONDS) + 1e-6))

    def up_to(self, amplitude: float) -> "Bench":
        """Return a bench whose electrodes go up to `amplitude`, or to their first level above 0."""
        electrodes = copy.copy(self.electrodes)
        electrodes.high = min(amplitude, electrodes.high)
        if electrodes.levels:
            levels = np.linspace(electrodes.low, self.electrodes.high, electrodes.levels)
            electrodes.levels = int(max((levels < amplitude + 1e-9).sum(), (levels < 1e-9).sum() + 1))
            electrodes.high = float(levels[electrodes.levels - 1])
        return replace(self, electrodes=electrodes)

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        """Draw from `rng`, onto the `device`."""
        return torch.as_tensor(self.rng.uniform(low, high, shape), device=self.device)
