"""The usual experiment, as a control: each input in turn, together with a stimulus to its own outputs."""

import torch
from torch import Tensor

from stimtrain.control.base import Controller
from stimtrain.errors import InputError
from stimtrain.estimation.bench import Bench
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.ranges import Positive, Probability, Share, checked


class PairingController(Controller):
    """Holds one of the task's `pairs` in each cycle. Recordings serve only to find an array's electrodes.

    Args:
        input_strength: a factor on the inputs, as far as the range allows.
        output_strength: of the stimulus to the outputs that should fire, as a share of the top of the range.
        suppression: of the other outputs, as a share of the bottom of the range.
    """

    @checked("controller")
    def __init__(
        self, input_strength: Positive = 2.0, output_strength: Share = 1.0, suppression: Probability = 1.0
    ) -> None:
        self._input, self._output, self._suppression = input_strength, output_strength, suppression

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        if (pairs := bench.task.pairs()) is None:
            raise InputError(
                "controller=pairing stimulates each input together with its own outputs, but the task "
                f"{bench.task.name} has no such pairs: use controller=random as its control"
            )
        inputs, self._outputs, targets = pairs
        factor = (bench.electrodes.high / inputs.abs().max()).clamp(max=self._input)
        self._inputs, self._targets = (
            part.to(bench.device, torch.float64) for part in (factor * inputs, targets)
        )

    def plan(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        electrodes, pair = self.bench.electrodes, self.bench.cycles() % len(self._inputs)
        drive, target = self._inputs[pair].clone(), self._targets[pair]
        teaching = self._output * electrodes.high * target + self._suppression * electrodes.low * (1 - target)
        if electrodes.count:
            assert estimate.reach is not None
            # An output is stimulated through the electrode that reaches it best, of those that are no input.
            is_input = self._inputs.any(0)
            teachers = estimate.reach[self._outputs].masked_fill(is_input, -torch.inf).argmax(1)
            return electrodes.limit(drive.where(is_input, _sent_through(teachers, teaching, drive)))
        drive[self._outputs] = teaching
        if electrodes.reach is not None:
            nearest, used = electrodes.reach.argmax(1), drive != 0
            drive = _sent_through(nearest[used], drive[used], drive.new_zeros(electrodes.n_electrodes))
        return electrodes.limit(drive)


def _sent_through(electrodes: Tensor, wanted: Tensor, others: Tensor) -> Tensor:
    """Return amplitudes like `others`, with each of `electrodes` at the highest that is `wanted` of it."""
    return others.scatter_reduce(0, electrodes, wanted, "amax", include_self=False)
