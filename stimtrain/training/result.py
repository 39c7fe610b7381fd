"""How a run came out."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stimtrain.errors import InputError, redacted

if TYPE_CHECKING:  # the command stores a first result before it has imported torch
    from stimtrain.model.measured_rule import MeasuredRule
    from stimtrain.model.network import Network


def _empty() -> np.ndarray:
    return np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Result:
    """The figures of result.json, which docs/reference/run-folder.md explains, and the run's main arrays.

    Attributes:
        success: whether the task was learned when the run ended.
        reason: why a run that finished is no success.
        test: what the recordings had to show for the task to count as learned.
        confidence: that of the test, if it passed after the last cycle.
        left_out: how many trials with `bursts`, and readings that were `gaps`, its last test left out.
        lost_channels: those that read a constant, each named with its reading.
        tissue_minutes: the time of all cycles and all probes, the survey included.
        idle_minutes: the pauses that the rig reported, which `tissue_minutes` leaves out.
        cycles: how many were applied, upkeep included.
        learned_at: the cycle at which recordings confirmed the task, if they did.
        lasts_at_rest_minutes, lasts_in_use_minutes: for how long a simulator's learned task goes on passing,
            without stimulation and with its inputs held in turn. It is followed for an hour, or `task.lasts`.
        ignites_in_minutes: when the resting tissue is forecast to ignite, if that is within an hour.
        metrics: the task's figures. `metric_sources` says of each whether it was `recorded`, `estimated` from
            the fitted network, or `simulated`: read from a simulator's true state.
        network: a rate simulator's true one, or else the estimate. Calling it gives the rates.
        rule: the plasticity that the twin has measured, under `learn_rule`.
        task: what `Task.describe` returned.
        weights: the true ones [N, N], if the tissue offers them.
        stimulation: [cycles, electrodes] as delivered, and `rates` [cycles, N] as recorded.
        scalars: (cycles, values) by TensorBoard name. Cycle 0 is before any stimulation.
        responses: [cycles + 1, patterns, outputs], for tasks with output neurons. A classification has
            the mean over each class's rows in place of a pattern.
    """

    status: str
    success: bool = False
    reason: str | None = None
    test: str | None = None
    confidence: float | None = None
    left_out: dict[str, int] = field(default_factory=dict)
    lost_channels: list[str] = field(default_factory=list)
    judged_on: str | None = None
    cycles: int = 0
    budget: int | None = None
    budget_minutes: float | None = None
    learned_at: int | None = None
    separated_at: int | None = None
    learned_lost_at: int | None = None
    separated_lost_at: int | None = None
    upkeep_cycles: int = 0
    upkeep_mean_stimulation: float | None = None
    started_at: str | None = None
    wall_seconds: float = 0.0
    separated_seconds: float | None = None
    tissue_seconds: float = 0.0
    tissue_minutes: float = 0.0
    idle_minutes: float = 0.0
    minutes_by_phase: dict[str, float] = field(default_factory=dict)
    first_probes: int = 0
    probes_per_cycle: float = 0.0
    quietings: int = 0
    lasts_at_rest_minutes: float | None = None
    lasts_in_use_minutes: float | None = None
    ignites_in_minutes: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    metric_sources: dict[str, str] = field(default_factory=dict)
    error: str | None = None

    folder: Path | None = field(default=None, repr=False)
    estimate: np.ndarray = field(default_factory=_empty, repr=False)
    weights: np.ndarray | None = field(default=None, repr=False)
    stimulation: np.ndarray = field(default_factory=_empty, repr=False)
    rates: np.ndarray = field(default_factory=_empty, repr=False)
    scalars: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False)
    responses: np.ndarray | None = field(default=None, repr=False)
    network: "Network | None" = field(default=None, repr=False)
    rule: "MeasuredRule | None" = field(default=None, repr=False)
    task: dict[str, Any] = field(default_factory=dict, repr=False)

    def predict(self, features: ArrayLike) -> np.ndarray:
        """Return the label, action or value for each row of `features`, by the network's mean rates."""
        from stimtrain.tasks.coding import predict

        if self.network is None:
            raise InputError("the run ended before its first estimate, so it has no network to predict with")
        return predict(self.task, self.network, features)

    def summary(self) -> dict[str, Any]:
        """What result.json holds: the fields that `repr` shows."""
        figures = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        return figures | {"error": self.error and redacted(self.error)}


def ignition_forecast(minutes: float) -> str:
    if not minutes:
        return "By the estimate, the tissue has ignited, and fires by itself at rest."
    return f"At rest, the tissue is forecast to ignite and fire by itself in {minutes:.0f} minutes."
