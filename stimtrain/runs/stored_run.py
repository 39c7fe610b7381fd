"""A run as read back from its folder. Reports and exports see nothing else of it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from stimtrain.errors import InputError
from stimtrain.model.activation import Activation
from stimtrain.model.network import Network
from stimtrain.rig.clock import Clock
from stimtrain.rig.trial import Trial
from stimtrain.runs.activation_table import TabulatedActivation
from stimtrain.runs.migration import upgrade_run
from stimtrain.runs.run_folder import RunFolder, read_file
from stimtrain.training.result import Result
from stimtrain.training.trained import trained_network


@dataclass(frozen=True)
class StoredRun:
    """See docs/reference/run-folder.md. Before its first estimate, a run has empty arrays and no scalars.

    Attributes:
        result: result.json, with the tissue time brought up to date.
        settings: the configuration, by dotted keys.
        task: from `Task.describe`.
        weights: the true ones, like `initial_weights`; None without a simulator.
        stimulation: [cycles, N], or [cycles, `electrode_count`] if the electrodes are not the channels.
        rates: [cycles, N], with NaN for what was not recorded.
        scalars: (cycles, values) by TensorBoard name. Cycle 0 is before any stimulation.
        snapshots: [K, N, N], the true weights if there are any, else the estimate.
        responses: [cycles + 1, patterns, outputs], for tasks with output neurons.
        diagnostics: the latest arrays of `Estimator.diagnostics`.
        answers: a classification's single trials, as `{before,training,test}/{rows,labels,votes,answers}`.
    """

    path: Path
    result: dict[str, Any]
    settings: dict[str, Any]
    overrides: list[str]
    task: dict[str, Any]
    activation: Activation
    stimulation_range: tuple[float, float]
    clock: Clock
    bound: float | None
    estimate: np.ndarray
    weights: np.ndarray | None
    initial_weights: np.ndarray | None
    signs: np.ndarray
    mask: np.ndarray
    stimulation: np.ndarray
    rates: np.ndarray
    scalars: dict[str, tuple[np.ndarray, np.ndarray]]
    snapshot_cycles: np.ndarray
    snapshots: np.ndarray
    responses: np.ndarray | None
    inner_objective: dict[int, np.ndarray]
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)
    electrode_count: int | None = None
    answers: dict[str, np.ndarray] = field(default_factory=dict)
    network_arrays: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    @cached_property
    def network(self) -> Network | None:
        """A rate simulator's true network, or else the estimate; None before the first estimate."""
        return trained_network(self.network_arrays, self.activation)

    def predict(self, features: ArrayLike) -> np.ndarray:
        """Return a classification's label for each row of `features`, by the network's mean rates."""
        return Result(self.result["status"], network=self.network, task=self.task).predict(features)

    @property
    def cycle_seconds(self) -> float:
        return self.clock.cycle_seconds

    def trials(self) -> list[Trial]:
        """Return every exchange with an external tissue, in order, probes included.

        A simulated tissue has none, since it can be run again. A run of format 1 kept only its cycles.
        """
        return RunFolder(self.path).journal(self.rates.shape[1]).read().trials


def load_run(folder: str | Path) -> StoredRun:
    """Read a run, finished or not."""
    path = Path(folder)
    if not (path / "result.json").is_file():
        raise InputError(f"{path} is not the folder of a run: it has no result.json")
    RunFolder(path).refuse_links()
    result, about = Result("").summary() | read_file(path / "result.json"), read_file(path / "run.json")
    if result["status"] == "running" and not RunFolder(path).is_in_use():
        result["status"] = "interrupted"
    network, protocol, history, task = (
        read_file(path / f"{name}.npz") for name in ("network", "protocol", "history", "task")
    )
    task = about.get("task", {"kind": "custom"}) | task
    upgrade_run(result, about, network, task)
    nothing = np.zeros((0, 0))
    stimulation, rates = protocol.get("stimulation", nothing), protocol.get("rates", nothing)
    clock, journal = Clock(**about.get("clock", {})), RunFolder(path).journal(rates.shape[1]).read()
    # The journal is ahead of the other files if the run was killed, or is still going.
    n_channels = rates.shape[1] or about.get("settings", {}).get("n_neurons")
    if later := [trial.as_cycle(n_channels) for trial in journal.cycles[len(stimulation) :]]:
        stimulation = np.vstack([*stimulation, *(sent for sent, _ in later)])
        rates = np.vstack([*rates, *(recorded for _, recorded in later)])
    if journal.probes and len(journal.cycles) == len(stimulation):  # or else the journal was cut
        result["tissue_seconds"] = clock.seconds(len(stimulation), journal.probes)
        result["idle_minutes"] = sum(trial.idle_seconds for trial in journal.trials) / 60
    result |= {"cycles": len(stimulation), "tissue_minutes": result["tissue_seconds"] / 60}
    low, high = about.get("stimulation_range", (0.0, 0.0))
    return StoredRun(
        path=path,
        result=result,
        settings=about.get("settings", {}),
        overrides=about.get("overrides", []),
        task=task,
        activation=_activation(path, about),
        stimulation_range=(low, high),
        clock=clock,
        bound=about.get("bound"),
        estimate=network.get("estimate", nothing),
        weights=network.get("weights"),
        initial_weights=network.get("initial_weights"),
        signs=network.get("signs", np.zeros(0)),
        mask=network.get("mask", nothing),
        stimulation=stimulation,
        rates=rates,
        scalars={
            name: (pairs[:, 0].astype(int), pairs[:, 1])
            for name, pairs in _under("scalars/", history).items()
        },
        snapshot_cycles=history.get("snapshot_cycles", np.zeros(0, int)),
        snapshots=history.get("snapshots", np.zeros((0, 0, 0), np.float32)),
        responses=history.get("responses"),
        inner_objective={int(cycle): steps for cycle, steps in _under("inner_objective/", history).items()},
        diagnostics=_under("diagnostics/", network),
        electrode_count=about.get("electrode_count"),
        answers=_under("trials/", history),
        network_arrays=network,
    )


def _activation(path: Path, about: dict[str, Any]) -> Activation:
    if table := read_file(path / "activation.npz"):
        return TabulatedActivation(table["currents"], table["rates"])
    shape = about.get("activation", {})  # each is a number, or a list with one for each neuron
    return Activation(
        **{k: torch.tensor(v, dtype=torch.float64) if isinstance(v, list) else v for k, v in shape.items()}
    )


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
