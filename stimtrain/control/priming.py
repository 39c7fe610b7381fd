"""Prepares a tissue for training."""

from torch import Tensor

from stimtrain.estimation.base import Bench, Estimator


def priming_stimulus(bench: Bench, estimator: Estimator) -> Tensor | None:
    """Return a stimulus to hold in place of the controller's, or None if the tissue is ready."""
    return estimator.priming()
