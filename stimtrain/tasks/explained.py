"""A regression's criterion: R2, the share of the labels' variance that single trials explain."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import gammaincinv, ndtr
from torch import Tensor

from stimtrain.model.belief import Belief
from stimtrain.randomness import stream
from stimtrain.tasks.accuracy import FEWEST_TRIALS, HOPE, MOST_TRIALS, STAGES
from stimtrain.tasks.criterion import Objective
from stimtrain.tasks.examples import row_groups
from stimtrain.tasks.rows import RowCriterion
from stimtrain.tasks.sequential import Recorder, SequentialTest, standard_errors_with_runs
from stimtrain.tasks.votes import AIM, SQUARED_NORM, WAKING, RowLoss

if TYPE_CHECKING:
    from stimtrain.tasks.regression import Regression

METRICS = {"before": "r2_before", "training": "r2", "test": "test_r2"}
RESAMPLES = 1000


class SquaredError(RowLoss):
    """The outputs' squared distance from their targets, which is above the error of the scaled answers."""

    def __init__(self, task: "Regression", r2: float, squared_norm: float = SQUARED_NORM) -> None:
        super().__init__(task, torch.tensor([task.output_channels]), squared_norm)
        self._targets, self._aim = task.target_rates(task.batch), AIM * (1 - r2)

    def misfit(self, rates: Tensor, lacking: Tensor) -> Tensor:
        targets = self._targets.to(rates)
        means = (rates - WAKING * lacking)[:, 0].mean(-1)
        return ((means - targets).square().mean() / targets.var(correction=0) - self._aim).relu().log1p()


class ExplainedVariance(RowCriterion["Regression"]):
    test_name = "recorded R2"

    def loss(self, belief: Belief) -> Objective:
        return SquaredError(self.seen(belief), self.aim, self.squared_norm(belief))

    def doubt(self, belief: Belief, z: float) -> str | None:
        predicted = self.seen(belief).assess(belief.network.weights).metrics["r2"]
        if lower_bound(predicted, STAGES[-3] / 2, z) >= self.task.accuracy:  # as for normal errors
            return None
        return "the estimate passes, but by less than recordings could confirm"

    def test(self, recorder: Recorder, gain_error: float) -> SequentialTest:
        return R2Test(self.whole, recorder)

    def trial_count(self, name: str) -> int:
        """Held-out rows come equally often if they can."""
        once = len(self.whole.test_labels) if name == "test" else FEWEST_TRIALS
        return once and min(once * math.ceil(FEWEST_TRIALS / once), MOST_TRIALS)

    def record(self, recorder: Recorder, name: str) -> dict[str, np.ndarray]:
        task = self.whole
        inputs, labels = (
            (task.test_inputs, task.test_labels) if name == "test" else (task.inputs, task.labels)
        )
        rows = _order(len(labels), self.trial_count(name), recorder.rng)
        parts = {"rows": rows, "labels": labels[rows], "answers": _answers(task, inputs[rows], recorder)}
        return {f"{name}/{part}": np.asarray(array) for part, array in parts.items()}

    def recorded_figures(self, arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
        figures = {}
        for name in (name for name in METRICS if f"{name}/rows" in arrays):
            labels = arrays[f"{name}/labels"]
            errors = _squared_errors(self.whole, arrays[f"{name}/answers"], labels)
            figures[METRICS[name]] = _r2(errors, labels, np.ones(len(labels)))
            if name == "test":  # a bootstrap, in which equal rows go together, since their errors agree
                groups = row_groups(self.whole.test_features[arrays["test/rows"]])
                size = groups.max() + 1
                draws = stream(0, "bootstrap").multinomial(size, np.full(size, 1 / size), RESAMPLES)
                scores = [_r2(errors, labels, times[groups]) for times in draws]
                low, high = np.nanquantile(scores, [0.025, 0.975])
                figures |= {"test_r2_low": float(low), "test_r2_high": float(high)}
                figures |= {"test_overlap": self.whole.overlap} if self.whole.overlap else {}
        return figures


class R2Test(SequentialTest):
    """Passes when the lower end of the interval of R2 reaches the task's. Every trial counts."""

    stages = STAGES

    def __init__(self, task: "Regression", recorder: Recorder) -> None:
        self._task, self._recorder, self.left_out = task, recorder, Counter()
        self._rows, self._errors = _order(len(task.labels), STAGES[-1], recorder.rng), np.zeros(0)

    def extend(self, size: int) -> None:
        task, rows, labels = self._task, self._rows[len(self._errors) : size], self._task.labels.numpy()
        fresh = _squared_errors(task, _answers(task, task.inputs[rows], self._recorder), labels[rows])
        self.probes, self._errors = size, np.append(self._errors, fresh)
        errors = self._errors
        # The lesser variance counts: rare extreme labels that were not sent may well be answered worst.
        variance = min(labels.var(), labels[self._rows[:size]].var())
        self._r2 = 1 - errors.mean() / variance if variance else -math.inf
        self._shape = size * (min(0.5, errors.mean() ** 2 / errors.var()) if errors.var() else 0.5)
        self.objection = (
            f"the estimate passes, but {size} recorded trials give an R2 of {self._r2:.3f}, which does not "
            f"show {task.accuracy:g} with confidence"
        )

    def passes(self, z: float) -> bool:
        z = standard_errors_with_runs(z, (self._errors - self._errors.mean())[:, None, None])
        return lower_bound(self._r2, self._shape, z) >= self._task.accuracy

    def is_hopeless(self, z: float) -> bool:
        share = self.probes / STAGES[-1]
        z = z * math.sqrt(share) - HOPE * math.sqrt(1 - share)
        return lower_bound(self._r2, self._shape, z) < self._task.accuracy


def lower_bound(r2: float, shape: float, z: float) -> float:
    """Return the bound at `z` standard errors, for a sum of squared errors that is gamma of this `shape`."""
    return 1 - (1 - r2) * shape / gammaincinv(shape, ndtr(-z)) if z else r2


def ridge_r2(task: Mapping[str, Any]) -> tuple[float, float | None]:
    """Return ridge regression's R2 on the training rows, and on the held-out ones if there are any.

    It reads the standardised features without noise, and its penalty is cross-validated on training rows.

    Args:
        task: what `Regression.describe` returned.
    """
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    training, held_out = ((task[f"{side}features"], task[f"{side}labels"]) for side in ("", "test_"))
    model = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 4, 15))).fit(*training)
    return float(model.score(*training)), float(model.score(*held_out)) if len(held_out[1]) else None


def _order(rows: int, trials: int, rng: np.random.Generator) -> np.ndarray:
    """Every row comes before any comes again."""
    return np.concatenate([rng.permutation(rows) for _ in range(math.ceil(trials / rows))])[:trials]


def _answers(task: "Regression", inputs: Tensor, recorder: Recorder) -> np.ndarray:
    belief = recorder.belief()
    rates = recorder.present(inputs.to(belief.network.weights.device)).cpu()
    return task.values(rates if belief.observation.counting else task.counted(rates, recorder.rng)).numpy()


def _squared_errors(task: "Regression", answers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A trial in which no output was recorded counts as the worst answer."""
    worst = np.abs(labels[:, None] - task.scale[1]).max(1)
    return np.where(np.isnan(answers), worst, answers - labels) ** 2


def _r2(errors: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> float:
    variance = weights @ (labels - np.average(labels, weights=weights)) ** 2
    return float(1 - weights @ errors / variance) if np.ptp(labels[weights > 0]) else math.nan
