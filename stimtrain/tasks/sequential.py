"""A group-sequential test on fresh recordings, whose risk is shared among all its decisions in a run.

Its confidence bounds on accuracies and means hold for trials whose errors come in runs.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.special import betaincinv, rel_entr
from torch import Tensor

from stimtrain.model.belief import Belief
from stimtrain.model.bursts import in_burst

RISK = 0.005  # that a run ever confirms a task which is not learned
HALF_SPENT = 8  # decisions after which half of it is used up
MOST_BURSTS = 1 / 3  # of the trials; more than that is how the tissue answers, and none is left out
Z_95 = 1.96
CORRELATION = 0.5  # between one trial's error and the next, that is allowed for unless the trials rule it out
MEMORY = 4.0  # the sum of the correlations at all lags, over that at lag 1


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
        sequence: like `present`, but the rows follow each other with no rest.
    """

    present: Callable[[Tensor], Tensor]
    belief: Callable[[], Belief]
    rng: np.random.Generator
    sequence: Callable[[Tensor], Tensor] | None = None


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


def lower_bound(accuracy: float, trials: float, z: float) -> float:
    """Return Clopper and Pearson's lower bound, at the one-sided risk of `z` standard errors."""
    if not (accuracy > 0 and trials):
        return 0.0
    if trials == math.inf or z <= 0:
        return accuracy
    right = min(accuracy, 1) * trials
    return float(betaincinv(right, trials - right + 1, NormalDist().cdf(-z)))


def lower_bound_with_runs(
    accuracy: float, trials: float, z: float, errors: np.ndarray, probes: int = 1
) -> float:
    """Return `lower_bound` for `errors` [trials], from 0 to 1 and in their order, that may come in runs.

    Correlated trials are worth fewer. As in a profile likelihood, each correlation is tried with what is left
    of z^2 after its deviance, and the worst counts. So errors that are seen to come singly cost little.

    Args:
        probes: that each trial lasts. A state that causes errors has more time to fade between long ones.
    """
    count, rate = errors[:-1].sum(), float(errors.mean())
    again = float(errors[:-1] @ errors[1:] / count) if count else rate  # the share followed by another
    seen = (again - rate) / (1 - rate) if rate < 1 else 0.0
    allowed, bounds = CORRELATION * (1 - 1 / MEMORY) ** (probes - 1), []
    for correlation in np.linspace(0, max(allowed, seen), 11):
        expected = min(max(again, rate + correlation * (1 - rate)), 1)
        deviance = 2 * count * (rel_entr(again, expected) + rel_entr(1 - again, 1 - expected))
        worth = trials / (1 + 2 * MEMORY * correlation)
        bounds.append(lower_bound(accuracy, worth, math.sqrt(max(0.0, z**2 - deviance))))
    return min(bounds)


def standard_errors_with_runs(z: float, deviations: np.ndarray) -> float:
    """Return how many standard errors of independent repeats bound a mean at the risk of `z`.

    As in `lower_bound_with_runs`, the worst correlation that the repeats leave open counts.

    Args:
        deviations: [repeats, inputs, outputs], of readings from their means, with NaN for gaps.
    """
    with np.errstate(invalid="ignore"):  # a series that never varies says nothing
        scaled = deviations / np.sqrt(np.nansum(deviations**2, 0) / np.isfinite(deviations).sum(0))
    # One product for each repeat, since a slow state may move all outputs together.
    products = np.ma.masked_invalid(scaled[1:] * scaled[:-1]).mean(axis=(1, 2)).compressed()
    if z <= 0 or not products.any():
        return z
    seen = products.mean()
    correlations = np.linspace(0, np.clip(seen, CORRELATION, 0.9), 11)
    expected = correlations - (1 + 3 * correlations) / len(deviations)  # Kendall's bias, of a short series
    deviance = len(products) * (expected - seen).clip(0) ** 2 / np.mean(products**2)
    return math.sqrt(((z**2 - deviance) * (1 + correlations) / (1 - correlations)).max(initial=z**2))


def wilson_interval(accuracy: float, rows: float) -> tuple[float, float]:
    """Return the 95% interval of an accuracy on so many independent `rows`."""
    spread = Z_95 * math.sqrt(max(0.0, accuracy * (1 - accuracy)) * rows + Z_95**2 / 4)
    centre, total = accuracy * rows + Z_95**2 / 2, rows + Z_95**2
    low, high = (centre - spread) / total, (centre + spread) / total
    return max(0.0, min(accuracy, low)), min(1.0, max(accuracy, high))
