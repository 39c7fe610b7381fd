"""One condition of a task: its inputs, its loss on a network, its pass mark and its test on recordings."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.activation import Activation
from stimtrain.model.belief import Belief
from stimtrain.randomness import stream
from stimtrain.tasks.responses import ResponseTest
from stimtrain.tasks.sequential import Recorder, SequentialTest

if TYPE_CHECKING:
    from stimtrain.tasks.base import Task

Objective = Callable[[Tensor], Tensor]
Kind = TypeVar("Kind", bound="Task")

DRAWS = 6  # of a belief's weights, or of the recordings' errors, all of which must pass
NORM_HEADROOM = 0.4  # the share of the present squared norm that is added to a plan's limit on it


@dataclass(frozen=True)
class Probing:
    """What a criterion must know of the rig.

    Attributes:
        seconds: for which a probe is counted.
        cycles: that a probe takes, with its settling.
        can_inhibit: whether there are amplitudes below 0.
    """

    seconds: float = 0.5
    cycles: float = 1 / 60
    can_inhibit: bool = True


class Criterion(Generic[Kind]):
    """What training asks of a task. This one adapts any `Task`, by the members that a subclass may write.

    A method that takes a belief works with the cells and the electrodes as that belief has them.

    Attributes:
        is_kept: the task is already learned, and must hold all through training.
        is_graded: part of the way is worth something. Otherwise it either passes or fails.
        is_structural: the goal is the weights themselves.
        has_binary_inputs: the paper probes such a task with each electrode on or off.
        tolerated_rise: of the mean rate at rest, beyond which training on would only risk ignition.
        inputs: [rows, E], those that stand for the task.
        batch: the rows of `inputs` that are planned for, and scored in every cycle.
        groups: [rows], the pattern or the class of each input; empty if the outputs have none.
        probed_inputs: [rows, E], that are among every cycle's probes.
        sequences: [rows, sequences, E], on which a task in time is judged; None for any other.
        loss_on_the_way: like `loss`, for the weights that a plan passes through, if they matter.
        input_channels: the electrodes that the inputs drive, if the user may choose others.
        outputs: the channels that are read, and `lit_outputs` those of them that must fire.
    """

    is_kept = is_graded = is_structural = has_binary_inputs = False
    tolerated_rise = math.inf
    probing = Probing()
    sequences: Tensor | None = None
    loss_on_the_way: Callable[[Belief], Objective] | None = None

    def __init__(self, task: Kind) -> None:
        self.task, self.lasts, self.inputs = task, task.lasts, task.inputs
        self.batch, self.groups = torch.arange(len(task.inputs)), torch.arange(0)
        self.probed_inputs = task.probed_inputs
        self.outputs = [int(channel) for channel in task.describe().get("output_neurons", ())]
        self.input_channels: list[int] = []
        self.lit_outputs: list[int] = []

    def seen(self, belief: Belief) -> Kind:
        """Return the task for the belief's cells, with the currents that it expects as the inputs."""
        inputs = self.inputs.to(belief.network.weights)
        currents = belief.currents(inputs)
        if not has_cell_gains(belief) and currents.equal(inputs):
            return self.task
        return self.task.in_currents(currents, belief.network.activation)

    def as_responses(self, rates: Tensor) -> tuple["Task", Tensor]:
        """Return a task and weights without any synapse, for which the `batch` evokes these `rates`."""
        return self.task.in_currents(rates, Activation.relu()), rates.new_zeros(2 * rates.shape[1:])

    # Planning

    def loss(self, belief: Belief) -> Objective:
        """Return what planners minimise on weights [N, N], margins included. It may keep warm starts."""
        return self.seen(belief).objective()

    def clears(self, belief: Belief, weights: Tensor) -> bool:
        """Say whether `weights` pass with the margin that a plan should have."""
        return self.passes(belief, weights)

    def test_probes(self, belief: Belief) -> tuple[Tensor, float]:
        """Return the currents [rows, N] that the test will repeat, and the cycles of each to outlast."""
        return belief.network.weights[:0], 0.0

    def cost(self, belief: Belief, gap: float | None = None, sharpness: float | None = None) -> Objective:
        """Return the paper's U_task, with another `gap` and `sharpness` if it is a hinge (Eq. 20)."""
        return self.seen(belief).cost

    # Judging weights

    def passes(self, belief: Belief, weights: Tensor, task: Kind | None = None) -> bool:
        """Say whether `weights` reach the pass mark, on the cells of the belief or else of `task`."""
        return bool((task or self.seen(belief)).is_learned(weights))

    def score(self, belief: Belief) -> float | None:
        """Return the estimate's grade, which is 1 at best, if the task has one."""
        return None

    def doubt(self, belief: Belief, z: float) -> str | None:
        """Say why a test at `z` standard errors is not yet worth its probes, though the mean passes."""
        if all(self.passes(belief, draw) for draw in belief.draw(DRAWS)):
            return None
        return "the estimate passes, but by less than its uncertainty"

    def rests_on_estimate(self, belief: Belief) -> bool:
        """Say whether no response can show some of it, so that fresh probes must check the weights."""
        return self.task.rests_on_estimate or not len(self.confirming_inputs)

    # Judging recordings

    @cached_property
    def confirming_inputs(self) -> Tensor:
        """The inputs [rows, E] that the test sends: those that the task names, or else all, if they tell."""
        task = self.task
        if len(task.confirming_inputs) or task.rests_on_estimate or not len(task.inputs):
            return task.confirming_inputs
        weights = task.naive_network().weights
        figures = [
            torch.tensor([float(each.cost(at)), *each.assess(at).metrics.values()])
            for each, at in ((task, weights), self.as_responses(task.responses(weights)))
        ]
        depends_on_responses_alone = figures[0].allclose(figures[1], atol=1e-8, equal_nan=True)
        return task.inputs if depends_on_responses_alone else task.confirming_inputs

    @property
    def test_name(self) -> str | None:
        """What result.json calls the test, if there is one."""
        return "recorded responses" if len(self.confirming_inputs) else None

    def test(self, recorder: Recorder, gain_error: float) -> SequentialTest | None:
        """Return a new test, on a rig whose gain may be off by the share `gain_error`."""
        return ResponseTest(self, recorder, gain_error) if self.test_name else None

    def confirms(self, means: Tensor, errors: Tensor) -> bool:
        """Say whether the `means` [rows, N] of the responses pass, even if they are off by `errors`."""
        if len(self.task.confirming_inputs):
            return self.task.confirms(means, max(0.0, float(errors.max())))
        signs = [1, -1, *stream(0, "errors").choice([1, -1], (DRAWS, *means.shape))]
        cases = (self.as_responses(means + means.new_tensor(sign) * errors.relu()) for sign in signs)
        return all(task.is_learned(weights) for task, weights in cases)

    def variance(self, belief: Belief, rates: Tensor) -> Tensor:
        """Return the variance of one probe's reading of each of `rates`."""
        return belief.observation(rates, self.probing.seconds)

    # Using the tissue. If a task has episodes, they have the last word on it.

    def episode_count(self, name: str) -> int:
        """Return how many episodes the tissue plays `before` training, and `after` it."""
        return 0

    def play(self, recorder: Recorder, name: str) -> dict[str, np.ndarray]:
        """Let the tissue play one, and return what history.npz keeps of it, under keys that begin `name`."""
        return {}

    def upkeep(self, belief: Belief) -> int:
        """Return the cycles for which to hold the task between two episodes."""
        return 0

    def shortfall(self, arrays: Mapping[str, np.ndarray]) -> str | None:
        """Say why what `play` and `record` have returned does not show the task learned, if it does not."""
        return None

    # Figures for people to read. None steers a run.

    def figures(self, rates: Tensor) -> dict[str, float]:
        """Return the metrics of the `rates` [rows, N] under the `batch`."""
        return {}

    def true_figures(self, orders: Tensor, respond: Callable[[Tensor], Tensor] | None) -> dict[str, float]:
        """Return a simulator's final metrics.

        Args:
            orders: [orders, rows, N], its responses to the `inputs`, from rest and after other inputs.
            respond: gives its mean rates under other stimuli, if that is cheap.
        """
        return self.figures(orders)

    def trial_count(self, name: str) -> int:
        """Return the trials to `record` `before` training, and after it of `training` and `test` rows."""
        return 0

    def record(self, recorder: Recorder, name: str) -> dict[str, np.ndarray]:
        """Send those trials, and return what history.npz keeps of them."""
        return {}

    def recorded_figures(self, arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
        """Return the metrics of all that `record` has returned."""
        return {}

    def holds_out(self, stimulation: np.ndarray) -> bool:
        """Say whether a trial's `stimulation` [rows, E] has a held-out row, which must steer nothing."""
        return False


def has_cell_gains(belief: Belief) -> bool:
    """Say whether each cell's gain is fitted, and so part of weights that show no true singular value."""
    return belief.network.reach is not None


def probes_teach(belief: Belief) -> bool:
    """Say whether to plan for probes that teach: at the full pace, since a fit of their share is loose."""
    return has_cell_gains(belief) and not belief.observation.is_exact


def norm_headroom(belief: Belief) -> float:
    """Return what to add to a limit on the squared norm of a cell's weights.

    A fit's norm rises as its wiring becomes clear, and under a fixed limit the last plans would shrink it.
    """
    return NORM_HEADROOM * float(belief.network.weights.square().sum(1).mean()) * has_cell_gains(belief)
