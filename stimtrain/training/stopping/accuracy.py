"""Tests a classification's accuracy on single trials."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from stimtrain.tasks.classification import Classification
from stimtrain.training.stopping.recorder import Recorder, left_out
from stimtrain.training.stopping.sequential import Look

TRIALS = (100, 150, 200, 300, 400, 600, 800)  # no more, since in living tissue they teach too
MOST_ROWS = 1600  # that are all sent, if recordings are exact
HOPE = 1.5  # standard errors by which the rest of a look might still raise the accuracy


class Trials:
    """Single trials of rows in random order, in which every row comes once before any comes again.

    Attributes:
        rows: [trials], each one's place in `inputs`. Trials with a burst, or a class not recorded, are left
            out of this and of `votes` and `answers` [trials, classes]; see `Classification`.
    """

    def __init__(
        self,
        recorder: Recorder,
        task: Classification,
        inputs: Tensor,
        labels: Tensor,
        rng: np.random.Generator,
    ) -> None:
        self._recorder, self._task, self._inputs, self._labels, self._rng = (
            recorder,
            task,
            inputs,
            labels,
            rng,
        )
        self._order = np.zeros(0, int)
        self._readings = self._expected = inputs.new_zeros(0, task.n_neurons)

    def extend(self, size: int) -> None:
        """Record until so many trials have been sent."""
        recorder, task = self._recorder, self._task
        while len(self._order) < size:
            self._order = np.append(self._order, self._rng.permutation(len(self._inputs)))
        sent = self._inputs[self._order[len(self._readings) : size]].to(recorder.bench.device)
        self._expected = torch.cat([self._expected, recorder.expected(sent).cpu()])
        self._readings = readings = torch.cat([self._readings, recorder.present(sent).cpu()])
        bursts, voters = recorder.bursts(readings, self._expected), readings[:, task.class_channels]
        rows = torch.as_tensor(self._order[:size])
        counts, calm = rows.bincount(), rows.bincount((~bursts).double())
        bursts = bursts & ((counts < 2) | (calm > 0))[rows]  # what a row always evokes is its answer
        self.left_out = left_out(bursts, voters)
        kept = ~bursts & voters.isfinite().any(-1).all(-1)
        self.rows, self.votes = rows[kept], task.votes(readings[kept])
        # Readings that are not counts stand for mean rates, of which a probe would count Poisson spikes.
        self.answers = task.answers(readings[kept], exact=not recorder.observation.counting)

    @property
    def labels(self) -> Tensor:
        return self._labels[self.rows]

    @property
    def accuracy(self) -> float:
        return mean_over_rows(self.rows.numpy(), self.labels.numpy(), self.answers.numpy())


def mean_over_rows(rows: np.ndarray, labels: np.ndarray, answers: np.ndarray) -> float:
    """Return the accuracy of trials, in which a row that came once more does not count for more."""
    right = answers[np.arange(len(rows)), labels]
    _, row, repeats = np.unique(rows, return_inverse=True, return_counts=True)
    return float((np.bincount(row, right) / repeats).mean()) if len(rows) else math.nan


class AccuracyLook(Look):
    """Passes when the lower end of the accuracy's interval reaches the task's.

    Args:
        still_expected: says whether the estimate, with the recordings so far, leaves hope at a given z.
    """

    def __init__(self, recorder: Recorder, task: Classification, still_expected: Callable[[float], bool]):
        self._recorder, self._task, self._still_expected = recorder, task, still_expected
        self.trials = Trials(recorder, task, task.inputs, task.labels, recorder.bench.rng)
        self.stages, rows = TRIALS, len(task.inputs)
        if recorder.is_exact and rows <= MOST_ROWS:  # one pass then tells all; a second fills its holes
            self.stages = (*(size for size in TRIALS if 1.5 * size < rows), rows, 2 * rows)

    def extend(self, size: int) -> None:
        self.trials.extend(size)
        self.probes, self.left_out, rows = size, self.trials.left_out, self.trials.rows
        self._count = effective_trials(
            self._recorder, self._task, len(rows.unique() if self._recorder.is_exact else rows)
        )
        self.objection = (
            f"the estimate passes, but {len(rows)} recorded trials give an accuracy of "
            f"{self.trials.accuracy:.3f}, which does not show {self._task.accuracy:g} with confidence"
        )

    def passes(self, z: float) -> bool:
        return lower_bound(self.trials.accuracy, self._count, z) >= self._task.accuracy

    def is_hopeless(self, z: float) -> bool:
        if not self._count:
            return True
        accuracy, wanted = self.trials.accuracy, self._task.accuracy
        error = math.sqrt(wanted * (1 - wanted) / self._count * (1 - self.probes / self.stages[-1]))
        most = effective_trials(self._recorder, self._task, self.stages[-1])
        return lower_bound(accuracy + HOPE * error, most, z) < wanted or not self._still_expected(z)


def effective_trials(recorder: Recorder, task: Classification, count: int) -> float:
    """Return how many independent trials `count` are worth. Exact ones leave only the unsent rows open."""
    if not recorder.is_exact:
        return count
    unsent = 1 - count / len(task.features)
    return count / unsent if unsent > 0 else math.inf


def lower_bound(accuracy: float, trials: float, z: float) -> float:
    """Return Clopper and Pearson's lower bound, at the one-sided risk of `z` standard errors."""
    from scipy.special import betaincinv

    if not (accuracy > 0 and trials):
        return 0.0
    if trials == math.inf or not z:
        return accuracy
    right = min(accuracy, 1) * trials
    return float(betaincinv(right, trials - right + 1, NormalDist().cdf(-z)))


def expects_accuracy(recorder: Recorder, seen: Classification, z: float, trials: int) -> bool:
    """Say whether the predicted accuracy would pass at `z` in so many `trials`."""
    weights = recorder.estimator.network.weights
    if not seen.is_learned(weights):
        return False
    predicted = seen.assess(weights).metrics["accuracy"]
    return lower_bound(predicted, effective_trials(recorder, seen, trials), z) >= seen.accuracy
