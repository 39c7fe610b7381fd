"""What a lab could do instead of training the tissue: train a readout of its channels."""

import numpy as np
from torch import Tensor

from stimtrain.model.network import Network
from stimtrain.tasks.channels import ChannelTask

DIRECT = 0.2  # of an input's amplitude: a channel that receives this much is driven, and would give it away
FOLDS = 10


def undriven_channels(task: ChannelTask, estimate: Network) -> np.ndarray:
    """Return which channels [N] the inputs reach only through synapses, as far as the `estimate` knows."""
    undriven = ~np.isin(range(task.n_neurons), task.input_neurons)
    if (reach := estimate.reach) is not None:
        undriven &= reach[: task.n_neurons, task.input_channels].sum(1).numpy(force=True) < DIRECT
    return undriven


def cross_validated(counts: np.ndarray, rows: Tensor, labels: Tensor) -> np.ndarray:
    """Return each trial's answer [trials] by a logistic regression that was fitted without the trial's row.

    A class with fewer rows than folds is taken to have no others, and only trials are left out.

    Args:
        counts: [trials, channels], of spikes, with NaN for gaps.
    """
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import PredefinedSplit, cross_val_predict
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    folds = np.zeros(len(rows), dtype=int)
    for own in (np.flatnonzero(labels == label) for label in labels.unique()):
        distinct, ranks = np.unique(rows[own], return_inverse=True)
        folds[own] = (ranks if len(distinct) >= FOLDS else np.arange(len(own))) % FOLDS
    regression = LogisticRegression(C=0.1, max_iter=1000)  # noisy counts are read best under a strong penalty
    model = make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler(), regression)
    # The square root evens out the variance of counts.
    return cross_val_predict(model, np.sqrt(counts.clip(0)), labels.numpy(), cv=PredefinedSplit(folds))
