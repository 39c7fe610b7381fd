"""The rest through which a task must last, as segments of a roll-out."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from stimtrain.control.planning.rollout import make_rollout
from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule

SHORTEST, MOST = 5, 12  # cycles in a segment, since weights drift slowly at rest; and segments


def rest_segments(bench: Bench, estimate: Network, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the currents [segments, N] and the lengths [segments] of `Task.lasts`. There may be none."""
    cycles = math.ceil(60 * bench.task.lasts / bench.clock.cycle_seconds)
    ends = torch.linspace(0, cycles, min(math.ceil(cycles / SHORTEST), MOST) + 1).round()
    silence = like.new_zeros(len(ends) - 1, bench.electrodes.width)
    return estimate.currents(silence).detach(), ends.diff().to(like)


def weights_at_rest(bench: Bench, estimate: Network, rule: PlasticityRule) -> Iterator[Tensor]:
    """Yield the weights [N, N] after each of those segments, the last first."""
    currents, lengths = rest_segments(bench, estimate, estimate.weights)
    if count := len(lengths):
        modes = torch.full_like(currents, estimate.n_neurons**-0.5)
        rollout = make_rollout(estimate, rule, modes, by_rates=False, waypoints=list(range(1, count + 1)))
        yield from rollout(currents, lengths).weights.detach().flip(0)
