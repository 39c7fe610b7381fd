"""What is known of a tissue."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from stimtrain.model.network import Network
from stimtrain.model.observation import Observation
from stimtrain.model.plasticity import PlasticityRule


@dataclass(frozen=True)
class Belief:
    """An estimator's posterior over the tissue: a mean network, and draws around it.

    Attributes:
        rule: the plasticity to predict with.
        observation: how rates become readings. Exact recordings are the case of no variance.
        currents: maps a task's inputs [rows, E] to the currents [rows, N] that they cause.
        draw: returns up to so many weights [N, N], as far from the mean as the truth may be.
        pace: of the tissue's plasticity, relative to the assumed rule's.
        highest_rate: that no stimulus should exceed, since the tissue would then be near igniting.
    """

    network: Network
    rule: PlasticityRule
    observation: Observation
    currents: Callable[[Tensor], Tensor]
    draw: Callable[[int], list[Tensor]]
    pace: float = 1.0
    highest_rate: float = math.inf
