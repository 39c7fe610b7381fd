"""What every task provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rules import HebbianRule
from stimtrain.randomness import stream
from stimtrain.ranges import Amount, checked
from stimtrain.tasks.criterion import Criterion, Objective
from stimtrain.tissue import wiring

PERTURBATIONS = 3  # of the weights, all of which must pass


@checked("physics")
@dataclass(frozen=True)
class Physics:
    """The tissue that a task assumes, unless told otherwise. The defaults are those of digits."""

    rule: PlasticityRule = field(default_factory=HebbianRule)
    activation: Activation = field(default_factory=Activation)
    stimulation_range: tuple[float, float] = (-0.2, 0.2)
    connection_probability: tuple[float, float] = (0.2, 0.5)  # from excitatory, from inhibitory neurons
    initial_weight: Amount = 0.015

    def __post_init__(self) -> None:
        for name in ("stimulation_range", "connection_probability"):  # YAML has only lists
            pair = np.asarray(getattr(self, name))
            if pair.shape != (2,) or pair.dtype.kind not in "iuf":
                raise InputError(f"physics.{name} must be a pair of numbers, got {getattr(self, name)!r}")
            object.__setattr__(self, name, tuple(pair.astype(float).tolist()))
        if not all(0 <= chance <= 1 for chance in self.connection_probability):
            raise InputError(
                f"physics.connection_probability must be from 0 to 1, got {self.connection_probability}"
            )


@dataclass(frozen=True)
class Assessment:
    learned: bool
    metrics: dict[str, float]


class Pairs(NamedTuple):
    inputs: Tensor  # [pairs, E]
    outputs: list[int]  # channels
    targets: Tensor  # [pairs, outputs], from 0 for silent to 1 for firing


class Task(ABC):
    """A goal for the weights. A subclass needs `cost` and `assess`; the rest has defaults.

    Attributes:
        inputs: [patterns, N], the task's own stimuli. They go straight to their neurons, whatever the
            electrodes and the stimulation range.
        amplitude: the stimulus of an input at full strength; by default the strongest among `inputs`.
        n_electrodes: of an array whose electrodes are not the neurons; `inputs` is then [patterns, E].
        cell_names: the neurons' names, if they come from a connectome.
        cycles: the default budget.
        horizon: a first guess at the cycles needed, with which the planner starts.
        lasts: the minutes for which the task must go on passing while the tissue rests.
        rests_on_estimate: whether part of the test is beyond any probe, so that fresh recordings must
            check the estimate on which it is judged; see `tolerates`.
    """

    name = "task"
    cycles = 1000
    horizon = 250
    lasts = 0.0
    n_electrodes: int | None = None
    rests_on_estimate = False
    cell_names: list[str] | None = None

    def __init__(self, n_neurons: int, physics: Physics | None = None, inputs: Tensor | None = None) -> None:
        self.n_neurons = n_neurons
        self.physics = physics or Physics()
        self.inputs = torch.zeros(0, n_neurons, dtype=torch.float64) if inputs is None else inputs
        self.amplitude = float(self.inputs.abs().max()) if self.inputs.numel() else 0.0

    def criteria(self) -> list[Criterion[Any]]:
        """Return the conditions that training plans for and tests: by default one, from the members below."""
        return [Criterion(self)]

    @property
    def persistent_rates(self) -> Tensor:
        """Rates [N] that the learned network should keep up with no input. Such activity is no runaway."""
        return torch.zeros(self.n_neurons)

    def input_output_neurons(self) -> list[int]:
        """Return the neurons that `describe` names as the task's inputs and outputs, if it names any."""
        description = self.describe()
        return [int(i) for key in ("input_neurons", "output_neurons") for i in description.get(key, ())]

    @abstractmethod
    def cost(self, weights: Tensor) -> Tensor:
        """Return the paper's U_task (Eqs. 3 and 4), a differentiable scalar that is logged every cycle."""

    @abstractmethod
    def assess(self, weights: Tensor) -> Assessment:
        """Say whether a network with `weights` [N, N] has learned the task, with the figures that decide."""

    def regularization(self, weights: Tensor) -> Tensor:
        """Return the paper's U_reg (Eq. 13), a differentiable scalar."""
        return weights.new_zeros(())

    def objective(self) -> Objective:
        """Return what planners minimise: 0 or more, and of order 1 for an untrained network.

        It is called many times on similar weights, so it may keep warm starts between calls.
        """
        return lambda weights: self.cost(weights) + self.regularization(weights)

    def is_learned(self, weights: Tensor) -> bool:
        """Return `assess(weights).learned`. A subclass may answer sooner when it is far from learned."""
        return self.assess(weights).learned

    @property
    def probed_inputs(self) -> Tensor:
        """The inputs [patterns, N] that are among each cycle's probes."""
        return self.inputs[:0]

    @property
    def confirming_inputs(self) -> Tensor:
        """The inputs [patterns, N] whose recorded responses go to `confirms`."""
        return self.probed_inputs

    def confirms(self, responses: Tensor, error: float) -> bool:
        """Say whether `responses` to `confirming_inputs` show the task learned, even if `error` off."""
        return True

    def tolerates(self, weights: Tensor, error: float) -> bool:
        """Say whether what no probe can show still holds if each row of `weights` is `error` off in norm.

        It is asked with the error that fresh recordings reveal. By default a few random errors are tried.
        """
        rng, spread = stream(0, "errors"), error / self.n_neurons**0.5
        draws = (rng.normal(0, spread, weights.shape) for _ in range(PERTURBATIONS if error else 1))
        return all(self.is_learned(weights + torch.as_tensor(draw).to(weights)) for draw in draws)

    def pairs(self) -> Pairs | None:
        """Return what `controller=pairing` stimulates together, if each input has outputs of its own."""
        return None

    def needs(self, lost: Sequence[int]) -> list[int]:
        """Return those of the `lost` channels without which the task cannot be taught or confirmed."""
        return []

    def responses(self, weights: Tensor) -> Tensor:
        """Return the rates [patterns, N] that the inputs evoke (Eq. 5), differentiable in `weights`."""
        # A network in training may oscillate or hold a marginal state, and must be scored all the same.
        solver = Solver(
            tolerance=1e-9 if weights.dtype == torch.float64 else 1e-6, max_steps=600, strict=False
        )
        return solver(weights, self.inputs.to(weights), self.physics.activation).rates

    def in_currents(self, currents: Tensor, activation: Activation) -> Self:
        """Return this task for cells with that `activation`, in which the inputs cause these `currents`."""
        task = copy.copy(self)
        task.inputs, task.physics = currents, replace(self.physics, activation=activation)
        return task

    def with_exposure(self, exposure: float) -> Self:
        """Return this task for probes in which a channel at the maximal rate gives `exposure` spikes."""
        return self

    def with_row_seconds(self, seconds: float) -> Self:
        """Return this task for a rig that holds each row of a sequence for `seconds`."""
        return self

    def describe(self) -> dict[str, Any]:
        """Return what a report needs, as JSON values and NumPy arrays. `kind` picks the figures."""
        return {
            "kind": "custom",
            "name": self.name,
            "inputs": self.inputs.numpy(),
            "amplitude": self.amplitude,
            "cell_names": self.cell_names,
        }

    # The simulated tissue that goes with the task. A subclass may override any of these three.

    def signs(self) -> Tensor:
        """Return the types [N] of a simulated network's neurons: +1 excitatory, -1 inhibitory."""
        return wiring.default_signs(self.n_neurons)

    def draw_mask(self, rng: np.random.Generator) -> Tensor:
        """Return which synapses [N, N] a simulated network has."""
        return wiring.random_mask(self.signs(), self.physics.connection_probability, rng)

    def naive_network(
        self, seed: int = 0, mask: Tensor | None = None, signs: Tensor | None = None
    ) -> Network:
        """Return an untrained network to simulate, on the task's own kind of wiring unless one is given."""
        rng, physics = stream(seed, "network"), self.physics
        mask = self.draw_mask(rng) if mask is None else mask
        signs = self.signs() if signs is None else signs
        return wiring.random_network(mask, signs, physics.initial_weight, physics.activation, rng)
