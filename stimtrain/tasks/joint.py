"""Learning a second task while keeping the first."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.activation import Activation
from stimtrain.model.network import Network
from stimtrain.tasks.base import Assessment, Task
from stimtrain.tasks.criterion import Criterion, Objective


class Joint(Task):
    """Learned when `new` is learned and `kept` still is. It is drawn, and simulated, as `new`."""

    kept: Task

    def __init__(self, new: Task, kept: Task) -> None:
        if new.n_neurons != kept.n_neurons:
            raise InputError(
                f"the task to keep has {kept.n_neurons} neurons and the new one {new.n_neurons}: "
                f"set n_neurons={kept.n_neurons}"
            )
        super().__init__(new.n_neurons, new.physics, new.inputs)
        self.new, self.kept = new, kept
        self.name, self.cycles, self.horizon = new.name, new.cycles, new.horizon
        self.lasts, self.n_electrodes = max(new.lasts, kept.lasts), new.n_electrodes
        self.highest_rate = min(new.highest_rate, kept.highest_rate)
        self.activity_price = new.activity_price
        self.revival, self.scaffold = new.revival, new.scaffold
        self.rests_on_estimate = new.rests_on_estimate or kept.rests_on_estimate

    def criteria(self) -> list[Criterion[Any]]:
        kept = self.kept.criteria()
        for criterion in kept:
            criterion.is_kept = True
        return self.new.criteria() + kept

    @property
    def probed_inputs(self) -> Tensor:
        return torch.cat([self.new.probed_inputs, self.kept.probed_inputs])

    @property
    def persistent_rate(self) -> float:
        return max(self.new.persistent_rate, self.kept.persistent_rate)

    def cost(self, weights: Tensor) -> Tensor:
        return self.new.cost(weights) + self.kept.cost(weights)

    def regularization(self, weights: Tensor) -> Tensor:
        return torch.maximum(self.new.regularization(weights), self.kept.regularization(weights))

    def objective(self) -> Objective:
        new, kept = self.new.objective(), self.kept.objective()
        return lambda weights: new(weights) + kept(weights)

    def assess(self, weights: Tensor) -> Assessment:
        new, kept = self.new.assess(weights), self.kept.assess(weights)
        kept_metrics = {f"kept_{name}": value for name, value in kept.metrics.items()}
        return Assessment(new.learned and kept.learned, new.metrics | kept_metrics)

    def is_learned(self, weights: Tensor) -> bool:
        return self.new.is_learned(weights) and self.kept.is_learned(weights)

    @property
    def confirming_inputs(self) -> Tensor:
        return torch.cat([self.new.confirming_inputs, self.kept.confirming_inputs])

    def confirms(self, responses: Tensor, error: float) -> bool:
        split = len(self.new.confirming_inputs)
        return self.new.confirms(responses[:split], error) and self.kept.confirms(responses[split:], error)

    def tolerates(self, weights: Tensor, error: float) -> bool:
        return all(task.tolerates(weights, error) for task in (self.new, self.kept) if task.rests_on_estimate)

    def needs(self, lost: Sequence[int]) -> list[int]:
        return sorted({*self.new.needs(lost), *self.kept.needs(lost)})

    def describe(self) -> dict[str, Any]:
        return self.new.describe()

    def in_currents(self, currents: Tensor, activation: Activation) -> Self:
        """`currents` are those of the new task's inputs, and then of every kept task's; see `through`."""
        count = len(self.new.inputs)
        if len(currents) != (wanted := _count_inputs(self)):
            raise ValueError(f"the new and the kept tasks have {wanted} inputs, got {len(currents)} currents")
        new = self.new.in_currents(currents[:count], activation)
        return self.with_parts(new, self.kept.in_currents(currents[count:], activation))

    def through(self, network: Network) -> Self:
        return self.with_parts(self.new.through(network), self.kept.through(network))

    def with_exposure(self, exposure: float) -> Self:
        return self.with_parts(self.new.with_exposure(exposure), self.kept.with_exposure(exposure))

    def with_parts(self, new: Task, kept: Task) -> Self:
        """Return a copy with other versions of the same two tasks."""
        joint = copy.copy(self)
        joint.new, joint.kept, joint.inputs, joint.physics = new, kept, new.inputs, new.physics
        return joint


def _count_inputs(task: Task) -> int:
    return len(task.inputs) + (_count_inputs(task.kept) if isinstance(task, Joint) else 0)
