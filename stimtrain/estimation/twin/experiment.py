"""The experiment that shows a rule: bouts in which some cells fire, each at a rate of its own."""

import torch
from torch import Tensor

from stimtrain.estimation.bench import Bench
from stimtrain.model.measured_rule import SLOWEST, MeasuredRule
from stimtrain.randomness import stream

BOUTS, PROBES = 12, 240  # and the probes after each
FIRING = 48  # cells in a bout, at most. The rest are silenced, or growing synapses might ignite them
GROWTH = 4  # the factor by which a bout may outlast the one before
LONE_PROBES = 6  # that show the curves at the experiment's rates, where other probes must stay gentle


def levels(rule: MeasuredRule, n: int, bout: int) -> Tensor:
    """Return the rates [N] of a bout. Every pair of them meets at some synapses."""
    rng, knots = stream(bout, "exploration"), rule.knots.cpu()
    rates = knots[rng.integers(1, len(knots), n)]
    return rates * torch.as_tensor(rng.permutation(n) < min(FIRING, 2 * n // 3 + 1))


def bout_cycles(rule: MeasuredRule, last: int) -> int:
    """Return how long the next bout lasts. One that is far longer than the time constant would hide it."""
    return max(1, min(round(rule.time_constant / (rule.gain * rule.dt)), GROWTH * last))


def pace(rule: MeasuredRule, bench: Bench) -> float:
    """Return how much sooner than usual a plan may end. It needs its usual number of cycles for feedback."""
    return min(SLOWEST / rule.time_constant, max(1, bench.stride / 2))
