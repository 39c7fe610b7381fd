"""A group-sequential test on fresh recordings, whose risk is shared among all its decisions in a run."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from torch import Tensor

from stimtrain.model.belief import Belief
from stimtrain.model.bursts import in_burst

RISK = 0.005  # that a run ever confirms a task which is not learned
HALF_SPENT = 8  # decisions after which half of it is used up
MOST_BURSTS = 1 / 3  # of the trials; more than that is how the tissue answers, and none is left out


@dataclass(frozen=True)
class Verdict:
    """Whether the task is learned, and if not, the `reason`.

    There is no reason while the estimate itself is short of the task. A `final` verdict ends the run, since
    more training would not change it.
    """

    learned: bool
    reason: str | None = None
    final: bool = False


@dataclass(frozen=True)
class Recorder:
    """What a test has of the rig. The belief only guides it: what is judged are the readings.

    Attributes:
        present: sends a task's inputs [rows, E] as they are, and returns the readings [rows, N].
        belief: returns the estimator's, which may have taken in those readings.
        rng: orders the trials.
    """

    present: Callable[[Tensor], Tensor]
    belief: Callable[[], Belief]
    rng: np.random.Generator


@dataclass
class Risk:
    """Gives each decision a share of `RISK`. The shares sum to it, however many decisions there are."""

    decisions: int = 0

    @property
    def z(self) -> float:
        """The standard errors by which the next decision must clear a mark."""
        later = HALF_SPENT + self.decisions
        return -NormalDist().inv_cdf(RISK * HALF_SPENT / (later * (later + 1)))

    def spend(self) -> float:
        """Return `z`, and count its decision as made."""
        z = self.z
        self.decisions += 1
        return z


class SequentialTest(ABC):
    """Fresh recordings of the tissue between two cycles, which grow in stages until they decide.

    A task fails if any one of its conditions does. So each condition is tested at the decision's whole risk,
    however many there are (an intersection-union test).

    Attributes:
        stages: the growing sizes of the sample at which to decide.
        objection: what the recordings showed, if they did not pass.
        probes: how many it has sent.
        left_out: the trials with `bursts`, and the readings that were `gaps`.
    """

    stages: Sequence[int]
    objection: str
    probes: int
    left_out: Counter[str]

    @abstractmethod
    def extend(self, size: int) -> None:
        """Record until the sample has this size."""

    @abstractmethod
    def passes(self, z: float) -> bool:
        """Say whether the sample shows the task learned, even if it is `z` standard errors off."""

    @abstractmethod
    def is_hopeless(self, z: float) -> bool:
        """Say whether the later stages are too unlikely to pass to be worth their time."""

    def __call__(self, risk: Risk) -> bool:
        """Record stage by stage, and return whether the task is learned as soon as that is clear."""
        for size in self.stages:
            self.extend(size)
            if self.passes(z := risk.spend()):
                return True
            if size == self.stages[-1] or self.is_hopeless(z):
                break
        return False


def bursts(readings: Tensor, expected: Tensor, variance: Tensor) -> Tensor:
    """Return which rows of `readings` [rows, N] to leave out for a burst; see `in_burst`."""
    found = in_burst(readings, expected, variance)
    return found & (found.sum() <= max(1, MOST_BURSTS * len(found)))


def left_out(is_burst: Tensor, readings: Tensor) -> Counter[str]:
    """Count the trials with a burst, and the gaps among the `readings` [rows, ...] of the others."""
    return Counter(bursts=int(is_burst.sum()), gaps=int(readings[~is_burst].isnan().sum()))
