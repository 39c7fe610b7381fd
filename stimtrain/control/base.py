"""What every controller provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.tasks.base import Task


@dataclass(frozen=True)
class Forecast:
    """What a controller expects of the rest of its plan.

    Attributes:
        cycles_left: the cycles until the plan ends.
        progress: from 0 to 1, how far the estimated weights have come on their way from where training
            started to where the plan is predicted to end.
        works: whether the plan is predicted to teach the task.
        improves: false if a plan that has just been found would leave the task hardly any better.
        ends: false for a receding plan, which is stretched again before it is finished.
    """

    cycles_left: int
    progress: float
    works: bool
    improves: bool = True
    ends: bool = True


class Controller(ABC):
    """Chooses each cycle's stimulation from the estimate of the network."""

    def attach(self, bench: Bench) -> None:
        """Called once, before any other method."""
        self.bench = bench

    def aim(self, goal: Task) -> None:
        """Plan for `goal` from now on: the same task, as the estimator's calibration sees it."""
        self.bench = replace(self.bench, task=goal)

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
