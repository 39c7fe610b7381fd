"""Where a protocol takes a network's weights, cycle by cycle."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.units import advance


def roll_out(network: Network, rule: PlasticityRule, stimulation: Tensor | np.ndarray) -> Tensor:
    """Return the weights [N, N] after a protocol (Eq. 18), and leave `network` and `rule` as they are.

    The result is differentiable in the stimulation, the network's weights and the rule's tensors.

    Args:
        stimulation: [cycles, electrodes], each row as `network` takes it. A row of zeros is a cycle of rest.
    """
    weights = network.weights.clone()
    for after in weights_by_cycle(network, rule, torch.as_tensor(stimulation)):
        weights = after
    return weights


def weights_by_cycle(network: Network, rule: PlasticityRule, stimulation: Tensor) -> Iterator[Tensor]:
    """Yield the weights [N, N] after each cycle of `roll_out`."""
    if stimulation.ndim != 2:
        raise InputError(f"a protocol has the shape [cycles, electrodes], got {list(stimulation.shape)}")
    weights, has_state = network.weights, rule.has_state(network.signs)
    for row in stimulation.to(weights):
        rule = rule.fork() if has_state else rule  # each cycle, since a rule may write its buffers in place
        rates = network.with_weights(weights)(row)
        weights = advance(rule, network.plasticity_units, weights, rates, network.signs, network.mask).to(
            weights
        )
        yield weights
