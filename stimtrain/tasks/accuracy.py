"""A classification's criterion: the share of single trials that are right, with classes counting equally."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.belief import Belief
from stimtrain.tasks.criterion import Objective
from stimtrain.tasks.examples import row_groups
from stimtrain.tasks.readout import cross_validated, undriven_channels
from stimtrain.tasks.rows import RowCriterion
from stimtrain.tasks.sequential import (
    Recorder,
    SequentialTest,
    lower_bound,
    lower_bound_with_runs,
    wilson_interval,
)
from stimtrain.tasks.votes import CrossEntropy, by_class

if TYPE_CHECKING:
    from stimtrain.tasks.classification import Classification

STAGES = (100, 150, 200, 300, 400, 600, 800)  # trials, for up to 0.9; few, since in living tissue they teach
MOST_STRETCH = 3.0  # of those, for a higher accuracy, whose errors are rarer
MOST_ROWS = 1600  # that are all sent, if recordings are exact
HOPE = 1.5  # standard errors by which the rest of a test might still raise the accuracy
FEWEST_TRIALS, MOST_TRIALS = 200, 2000  # for a figure that is reported
METRICS = {"before": "accuracy_before", "training": "accuracy", "test": "test_accuracy"}


class Accuracy(RowCriterion["Classification"]):
    test_name = "recorded accuracy"

    def loss(self, belief: Belief) -> Objective:
        return CrossEntropy(self.seen(belief), self.aim, self.squared_norm(belief))

    def doubt(self, belief: Belief, z: float) -> str | None:
        if self.expects(belief, z, self.stages[-3]):
            return None
        return "the estimate passes, but by less than recordings could confirm"

    def expects(self, belief: Belief, z: float, trials: int) -> bool:
        """Say whether the predicted accuracy would pass at `z` in so many `trials`."""
        predicted = self.seen(belief).assess(belief.network.weights).metrics["accuracy"]
        return lower_bound(predicted, trials * self.census_factor(belief, trials), z) >= self.task.accuracy

    @property
    def stages(self) -> list[int]:
        """The numbers of trials at which a test of noisy recordings decides."""
        stretch = max(1.0, 0.1 / max(1 - self.task.accuracy, 0.1 / MOST_STRETCH))
        return [round(stretch * size) for size in STAGES]

    def census_factor(self, belief: Belief, trials: int) -> float:
        """Return how much more than independent ones so many trials tell: exact ones settle their rows."""
        unsent = 1 - trials / census(self.whole.labels, self.whole.shares)
        return 1.0 if not belief.observation.is_exact else 1 / unsent if unsent > 0 else math.inf

    def test(self, recorder: Recorder, gain_error: float) -> "AccuracyTest":
        return AccuracyTest(self, recorder)

    def trial_count(self, name: str) -> int:
        """Within a class, held-out rows come equally often if they can."""
        if name != "test":
            return FEWEST_TRIALS
        once = census(self.whole.test_labels, self.whole.test_shares)
        return once and min(once * math.ceil(FEWEST_TRIALS / once), MOST_TRIALS)

    def record(self, recorder: Recorder, name: str) -> dict[str, np.ndarray]:
        trials = Trials(recorder, self.whole, name == "test", count := self.trial_count(name))
        trials.extend(count)
        parts = ("rows", "labels", "votes", "answers")
        arrays = {f"{name}/{part}": getattr(trials, part).numpy() for part in parts}
        return arrays | (self._readout(recorder, trials) if name == "before" else {})

    def _readout(self, recorder: Recorder, trials: "Trials") -> dict[str, np.ndarray]:
        belief = recorder.belief()
        counts = (
            self.whole.exposure * trials.readings.numpy()[:, undriven_channels(self.whole, belief.network)]
        )
        if not belief.observation.counting:  # the tissue's own answers suffer this noise too
            counts = np.where(np.isnan(counts), np.nan, recorder.rng.poisson(np.nan_to_num(counts).clip(0)))
        if not counts.size or len(trials.labels.unique()) < 2:
            return {}
        return {"before/readout": cross_validated(counts, trials.rows, trials.labels)}

    def recorded_figures(self, arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
        figures = {}
        for name in (name for name in METRICS if len(arrays.get(f"{name}/rows", ()))):
            rows, labels, answers = (
                torch.tensor(arrays[f"{name}/{k}"]) for k in ("rows", "labels", "answers")
            )
            shares = self.whole.test_shares if name == "test" else self.whole.shares
            weights = trial_weights(rows, labels, shares)
            figures[METRICS[name]] = accuracy = float(weights @ _right(answers, labels))
            if (read := arrays.get(f"{name}/readout")) is not None:
                figures["readout_accuracy"] = float(weights.numpy() @ (read == labels.numpy()))
            if name == "test":  # repeats of a row count as one, since they tend to agree
                low, high = wilson_interval(accuracy, 1 / float(rows.bincount(weights).square().sum()))
                figures |= {"test_accuracy_low": low, "test_accuracy_high": high}
                figures |= {"test_overlap": self.whole.overlap} if self.whole.overlap else {}
        return figures


class Trials:
    """Single trials in rounds of one row a class. Within a class, every row comes before any comes again.

    Every trial counts, with a burst or without. One in which a class is not recorded has no answer.

    Attributes:
        rows: [trials], each one's place among the task's training or held-out rows.
        votes, answers: [trials, classes]; see `Classification`.
    """

    def __init__(self, recorder: Recorder, task: "Classification", held_out: bool, most: int) -> None:
        self._recorder, self._task = recorder, task
        self._inputs, self._labels, shares = (
            (task.test_inputs, task.test_labels, task.test_shares)
            if held_out
            else (task.inputs, task.labels, task.shares)
        )
        classes, rng = self._labels.unique(), recorder.rng
        rounds, columns = math.ceil(most / len(classes)), []
        for rows in (np.flatnonzero((self._labels == label) & (shares > 0)) for label in classes):
            passes = [rng.permutation(rows) for _ in range(math.ceil(rounds / len(rows)))]
            columns.append(np.concatenate(passes)[:rounds])
        self._order = torch.as_tensor(rng.permuted(np.stack(columns, 1), axis=1).ravel())
        self.readings = self._inputs.new_zeros(0, task.n_neurons)

    def extend(self, size: int) -> None:
        """Record until so many trials have been sent."""
        task, belief = self._task, self._recorder.belief()
        sent = self._inputs[self._order[len(self.readings) : size]].to(belief.network.weights.device)
        self.readings = readings = torch.cat([self.readings, self._recorder.present(sent).cpu()])
        self.rows, self.votes = self._order[:size], task.votes(readings)
        self.labels = self._labels[self.rows]
        is_answered = readings[:, task.class_channels].isfinite().any(-1).all(-1, keepdim=True)
        # Readings that are not counts stand for mean rates, of which a probe would count Poisson spikes.
        self.answers = task.answers(readings, exact=not belief.observation.counting) * is_answered


class AccuracyTest(SequentialTest):
    """Passes when the lower end of the accuracy's interval reaches the task's."""

    def __init__(self, criterion: Accuracy, recorder: Recorder) -> None:
        self._criterion, self._recorder, self._task = criterion, recorder, criterion.whole
        self.stages, self.left_out = criterion.stages, Counter()
        rows = census(self._task.labels, self._task.shares)
        if recorder.belief().observation.is_exact and rows <= MOST_ROWS:  # one pass then tells all
            self.stages = (*(size for size in self.stages if 1.5 * size < rows), rows)
        self._trials = Trials(recorder, self._task, False, self.stages[-1])

    def extend(self, size: int) -> None:
        (trials := self._trials).extend(size)
        self.probes, self._belief = size, self._recorder.belief()
        weights = trial_weights(trials.rows, trials.labels, self._task.shares)
        self._right = _right(trials.answers, trials.labels)
        self._accuracy, self._worth = float(weights @ self._right), 1 / float(weights.square().sum())
        if trials.answers.any(1).all():  # a gap is luck, even in exact recordings
            self._worth *= self._criterion.census_factor(self._belief, size)
        self.objection = (
            f"the estimate passes, but {size} recorded trials give an accuracy of {self._accuracy:.3f}, "
            f"which does not show {self._task.accuracy:g} with confidence"
        )

    def passes(self, z: float) -> bool:
        errors = (1 - self._right).clamp(0, 1).numpy()
        return lower_bound_with_runs(self._accuracy, self._worth, z, errors) >= self._task.accuracy

    def is_hopeless(self, z: float) -> bool:
        criterion, wanted, last = self._criterion, self._task.accuracy, self.stages[-1]
        error = math.sqrt(wanted * (1 - wanted) / self._worth * (1 - self.probes / last))
        most = last * criterion.census_factor(self._belief, last)
        is_short = lower_bound(self._accuracy + HOPE * error, most, z) < wanted
        return is_short or not criterion.expects(self._belief, z, criterion.stages[-1])


def census(labels: Tensor, shares: Tensor) -> int:
    """Return the number of `Trials` in which every distinct row comes."""
    counts = labels[shares > 0].unique(return_counts=True)[1].tolist()
    return len(counts) * max(counts, default=0)


def trial_weights(rows: Tensor, labels: Tensor, shares: Tensor) -> Tensor:
    """Return each trial's weight [trials] in the accuracy. A row that came again counts for no more."""
    return by_class(shares[rows] / rows.bincount()[rows], labels)


def logistic_accuracy(task: Mapping[str, Any]) -> tuple[float, float | None]:
    """Return its accuracy on the training rows, and on the held-out ones if there are any.

    It is fitted to the standardised features of the training rows, and reads them without noise. Classes
    count equally, and equal rows once.

    Args:
        task: what `Classification.describe` returned.
    """
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import recall_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    def distinct(features: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.unique(row_groups(np.c_[features, labels]), return_index=True)[1]
        return features[rows], labels[rows]

    def score(features: np.ndarray, labels: np.ndarray) -> float:
        return float(recall_score(labels, model.predict(features), labels=np.unique(labels), average="macro"))

    training, held_out = (distinct(task[f"{side}features"], task[f"{side}labels"]) for side in ("", "test_"))
    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000, class_weight="balanced"))
    model.fit(*training)
    return score(*training), score(*held_out) if len(task["test_labels"]) else None


def _right(answers: Tensor, labels: Tensor) -> Tensor:
    return answers.gather(1, labels[:, None])[:, 0].double()
