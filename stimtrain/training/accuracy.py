"""A classification's recorded accuracy: before training, after it, and on the held-out rows."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from stimtrain.randomness import stream
from stimtrain.rig.trial import Trial
from stimtrain.tasks.classification import Classification
from stimtrain.training.stopping.accuracy import Trials, mean_over_rows
from stimtrain.training.stopping.recorder import Recorder

FEWEST_TRIALS, MOST_TRIALS = 200, 2000
Z_95 = 1.96
METRICS = {"before": "accuracy_before", "training": "accuracy", "test": "test_accuracy"}
PARTS = ("rows", "labels", "votes", "answers")


def trial_count(task: Classification, name: str) -> int:
    """Return how many trials one of the `METRICS` takes. Held-out rows come equally often, if they can."""
    rows = len(task.test_inputs)
    if name != "test":
        return FEWEST_TRIALS
    return min(rows * math.ceil(FEWEST_TRIALS / rows), MOST_TRIALS) if rows else 0


def record(recorder: Recorder, task: Classification, name: str, seed: int) -> Trials:
    """Send the trials for one of the `METRICS`, in an order that leaves the run's own randomness alone."""
    rows = (task.test_inputs, task.test_labels) if name == "test" else (task.inputs, task.labels)
    trials = Trials(recorder, task, *rows, stream(seed, f"{name} trials"))
    trials.extend(trial_count(task, name))
    return trials


def as_arrays(name: str, trials: Trials) -> dict[str, np.ndarray]:
    arrays = {f"{name}/{part}": getattr(trials, part).numpy() for part in PARTS}
    return arrays | {f"{name}/bursts": np.array(trials.left_out["bursts"])}


def metrics(arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return the figures of the trials whose `as_arrays` are given."""
    figures = {
        metric: mean_over_rows(*(arrays[f"{name}/{part}"] for part in ("rows", "labels", "answers")))
        for name, metric in METRICS.items()
        if len(arrays.get(f"{name}/rows", ()))
    }
    if "test_accuracy" in figures:
        low, high = wilson_interval(figures["test_accuracy"], len(np.unique(arrays["test/rows"])))
        figures |= {"test_accuracy_low": low, "test_accuracy_high": high}
        if bursts := int(arrays["test/bursts"]):
            figures["test_bursts"] = bursts
    return figures


def wilson_interval(accuracy: float, rows: int) -> tuple[float, float]:
    """Return the 95% interval for new rows. Repeats of a row count as one, since they tend to agree."""
    spread = Z_95 * math.sqrt(max(0.0, accuracy * (1 - accuracy)) * rows + Z_95**2 / 4)
    centre, total = accuracy * rows + Z_95**2 / 2, rows + Z_95**2
    return max(0.0, min(accuracy, (centre - spread) / total)), min(
        1.0, max(accuracy, (centre + spread) / total)
    )


def confusion(arrays: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    """Return the trials [true class, answered class] of one of the `METRICS`."""
    answers = arrays[f"{name}/answers"]
    return np.eye(answers.shape[1])[arrays[f"{name}/labels"]].T @ answers


def without_held_out(trials: Iterable[Trial], tasks: Iterable[object]) -> list[Trial]:
    """Return a journal's `trials` without those of held-out rows, which an earlier ending sent."""
    classifications = [task for task in tasks if isinstance(task, Classification)]
    held, known = (
        {row.tobytes() for task in classifications for row in getattr(task, name).numpy()}
        for name in ("test_inputs", "inputs")
    )
    held -= known
    return [trial for trial in trials if not any(row.tobytes() in held for row in trial.stimulation)]
