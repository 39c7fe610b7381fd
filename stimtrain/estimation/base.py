"""What every connectivity estimator provides."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from stimtrain.estimation.bench import Bench
from stimtrain.estimation.calibration import Calibration
from stimtrain.estimation.equations import SilentTissue
from stimtrain.model.belief import Belief
from stimtrain.model.fixed_point import PRECISE
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rollout import trajectory
from stimtrain.rig.trial import Trial

MOST_STEPS, LONGEST_STEP = 2000, 100.0  # in which a pause is followed, and the cycles that one may stand for


class Estimator(nn.Module, ABC):
    """Infers the weights, the mask and the neurons' types from recordings alone (the paper's Eq. 5).

    A subclass writes `survey`, `update` and `plausible_weights`. If it registers all its state as buffers
    and submodules in `attach`, `state_dict()` holds it and checkpoints need nothing more.

    Attributes:
        network: the current estimate, in float64.
        rule: the plasticity to plan with: a copy of the assumed one, unless the estimator fits it.
        calibration: what the surveys show of the rig's gains and noise.
        fits_tissue: whether it fits each cell and what each electrode reaches, as `electrodes=mea` needs. It
            must then take readings that are NaN, and cope with cells that ignore their stimulation.
    """

    network: Network
    rule: PlasticityRule
    fits_tissue = False

    def attach(self, bench: Bench) -> None:
        """Take the bench. Called once, before `survey` or `restore`."""
        self.bench, self.calibration = bench, Calibration(bench)
        self.rule = copy.deepcopy(bench.rule).to(bench.device)  # `load_state_dict` must not alter the user's

    def forward(self, stimulation: Tensor, rates: Tensor) -> Network:
        """Return the revised estimate, after a cycle of `stimulation` [N] that evoked `rates` [N]."""
        self.update(stimulation, rates)
        return self.network

    @abstractmethod
    def survey(self) -> None:
        """Estimate the network from many probes, knowing nothing of it. Called again if a channel fails."""

    @abstractmethod
    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        """Probe the tissue and revise the estimate, after a cycle of `stimulation` [N] evoked `rates` [N]."""

    @abstractmethod
    def plausible_weights(self, count: int) -> list[Tensor]:
        """Return up to `count` weights as far from the estimate as the truth may be. All must pass a task."""

    def belief(self) -> Belief:
        """Return what is known of the tissue now, with the noise that the survey measured."""
        network, observation = self.network, self.calibration.noise.total
        return Belief(network, self.rule, observation, network.currents, self.plausible_weights)

    @property
    def survey_is_due(self) -> bool:
        """Whether `survey` must be called again before the next cycle, as after priming."""
        return False

    def priming_stimulus(self) -> Tensor | None:
        """Return a stimulus [E] to hold in place of the controller's, until the tissue can be estimated."""
        return None

    def obstacle(self) -> str | None:
        """Say why the survey shows the task out of reach, if it does."""
        return None

    def calibrate(self, stimulation: Tensor, recorded: Tensor) -> None:
        """Fit the `calibration` to the probes [probes, N] of the survey that has just ended."""
        if not self.bench.electrodes.count and recorded.isfinite().all(1).sum() > stimulation.shape[1]:
            with suppress(SilentTissue):  # the estimator has coped, and the stated noise stands
                self.calibration.fit(stimulation, recorded)

    def recalibrate(self, gain: float, self_synapses: Tensor) -> None:
        """Hear that the stimulation's gain is off by `gain` more, and the self-synapses [N] by so much."""

    def recall(self, trials: Iterable[Trial]) -> None:
        """Take in the earlier trials of a resumed run on a living tissue. `survey` is called next."""

    def condition(self, stimulation: Tensor, rates: Tensor) -> None:
        """Take in probes [probes, E] that another part of the run sent, and their `rates` [probes, N]."""

    def rest(self, seconds: float) -> None:
        """Carry the estimate through a pause without stimulation, which came before the latest trial.

        It is called as soon as that trial is answered, and so before its rates reach the estimator.
        By default the network's weights follow the rule, at the rates that it has without stimulation.
        """
        if hasattr(self, "network"):  # a subclass may have none before its survey
            for state in trajectory(self.network.with_solver(PRECISE), self.rule, *self._pause(seconds)):
                self.network.weights, self.rule = state.weights, state.rule

    def to_bench(self) -> None:
        """Return to float64 and the bench's device, like the recordings, if `to` has moved the module."""
        weights = self.network.weights
        if weights.dtype != torch.float64 or weights.device.type != torch.device(self.bench.device).type:
            self.to(self.bench.device, torch.float64)

    def snapshot(self) -> dict[str, Any]:
        """Return all that `restore` needs to go on exactly, as tensors and plain containers."""
        return copy.deepcopy(dict(self.state_dict()))

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `snapshot`. What that lacks stays as `attach` made it."""
        self.load_state_dict(state, strict=False)

    def diagnostics(self) -> Mapping[str, float | Tensor]:
        """Return what to show after each cycle. Numbers are logged by their TensorBoard names.

        The latest of each array is stored with the run, and these are drawn: `reach` [N, N], the current
        that the row's cell gets from a unit of the column's stimulation; `deaf` [N], bool; and `predicted`
        and `recorded` [probes, N], the rates of the latest probes, each predicted before it was fitted.
        """
        return {}

    def _pause(self, seconds: float) -> tuple[Tensor, list[float]]:
        """Return a pause as a protocol: blank stimuli [steps, E], and the cycles that each lasts."""
        cycles = seconds / self.bench.clock.cycle_seconds
        if self.rule.has_state(self.network.signs):  # which moves by whole cycles
            cycles = min(round(cycles), MOST_STEPS)
        steps = min(math.ceil(cycles), MOST_STEPS)
        blanks = self.network.weights.new_zeros(steps, self.bench.electrodes.width)
        return blanks, [min(cycles / steps, LONGEST_STEP) for _ in blanks]


def unconnected_network(bench: Bench) -> Network:
    """Return a network without synapses, which gives an estimate's buffers their shapes before the survey."""
    zeros = torch.zeros(2 * (bench.task.n_neurons,), dtype=torch.float64, device=bench.device)
    return Network(zeros, zeros, 1 + zeros[0], copy.deepcopy(bench.task.physics.activation).to(bench.device))
