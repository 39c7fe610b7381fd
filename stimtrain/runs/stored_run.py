"""A run as read back from its folder. Reports and exports see nothing else of it."""

import copy
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.activation import REACH, Activation
from stimtrain.model.measured_rule import MeasuredRule
from stimtrain.model.network import Network
from stimtrain.rig.trial import Clock, Trial
from stimtrain.runs.migration import upgrade_run
from stimtrain.runs.run_folder import RunFolder, read_file
from stimtrain.tasks import coding
from stimtrain.training.result import Result
from stimtrain.training.trained import measured_rule, trained_network

POINTS = 8193  # of a tabulated activation function
FINEST = 0.004  # the points are evenly spaced within this current of the threshold, and sparser beyond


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
        answers: a classification's single trials, as `{before,training,test}/{rows,labels,votes,answers}`,
            and a trained readout's answers as `before/readout`.
    """

    def __init__(self, path: Path) -> None:
        result, about = Result("").summary() | read_file(path / "result.json"), read_file(path / "run.json")
        if result["status"] == "running" and not RunFolder(path).is_in_use():
            result["status"] = "interrupted"
        network, protocol, history, task = (
            read_file(path / f"{name}.npz") for name in ("network", "protocol", "history", "task")
        )
        task = about.get("task", {"kind": "custom"}) | task
        upgrade_run(result, about, network, task)
        nothing = np.zeros((0, 0))
        self.path = path
        self.result: dict[str, Any] = result
        self.settings: dict[str, Any] = about.get("settings", {})
        self.overrides: list[str] = about.get("overrides", [])
        self.task: dict[str, Any] = task
        self.activation = _activation(path, about)
        self.stimulation_range: tuple[float, float] = tuple(about.get("stimulation_range", (0.0, 0.0)))
        self.clock = Clock(**about.get("clock", {}))
        self.cycle_seconds = self.clock.cycle_seconds
        self.bound: float | None = about.get("bound")
        self.electrode_count: int | None = about.get("electrode_count")

        self.network_arrays: dict[str, np.ndarray] = network
        self.estimate: np.ndarray = network.get("estimate", nothing)
        self.weights: np.ndarray | None = network.get("weights")
        self.initial_weights: np.ndarray | None = network.get("initial_weights")
        self.signs: np.ndarray = network.get("signs", np.zeros(0))
        self.mask: np.ndarray = network.get("mask", nothing)
        self.diagnostics = _under("diagnostics/", network)

        self.scalars = {
            name: (pairs[:, 0].astype(int), pairs[:, 1])
            for name, pairs in _under("scalars/", history).items()
        }
        self.snapshot_cycles: np.ndarray = history.get("snapshot_cycles", np.zeros(0, int))
        self.snapshots: np.ndarray = history.get("snapshots", np.zeros((0, 0, 0), np.float32))
        self.responses: np.ndarray | None = history.get("responses")
        self.inner_objective = {int(k): steps for k, steps in _under("inner_objective/", history).items()}
        self.answers = _under("trials/", history)

        self.stimulation: np.ndarray = protocol.get("stimulation", nothing)
        self.rates: np.ndarray = protocol.get("rates", nothing)
        self._catch_up()

    def _catch_up(self) -> None:
        """The journal is ahead of the other files if the run was killed, or is still going."""
        result, journal = self.result, RunFolder(self.path).journal(self.rates.shape[1]).read()
        n_channels = self.rates.shape[1] or self.settings.get("n_neurons")
        if later := [trial.as_cycle(n_channels) for trial in journal.cycles[len(self.stimulation) :]]:
            self.stimulation = np.vstack([*self.stimulation, *(sent for sent, _ in later)])
            self.rates = np.vstack([*self.rates, *(recorded for _, recorded in later)])
        if journal.probes and len(journal.cycles) == len(self.stimulation):  # or else the journal was cut
            result["tissue_seconds"] = self.clock.seconds(len(self.stimulation), journal.probes)
            result["idle_minutes"] = sum(trial.idle_seconds for trial in journal.trials) / 60
        result |= {"cycles": len(self.stimulation), "tissue_minutes": result["tissue_seconds"] / 60}

    @cached_property
    def network(self) -> Network | None:
        """A rate simulator's true network, or else the estimate; None before the first estimate."""
        return trained_network(self.network_arrays, self.activation)

    @cached_property
    def rule(self) -> MeasuredRule | None:
        """The plasticity that the twin has measured, under `learn_rule`."""
        return measured_rule(self.network_arrays)

    def predict(self, features: ArrayLike) -> np.ndarray:
        """Return the label, action or value for each row of `features`, by the network's mean rates."""
        return Result(self.result["status"], network=self.network, task=self.task).predict(features)

    def encode(self, features: ArrayLike) -> np.ndarray:
        """Return the stimulation [rows, electrodes] that presents `features` [rows, columns]."""
        return coding.encode(self.task, features)

    def decode(self, rates: ArrayLike) -> np.ndarray:
        """Return the label, action or value that each row of recorded `rates` [rows, channels] stands for."""
        return coding.decode(self.task, rates, self.rates.shape[1])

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
    return StoredRun(path)


class TabulatedActivation(Activation):
    """A user's own activation function as a table, so that a stored run needs none of their code.

    It interpolates linearly between the `rates` [K, 1] or [K, N] of rising `currents` [K].
    """

    currents: Tensor
    rates: Tensor

    def __init__(self, currents: np.ndarray, rates: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("currents", torch.tensor(currents))
        self.register_buffer("rates", torch.tensor(rates))

    def forward(self, current: Tensor) -> Tensor:
        currents, rates = self.currents.to(current), self.rates.to(current)
        below = torch.bucketize(current.detach().contiguous(), currents[1:-1])
        column = torch.arange(rates.shape[1], device=current.device) if rates.shape[1] > 1 else 0
        share = (current - currents[below]) / (currents[below + 1] - currents[below])
        return rates[below, column].lerp(rates[below + 1, column], share)


def tabulate(activation: Activation, n_neurons: int) -> dict[str, np.ndarray]:
    """Return the arguments of a `TabulatedActivation` with the same curve."""
    currents = FINEST * (math.asinh(REACH / FINEST) * torch.linspace(-1, 1, POINTS).double()).sinh()
    with torch.no_grad():
        rates = copy.deepcopy(activation).cpu().double()(currents[:, None].repeat(1, n_neurons))
    finite = rates.isfinite().all(1)  # an exponential overflows
    currents, rates = currents[finite], rates[finite]
    is_shared = torch.allclose(rates, rates[:, :1], rtol=1e-12, atol=0)
    return {"currents": currents.numpy(), "rates": (rates[:, :1] if is_shared else rates).numpy()}


def _activation(path: Path, about: dict[str, Any]) -> Activation:
    if table := read_file(path / "activation.npz"):
        return TabulatedActivation(table["currents"], table["rates"])
    shape = about.get("activation", {})  # each is a number, or a list with one for each neuron
    return Activation(
        **{k: torch.tensor(v, dtype=torch.float64) if isinstance(v, list) else v for k, v in shape.items()}
    )


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
