"""A structural task: the weights themselves must match a target (the paper's Eq. 3)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from stimtrain.errors import InputError, refuse
from stimtrain.model.fixed_point import PRECISE
from stimtrain.model.rules import HebbianRule
from stimtrain.tasks.base import Assessment, Physics, Task
from stimtrain.tasks.criterion import Criterion

LEARNED_COST = 0.05
EXCITED = 0.3  # the rate of all cells, from which any activity that the target can hold is reached


def ring_physics() -> Physics:
    rule = HebbianRule(eta=1.0, theta=(0.2, 0.16), beta2=1.25, bound=0.1)
    return Physics(rule, stimulation_range=(-0.4, 0.4), connection_probability=(1.0, 1.0))


class Structure(Task):
    """Learned when the squared error, relative to the target and averaged over E/I blocks, is at most 0.05.

    `target` [N, N] is signed, with postsynaptic rows. A column of zeros is an excitatory neuron.
    """

    name = "structure"
    cycles = 3000
    horizon = 300
    rests_on_estimate = True

    def __init__(
        self, target: ArrayLike, *, names: Sequence[str] | None = None, physics: Physics | None = None
    ) -> None:
        matrix = np.array(target, dtype=float)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"a target must be a square matrix, got shape {matrix.shape}")
        if not np.isfinite(matrix).all() or not matrix.any():
            raise InputError("a target must be finite, and hold at least one synapse")
        self.names = [str(k + 1) for k in range(len(matrix))] if names is None else list(names)
        refuse(
            [
                f"column {self.names[column]} of the target has both signs, but a neuron is either "
                "excitatory or inhibitory (rows are postsynaptic: is the matrix transposed?)"
                for column in np.flatnonzero((matrix > 0).any(0) & (matrix < 0).any(0))[:5]
            ]
        )
        super().__init__(len(matrix), physics or ring_physics())
        self.target = torch.as_tensor(matrix)
        self._importance = block_importance(self.target, self.signs())

    def criteria(self) -> list[Criterion[Any]]:
        criterion = Criterion(self)
        criterion.is_structural = "target" in self.describe()  # a ring may ask for its function alone
        return [criterion]

    @property
    def persistent_rates(self) -> Tensor:
        excited = torch.full_like(self.target[0], EXCITED)
        return PRECISE(self.target, 0 * excited, self.physics.activation, excited).rates

    def signs(self) -> Tensor:
        return 1 - 2 * (self.target < 0).any(0).double()

    def cost(self, weights: Tensor) -> Tensor:
        return (self._importance.to(weights) * (weights - self.target.to(weights)).square()).sum()

    def assess(self, weights: Tensor) -> Assessment:
        cost = float(self.cost(weights.detach()))
        return Assessment(cost <= LEARNED_COST, {"structural_cost": cost})

    def tolerates(self, weights: Tensor, error: float) -> bool:
        """Take the worst case, in which all of the error leads straight away from the target."""
        away = weights - self.target.to(weights)
        away = away if away.any() else weights
        return self.is_learned(weights + away / away.norm() * error * self.n_neurons**0.5)

    def needs(self, lost: Sequence[int]) -> list[int]:
        """The synapses of a neuron that is not recorded can be neither set nor checked."""
        return list(lost)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"kind": "structure", "names": self.names, "target": self.target.numpy()}


def block_importance(target: Tensor, signs: Tensor) -> Tensor:
    """The paper's w: each block counts alike, and one that is all zero is set against the whole target."""
    types = [signs == sign for sign in signs.unique()]
    importance = torch.zeros_like(target)
    for post in types:
        for pre in types:
            block = post[:, None] & pre
            importance[block] = 1 / (target[block].square().sum() or target.square().sum())
    return importance / len(types) ** 2
