"""The first sign of runaway firing, which ends a run before the tissue ignites."""

from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.estimation.twin.probes import resting_rate
from stimtrain.tasks.classification import Classification
from stimtrain.training.parts import parts_of

RISE = 0.025  # of the mean rate at rest
TOLERANCE = 2.0  # factor on it for a classification, whose weights are smaller and which needs no silence


def runaway(bench: Bench, estimator: Estimator) -> str | None:
    """Say that a twin's activity at rest has risen too far to go on, or return None if it has not.

    No plan foresees such a rise if it comes from drift, or from the synapses of unrecorded cells.
    """
    if not isinstance(estimator, TwinEstimator):
        return None
    before, now = estimator.progress.resting_rate, resting_rate(bench, estimator.network)
    is_graded = all(isinstance(part, Classification) for part in parts_of(bench.task))
    if now < before + RISE * (TOLERANCE if is_graded else 1):
        return None
    return f"the mean rate at rest has risen from {before:.3f} to {now:.3f}, which may lead to ignition"
