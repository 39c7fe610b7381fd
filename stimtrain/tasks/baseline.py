"""What logistic regression makes of a classification's rows, for scale."""

from collections.abc import Mapping
from typing import Any


def logistic_accuracy(task: Mapping[str, Any]) -> tuple[float, float | None]:
    """Return its accuracy on the training rows, and on the held-out ones if there are any.

    It is fitted to the standardised features of the training rows, and reads them without noise.

    Args:
        task: what `Classification.describe` returned.
    """
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    training = float(model.fit(task["features"], task["labels"]).score(task["features"], task["labels"]))
    if not len(task["test_labels"]):
        return training, None
    return training, float(model.score(task["test_features"], task["test_labels"]))
