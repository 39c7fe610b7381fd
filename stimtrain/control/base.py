"""What every controller provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.estimation.bench import Bench
from stimtrain.kernels.dispatch import has_hooks, overrides
from stimtrain.model.belief import Belief
from stimtrain.model.fixed_point import ROUGH
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.tissue.electrodes import Electrodes

FORWARD_TOLERANCE = 1e-3  # in units of r_max


@dataclass(frozen=True)
class Forecast:
    """What a controller expects of the rest of its plan.

    Attributes:
        cycles_left: the cycles until the plan ends.
        progress: from 0 to 1, how far the estimated weights have come on their way from where training
            started to where the plan is predicted to end.
        works: whether the plan is predicted to teach the task.
        improves: false if a plan that has just been found would leave the task hardly any better.
        is_past_best: the score that recordings show has fallen from its best, or has long stopped rising.
    """

    cycles_left: int
    progress: float
    works: bool
    improves: bool = True
    is_past_best: bool = False


class Controller(ABC):
    """Chooses each cycle's stimulation from the estimate of the network."""

    def attach(self, bench: Bench) -> None:
        """Called once, before any other method."""
        self.bench = bench

    def belief(self, estimate: Network, rule: PlasticityRule) -> Belief:
        """Return the estimator's belief, around the `estimate` and the `rule` that `plan` was given."""
        _check_forward(estimate, self.bench.electrodes)
        return replace(self.bench.belief(), network=estimate, rule=rule)

    @abstractmethod
    def plan(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        """The electrode amplitudes [E] for the next cycle, within the electrodes' limits."""

    def hold(self, estimate: Network, rule: PlasticityRule, cycles_left: int) -> Tensor:
        """Like `plan`, for a task that is learned and must stay so. By default, training goes on."""
        return self.plan(estimate, rule, cycles_left)

    def work_while_held(
        self, estimate: Network, rule: PlasticityRule, cycles_left: int
    ) -> Callable[[], None] | None:
        """Return work for another thread to do while the stimulus that was just planned is held, if any.

        The arguments are those that it was planned with. The loop waits for the work before `observe`, so a
        run repeats exactly however long the tissue takes. The work must not probe.
        """
        return None

    def observe(self, rates: Tensor) -> None:  # noqa: B027 (optional hook)
        """Take note of the rates [N] that the planned stimulation evoked."""

    def forecast(self) -> Forecast | None:
        """Return the outlook after the last call to `plan`, or None if there is no plan to finish."""
        return None

    def snapshot(self) -> dict[str, Any]:
        """All that `restore` needs to go on exactly, as tensors and plain containers."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:  # noqa: B027 (optional hook)
        """Go on from a `snapshot`."""

    def diagnostics(self) -> dict[str, float]:
        """Scalars to log for the last cycle, by their TensorBoard names."""
        return {}

    def inner_objective(self) -> list[float]:
        """The objective after each optimisation step of the last call to `plan`."""
        return []


@torch.no_grad()
def _check_forward(estimate: Network, electrodes: Electrodes) -> None:
    """Raise `InputError` if an override or a hook changes the rates r = phi(J r + currents(f)).

    Planners and tasks solve that equation for weights of their own, so they could not obey it.
    """
    if not (overrides(estimate, "forward", Network.forward) or has_hooks(estimate)):
        return
    ramp = torch.linspace(electrodes.low, electrodes.high, electrodes.width).to(estimate.weights)
    stimulation, network = torch.stack([0 * ramp, ramp, ramp.flip(0)]), estimate.with_solver(ROUGH)
    difference = float((network(stimulation) - Network.forward(network, stimulation)).abs().max())
    if difference > FORWARD_TOLERANCE:
        raise InputError(
            f"the estimate's {type(estimate).__name__}.forward, or a hook on it, changes rates by "
            f"{difference:.2g}, which no controller can plan for: override currents() to change what a "
            "stimulus does, or the activation to change how a cell responds"
        )
