"""What a plan's result must outlast, as segments of a roll-out: the test's own probes, and then a rest."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from stimtrain.control.planning.rollout import make_rollout
from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule

SHORTEST, MOST = 5, 12  # cycles in a segment, since weights drift slowly at rest; and segments


class Aftermath(NamedTuple):
    """The segments that follow a plan. There may be none."""

    currents: Tensor  # [segments, N]
    lengths: Tensor  # [segments], in cycles
    tested: int  # the first so many hold `Task.test_probes`, and the others `Task.lasts`

    @classmethod
    def of(cls, bench: Bench, estimate: Network, like: Tensor) -> "Aftermath":
        cycles = math.ceil(60 * bench.task.lasts / bench.clock.cycle_seconds)
        ends = torch.linspace(0, cycles, min(math.ceil(cycles / SHORTEST), MOST) + 1).round()
        currents = estimate.currents(like.new_zeros(len(ends) - 1, bench.electrodes.width)).detach()
        probed, held = bench.task.test_probes or (currents[:0], 0.0)
        lengths = torch.cat([torch.full((len(probed),), held), ends.diff()])
        return cls(torch.cat([probed.to(currents), currents]), lengths.to(like), len(probed))

    def checks(self, count: int) -> list[int]:
        """Return the segments after which to judge the task: none, the test's, and `count` at rest."""
        rests = len(self.lengths) - self.tested
        return sorted({0, *(self.tested + math.ceil(rests * k / count) for k in range(count + 1))})


def later_weights(bench: Bench, estimate: Network, rule: PlasticityRule) -> Iterator[Tensor]:
    """Yield the weights [N, N] after the test and after each segment of the rest, the last first."""
    aftermath = Aftermath.of(bench, estimate, estimate.weights)
    if waypoints := aftermath.checks(MOST)[1:]:
        modes = torch.full_like(aftermath.currents, estimate.n_neurons**-0.5)
        rollout = make_rollout(estimate, rule, modes, by_rates=False, waypoints=waypoints)
        yield from rollout(aftermath.currents, aftermath.lengths).weights.detach().flip(0)
