"""What logistic regression makes of a classification's rows, for scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def logistic_accuracy(task: Mapping[str, Any]) -> tuple[float, float | None]:
    """Return its accuracy on the training rows, and on the held-out ones if there are any.

    It is fitted to the standardised features of the training rows, and reads them without noise. Classes
    count equally.

    Args:
        task: what `Classification.describe` returned.
    """
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import recall_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000, class_weight="balanced"))
    model.fit(task["features"], task["labels"])

    def score(features: np.ndarray, labels: np.ndarray) -> float:
        return float(recall_score(labels, model.predict(features), labels=np.unique(labels), average="macro"))

    held_out = score(task["test_features"], task["test_labels"]) if len(task["test_labels"]) else None
    return score(task["features"], task["labels"]), held_out
