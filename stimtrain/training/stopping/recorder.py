"""Records for the test of "learned", and knows how far a reading can be trusted."""

from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor

from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.calibration import Calibration
from stimtrain.estimation.trial_noise import NEGLIGIBLE, TrialNoise
from stimtrain.model.bursts import in_burst
from stimtrain.model.fixed_point import Solver
from stimtrain.model.observation import Observation

MOST_BURSTS = 1 / 3  # of the trials; more than that is how the tissue answers, and none is left out
_ROUGHLY = Solver(tolerance=1e-4, max_steps=100, step=0.7, strict=False)


class Recorder:
    """The estimate only says which trials hold a burst. What is judged are the readings themselves.

    Args:
        present: records the rates [rows, N] under a task's inputs, sent as they are.

    Attributes:
        calibration: the estimator's, or else one of the test's own.
    """

    def __init__(self, bench: Bench, estimator: Estimator, present: Callable[[Tensor], Tensor]) -> None:
        self.bench, self.estimator, self._present = bench, estimator, present
        own = getattr(estimator, "calibration", None)
        self.calibration = own if isinstance(own, Calibration) else Calibration(bench)

    @property
    def is_calibrated(self) -> bool:
        """Whether the estimate has a reach, and so is fitted to the readings as they come."""
        return self.estimator.network.reach is not None

    @property
    def noise(self) -> TrialNoise:
        """The stated noise, raised to what the survey measured."""
        return self.calibration.noise(TrialNoise.of(self.bench))

    @property
    def observation(self) -> Observation:
        """How rates become readings: as the estimator has fitted it, or else by `noise`."""
        fitted = getattr(self.estimator, "observation", None)
        return (
            fitted if isinstance(fitted, Observation) else self.noise.observation(self.bench.clock.max_hertz)
        )

    @property
    def is_exact(self) -> bool:
        return bool(self.variance(torch.tensor(0.1, dtype=torch.float64)) <= NEGLIGIBLE**2)

    def variance(self, rates: Tensor) -> Tensor:
        """Return the variance of one probe's reading of each of `rates`."""
        return self.observation(rates, self.bench.clock.probe_seconds) + self.bench.noise.stimulation**2

    def expected(self, stimulation: Tensor) -> Tensor:
        """Return the rates [rows, N] that the estimate predicts."""
        network = self.estimator.network
        return network.with_solver(_ROUGHLY)(stimulation.to(network.weights)).to(stimulation)

    def present(self, stimulation: Tensor) -> Tensor:
        """Return the readings [rows, N], without the channels' errors that the survey found."""
        readings = self._present(stimulation)
        return readings if self.is_calibrated else self.calibration(stimulation, readings)[1]

    def bursts(self, readings: Tensor, expected: Tensor) -> Tensor:
        """Return which rows of `readings` [rows, N] to leave out for a burst."""
        found = in_burst(readings, expected, self.variance(expected))
        return found & (found.sum() <= max(1, MOST_BURSTS * len(found)))


def left_out(bursts: Tensor, readings: Tensor) -> Counter[str]:
    """Count the trials with a burst, and the gaps among the `readings` [rows, ...] of the others."""
    return Counter(bursts=int(bursts.sum()), gaps=int(readings[~bursts].isnan().sum()))
