"""A stored run, and what its stored weights do when they are given inputs again."""

from functools import cached_property

import numpy as np
import torch

from stimtrain.model.fixed_point import Solver
from stimtrain.monitoring.summary import ESTIMATED, SIMULATED
from stimtrain.runs.stored_run import StoredRun

Series = tuple[np.ndarray, np.ndarray]  # cycles, and the values at them

MOST_FRAMES, MOST_PATTERNS = 16, 10
_SOLVER = Solver(tolerance=1e-6, max_steps=600, step=0.5, strict=False)  # the ring's "300 tau_n"


class Replay:
    """Uses a simulator's true weights, and otherwise the estimate.

    Attributes:
        frames: the indices of the snapshots that are replayed, and `frame_cycles` their cycles.
        upkeep_from: the cycle after which the task was only being held, if it was.
        unsettled: how many of the responses asked for were still changing after 300 tau_n.
        weights_source: where the weights come from, `model_source` whatever is computed from them, and
            `score_source` the logged cost, accuracy and outputs, which a culture gives by itself.
    """

    def __init__(self, run: StoredRun) -> None:
        self.run, self.task, self.result, self.scalars = run, run.task, run.result, run.scalars
        self.n_cycles, self.n_neurons = len(run.stimulation), run.rates.shape[1]
        self.weights = run.estimate if run.weights is None else run.weights
        kept_for = run.result["upkeep_cycles"]
        self.upkeep_from = run.result["cycles"] - kept_for if kept_for else None
        self.frames = self.stages(MOST_FRAMES)
        self.frame_cycles = run.snapshot_cycles[self.frames]
        self.unsettled = 0

        self.weights_source = self.model_source = ESTIMATED if run.weights is None else SIMULATED
        if run.weights is not None and not run.network_arrays["weights_are_network"]:
            self.model_source = "rate model, true weights"
        responds = run.weights is not None and run.result["judged_on"] in ("true responses", "episodes")
        self.score_source = SIMULATED if responds else self.model_source

    def logged(self, labels: dict[str, str]) -> dict[str, Series]:
        """Return those of the scalars that the run has, each under the label that its tag maps to."""
        return {label: self.scalars[tag] for tag, label in labels.items() if tag in self.scalars}

    def stages(self, most: int) -> np.ndarray:
        """Return the indices of up to `most` snapshots: the last, and others spread over the training."""
        cycles, start = self.run.snapshot_cycles, self.upkeep_from
        if len(cycles) <= most:
            return np.arange(len(cycles))
        wanted = np.linspace(0, cycles[-1], most) if start is None else np.linspace(0, start, most - 1)
        return np.unique([np.abs(cycles - cycle).argmin() for cycle in [*wanted, cycles[-1]]])

    def staged(self, most: int = 5) -> dict[str, np.ndarray]:
        """Return the weights at a few stages and then any target, each by its label."""
        shown = {f"cycle {self.run.snapshot_cycles[k]}": self.run.snapshots[k] for k in self.stages(most)}
        return shown | ({"target": self.task["target"]} if "target" in self.task else {})

    def settle(self, weights: np.ndarray, stimuli: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """Return the rates [..., N] after 300 tau_n of `stimuli`, from rest or from `start`."""
        run, activation = self.run, self.run.activation
        # In float64, for which training has already compiled the solver.
        matrix, currents = (torch.tensor(part, dtype=torch.float64) for part in (weights, stimuli))
        if run.weights is None and run.network is not None:  # an estimate has its own reach and cells
            currents, activation = run.network.currents(currents), run.network.activation
        elif run.electrode_count is not None:
            reach = run.diagnostics["true_reach" if "true_reach" in run.diagnostics else "reach"]
            currents = currents @ currents.new_tensor(reach.T)
        state = _SOLVER(matrix, currents, activation, None if start is None else matrix.new_tensor(start))
        self.unsettled += int((~state.converged).sum())
        return state.rates.float().numpy()

    def over_time(self, stimuli: np.ndarray) -> np.ndarray:
        """Return the rates [frames, ..., N] that `stimuli` evoke at each frame."""
        return np.stack([self.settle(self.run.snapshots[frame], stimuli) for frame in self.frames])

    @cached_property
    def bulk_rates(self) -> np.ndarray:
        """[frames, patterns, neurons]: the bulk's responses to the first few of the task's inputs."""
        return self.over_time(self.task["inputs"][:MOST_PATTERNS])[..., self.bulk]

    @cached_property
    def inhibitory(self) -> np.ndarray:
        """[N], bool. The estimate's types count only where the weights do not tell."""
        outgoing = self.weights.sum(0)
        return np.where(outgoing != 0, outgoing, self.run.signs) < 0

    @cached_property
    def bulk(self) -> np.ndarray:
        """[N], bool: neither input nor output."""
        visible = [*self.task.get("input_neurons", ()), *self.task.get("output_neurons", ())]
        return ~np.isin(np.arange(self.n_neurons), visible)

    def populations(self) -> dict[str, np.ndarray]:
        """Return the indices of each kind of neuron that there is."""
        prefix = "" if self.bulk.all() else "bulk "
        groups = {
            "input": np.asarray(self.task.get("input_neurons", ()), dtype=int),
            "output": np.asarray(self.task.get("output_neurons", ()), dtype=int),
            f"{prefix}E": np.flatnonzero(self.bulk & ~self.inhibitory),
            f"{prefix}I": np.flatnonzero(self.bulk & self.inhibitory),
        }
        return {name: members for name, members in groups.items() if len(members)}
