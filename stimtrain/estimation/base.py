"""What every connectivity estimator provides."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from stimtrain.estimation.bench import Bench
from stimtrain.estimation.verdict import Confirmation
from stimtrain.model.belief import Belief
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.rig.trial import Trial
from stimtrain.tasks.base import Task

MOST_STEPS, LONGEST_STEP = 2000, 100.0  # in which a pause is followed, and the cycles that one may stand for
_AT_REST = Solver(tolerance=1e-9, max_steps=200, strict=False)


class Estimator(nn.Module, ABC):
    """Infers the weights, the mask and the neurons' types from recordings alone (the paper's Eq. 5).

    A subclass writes `survey`, `update` and `plausible_weights`. If it registers all its state as buffers
    and submodules in `attach`, `state_dict()` holds it and checkpoints need nothing more.

    Attributes:
        network: the current estimate, in float64.
        rule: the plasticity to plan with: a copy of the assumed one, unless the estimator fits it.
        goal: the task to plan for, if a calibration makes it differ from the bench's.
        checks_channels: whether the estimator copes with flat channels itself, and wants none replaced.
        handles_gaps: whether it takes readings that are NaN, as under `noise.missing`.
        learns_reach: whether it finds what electrodes reach, as under `electrodes=mea`.
    """

    network: Network
    rule: PlasticityRule
    goal: Task | None = None
    checks_channels = False
    handles_gaps = False
    learns_reach = False

    def attach(self, bench: Bench) -> None:
        """Take the bench. Called once, before `survey` or `restore`."""
        self.bench = bench
        self.rule = copy.deepcopy(bench.rule)  # so that `to` and `load_state_dict` leave the user's alone

    def forward(self, stimulation: Tensor, rates: Tensor) -> Network:
        """Return the revised estimate, after a cycle of `stimulation` [N] that evoked `rates` [N]."""
        self.update(stimulation, rates)
        return self.network

    @abstractmethod
    def survey(self) -> None:
        """Estimate the network from many probes, knowing nothing of it. Called again if a channel fails."""

    def priming(self) -> Tensor | None:
        """Return a stimulus [N] to hold in place of the controller's, while the tissue is being prepared."""
        return None

    @property
    def survey_is_due(self) -> bool:
        """Whether `survey` must be called again before the next cycle, as after priming."""
        return False

    def stuck_channels(self) -> dict[int, float]:
        """Return what each channel reads that the estimator has itself left out, if it `checks_channels`."""
        return {}

    def recall(self, trials: Iterable[Trial]) -> None:
        """Take in the earlier trials of a resumed run on a living tissue. `survey` is called next."""

    def belief(self) -> Belief:
        """Return what is known of the tissue now."""
        network = self.network
        return Belief(network, self.rule, self.bench.observation, network.currents, self.plausible_weights)

    def seen_task(self) -> Task:
        """Return the bench's task in the currents that the estimate expects of its inputs."""
        network, task = self.network, self.bench.task
        if type(network).currents is Network.currents and network.reach is None:
            return task
        return task.through(network)

    def condition(self, stimulation: Tensor, rates: Tensor) -> None:
        """Take in probes [probes, E] that another part of the run sent, and their `rates` [probes, N]."""

    def rest(self, seconds: float) -> None:
        """Carry the estimate through a pause without stimulation, which came before the latest trial.

        It is called as soon as that trial is answered, and so before its rates reach the estimator.
        By default the network's weights follow the rule, at the rates that it has without stimulation.
        """
        for cycles, rates in self.resting_steps(seconds):
            network = self.network
            network.weights = self.rule.advance(network.weights, rates, network.signs, cycles * network.mask)

    def resting_steps(self, seconds: float) -> Iterator[tuple[float, Tensor]]:
        """Yield the steps of a pause: each one's length in cycles, and the estimate's rates [N] in it."""
        cycles = seconds / self.bench.clock.cycle_seconds
        if not hasattr(self, "network"):
            return
        if self.rule.has_state(self.network.signs):  # which moves by whole cycles
            cycles = min(round(cycles), MOST_STEPS)
        steps = min(math.ceil(cycles), MOST_STEPS)
        for _ in range(steps):
            blank = self.network.weights.new_zeros(self.bench.electrodes.width)
            yield min(cycles / steps, LONGEST_STEP), self.network.with_solver(_AT_REST)(blank)

    def to_bench(self) -> None:
        """Return to float64 and the bench's device, like the recordings, if `to` has moved the module."""
        weights = self.network.weights
        if weights.dtype != torch.float64 or weights.device.type != torch.device(self.bench.device).type:
            self.to(self.bench.device, torch.float64)

    @abstractmethod
    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        """Probe the tissue and revise the estimate, after a cycle of `stimulation` [N] evoked `rates` [N]."""

    @abstractmethod
    def plausible_weights(self, count: int) -> list[Tensor]:
        """Return up to `count` weights as far from the estimate as the truth may be. All must pass a task."""

    def confirmation(self, present: Callable[[Tensor], Tensor]) -> Confirmation | None:
        """Return this estimator's own test of "learned", or None for the usual one. Called after `attach`.

        Args:
            present: like `bench.probe`, but it silences no lost neuron, so that a task's inputs go out whole.
        """
        return None

    def snapshot(self) -> dict[str, Any]:
        """Return all that `restore` needs to go on exactly, as tensors and plain containers."""
        return copy.deepcopy(dict(self.state_dict()))

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `snapshot`."""
        self.load_state_dict(state)

    def diagnostics(self) -> Mapping[str, float | Tensor]:
        """Return what to show after each cycle. Numbers are logged by their TensorBoard names.

        The latest of each array is stored with the run, and these are drawn: `reach` [N, N], the current
        that the row's cell gets from a unit of the column's stimulation; `deaf` [N], bool; and `predicted`
        and `recorded` [probes, N], the rates of the latest probes, each predicted before it was fitted.
        """
        return {}


def unconnected_network(bench: Bench) -> Network:
    """Return a network without synapses, which gives an estimate's buffers their shapes before the survey."""
    zeros = torch.zeros(2 * (bench.task.n_neurons,), dtype=torch.float64, device=bench.device)
    return Network(zeros, zeros, 1 + zeros[0], copy.deepcopy(bench.task.physics.activation))
