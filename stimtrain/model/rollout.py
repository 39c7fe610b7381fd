"""Where a protocol takes a network's weights (the paper's Eq. 18)."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule

Durations = Tensor | np.ndarray | Sequence[float] | None


class State(NamedTuple):
    """A network after one row of a protocol."""

    weights: Tensor  # [N, N]
    rates: Tensor  # [N], halfway through the row
    rule: PlasticityRule  # with its state, if it has any


def roll_out(
    network: Network, rule: PlasticityRule, stimulation: Tensor | np.ndarray, durations: Durations = None
) -> Tensor:
    """Return the weights [..., N, N] after a protocol, and leave `network` and `rule` as they are.

    The result is differentiable in the stimulation, the durations, the weights and the rule's tensors.

    Args:
        stimulation: [..., rows, electrodes], each row as `network` takes it. A row of zeros is a rest.
            Weights [K, N, N] give [K, ..., N, N]: each network under every protocol.
        durations: [rows], the cycles for which each row is held; by default 1. A longer row is one step of
            the midpoint method, which is close while the weights change little in it.
    """
    weights, stimulation = network.weights, torch.as_tensor(stimulation)
    if weights.ndim > 2:
        return torch.stack([roll_out(network.with_weights(w), rule, stimulation, durations) for w in weights])
    if stimulation.ndim > 2:
        return torch.stack([roll_out(network, rule, protocol, durations) for protocol in stimulation])
    for state in trajectory(network, rule, stimulation, durations):
        weights = state.weights
    return weights.clone()


def trajectory(
    network: Network,
    rule: PlasticityRule,
    stimulation: Tensor,
    durations: Durations = None,
    settle: Callable[[Tensor, int], Tensor] | None = None,
    leak: float = 0.0,
) -> Iterator[State]:
    """Yield the state after each row of one protocol [rows, electrodes]; see `roll_out`.

    Args:
        settle: gives the rates [N] under given weights and a row's number, in place of calling `network`.
        leak: of the gradient through synapses at zero; see `clip_signs`.
    """
    if stimulation.ndim != 2:
        raise InputError(f"a protocol has the shape [cycles, electrodes], got {list(stimulation.shape)}")
    if not network.signs.all() and network.weights[:, network.signs == 0].any():
        raise InputError("plasticity needs each neuron's type, but some of the network's signs are 0")
    weights = network.weights
    durations = torch.as_tensor([1.0] * len(stimulation) if durations is None else durations).to(weights)
    if durations.shape != stimulation.shape[:1] or not (durations >= 0).all():
        raise InputError(f"{len(stimulation)} rows need as many durations of at least 0")
    settle = settle or (lambda weights, row: network.with_weights(weights)(stimulation[row]))
    has_state = rule.has_state(network.signs)
    for row, cycles in enumerate(durations):
        rates = settle(weights, row)
        if cycles > 1:  # the rates change with the weights, and those of the first cycle would lag
            middle, _ = advance(network.with_weights(weights), rule, rates, (cycles - 1) / 2, leak, has_state)
            rates = settle(middle, row)
        weights, rule = advance(network.with_weights(weights), rule, rates, cycles, leak, has_state)
        yield State(weights, rates, rule)


def advance(
    network: Network,
    rule: PlasticityRule,
    rates: Tensor,
    cycles: Tensor | float = 1.0,
    leak: float = 0.0,
    has_state: bool = True,
) -> tuple[Tensor, PlasticityRule]:
    """Return the weights and the rule after so many `cycles` at `rates` [N], and change neither.

    Args:
        has_state: false spares copying a rule that is known to have none.
    """
    weights, mask, scale = network.weights, network.mask, network.size_scale
    if scale is not None:
        weights, mask = scale.to(weights) * weights, scale * mask
    rates = rates if network.rate_scale is None else network.rate_scale.to(rates) * rates
    has_state = has_state and rule.has_state(network.signs)
    # A rule's state or its own step may do anything once a cycle, so it cannot be stretched over several.
    repeats = round(torch.as_tensor(cycles).item()) if has_state or rule.has_own_step else 1
    for _ in range(repeats):
        rule = rule.fork() if has_state else rule  # each cycle, since it may write its buffers in place
        weights = rule.advance(weights, rates, network.signs, cycles / repeats * mask, leak).to(rates)
    return weights if scale is None else weights / scale.to(weights), rule
