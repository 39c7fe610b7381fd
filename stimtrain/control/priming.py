"""Stimuli that let a twin's recordings show what they lack, before training starts."""

import torch
from torch import Tensor

from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.estimation.twin.probes import holding, is_safe
from stimtrain.randomness import stream

# Rates are shares of the top rate, which full stimulation evokes in an unconnected cell.
PRIMING_RATE = 1.2
EXPLORED_RATES = (0.0, 0.2, 0.4, 0.6, 0.85, 1.1, 1.4)
BOUT = 12  # cycles for which each cell keeps one of those


def priming_stimulus(bench: Bench, estimator: Estimator) -> Tensor | None:
    """Return a stimulus to hold in place of the controller's, or None if the tissue is ready.

    Synapses too weak to show in the recordings are grown by holding every cell at a high rate. To show the
    rule's form, the cells are held at different rates.
    """
    if (own := estimator.priming()) is not None or not isinstance(estimator, TwinEstimator):
        return own
    progress, network = estimator.progress, estimator.network
    if progress.lacks is None:
        return None
    shares = torch.full_like(network.signs, PRIMING_RATE)
    if progress.lacks == "rule":
        bout = (progress.cycles - progress.lacking_since) // BOUT
        shares = shares.new_tensor(stream(bout, "exploration").choice(EXPLORED_RATES, len(shares)))
    stimuli = holding(bench, network, shares * shares.new_tensor([[1.0], [0.7], [0.4]]))
    return torch.cat([stimuli[is_safe(bench, network, stimuli)], torch.zeros_like(stimuli)])[0]
