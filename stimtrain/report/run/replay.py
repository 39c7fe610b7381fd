"""A stored run, and what its stored weights do when they are given inputs again."""

from functools import cached_property

import numpy as np
import torch

from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.runs.stored_run import StoredRun

MOST_FRAMES = 16
_SOLVER = Solver(tolerance=1e-6, max_steps=600, step=0.5, strict=False)  # the ring's "300 tau_n"


class Replay:
    """Attributes:
    frames: the indices of the snapshots that are replayed, and `frame_cycles` their cycles.
    unsettled: how many of the responses asked for were still changing after 300 tau_n.
    """

    def __init__(self, run: StoredRun) -> None:
        self.run, self.task = run, run.task
        self.n_cycles, self.n_neurons = len(run.stimulation), run.rates.shape[1]
        self.has_array = run.electrode_count is not None
        self.weights = run.estimate if run.weights is None else run.weights
        self.frames = self.stages(MOST_FRAMES)
        self.frame_cycles = run.snapshot_cycles[self.frames]
        self.unsettled = 0

    def stages(self, most: int) -> np.ndarray:
        """The indices of up to `most` snapshots, spread over the training, and of the last one."""
        cycles, start = self.run.snapshot_cycles, self.upkeep_from
        if len(cycles) <= most:
            return np.arange(len(cycles))
        wanted = (
            np.linspace(0, cycles[-1], most)
            if start is None
            else [*np.linspace(0, start, most - 1), cycles[-1]]
        )
        return np.unique([np.abs(cycles - cycle).argmin() for cycle in wanted])

    @property
    def upkeep_from(self) -> int | None:
        """The cycle after which the task was only being held."""
        kept_for = self.run.result.get("upkeep_cycles")
        return self.run.result["cycles"] - kept_for if kept_for else None

    @property
    def judges_singular_value(self) -> bool:
        """False if the test of an association rested on its responses alone."""
        result, is_stdp = self.run.result, self.run.settings.get("tissue.plasticity") == "stdp"
        is_stdp |= self.run.settings.get("tissue") == "STDPTissue"
        return not (
            is_stdp
            or result.get("judged_on") == "true responses"
            or result.get("test") == "recorded responses"
        )

    @property
    def input_channels(self) -> np.ndarray:
        """The task's inputs: electrodes on an array, and otherwise neurons."""
        return np.asarray(self.task.get("input_channels", self.task.get("input_neurons", ())), dtype=int)

    def currents(self, stimuli: np.ndarray) -> np.ndarray:
        """The currents [..., N] that `stimuli` cause, by the reach and biases that go with the weights."""
        if self._calibrated is not None:
            return self._calibrated.currents(torch.tensor(stimuli, dtype=torch.float64)).numpy()
        found = self.run.diagnostics
        return (
            stimuli @ found["true_reach" if "true_reach" in found else "reach"].T
            if self.has_array
            else stimuli
        )

    @cached_property
    def _calibrated(self) -> Network | None:
        """The estimate, if its weights are drawn and mean nothing without its own cells and reach."""
        network = self.run.network if self.run.weights is None else None
        return network if network is not None and network.reach is not None else None

    def settle(self, weights: np.ndarray, stimuli: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """The rates [..., N] after 300 tau_n of `stimuli`, from rest or from `start`."""
        # In float64, for which training has already compiled the solver.
        matrix, drive = (
            torch.tensor(part, dtype=torch.float64) for part in (weights, self.currents(stimuli))
        )
        initial = None if start is None else torch.tensor(start, dtype=torch.float64)
        state = _SOLVER(matrix, drive, (self._calibrated or self.run).activation, initial)
        self.unsettled += int((~state.converged).sum())
        return state.rates.float().numpy()

    def over_time(self, stimuli: np.ndarray) -> np.ndarray:
        """The rates [frames, ..., N] that `stimuli` evoke at each frame."""
        return np.stack([self.settle(self.run.snapshots[frame], stimuli) for frame in self.frames])

    @cached_property
    def evoked(self) -> np.ndarray:
        """[frames, patterns, N]: the responses to the task's own inputs."""
        return self.over_time(self.task["inputs"])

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

    def driven_patterns(self) -> list[int]:
        """The task's inputs that stimulate any neuron at all."""
        return np.flatnonzero(self.task["inputs"].any(1)).tolist()

    def populations(self) -> dict[str, np.ndarray]:
        """The indices of each kind of neuron that there is."""
        prefix = "" if self.bulk.all() else "bulk "
        groups = {
            "input": np.asarray(self.task.get("input_neurons", ()), dtype=int),
            "output": np.asarray(self.task.get("output_neurons", ()), dtype=int),
            f"{prefix}E": np.flatnonzero(self.bulk & ~self.inhibitory),
            f"{prefix}I": np.flatnonzero(self.bulk & self.inhibitory),
        }
        return {name: members for name, members in groups.items() if len(members)}

    def electrodes(self) -> dict[str, np.ndarray]:
        """The indices of an array's electrodes that are the task's inputs, and of the others."""
        others = np.setdiff1d(np.arange(self.run.stimulation.shape[1]), self.input_channels)
        groups = {"input": self.input_channels, "other": others}
        return {name: members for name, members in groups.items() if len(members)}
