"""What is known of a tissue."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from stimtrain.model.network import Network
from stimtrain.model.observation import Observation
from stimtrain.model.plasticity import PlasticityRule


class StandIns(NamedTuple):
    """Two cells, one of each type, that fire steadily at `rate` in place of those that are not recorded.

    The rest are as in `Network`, for their synapses [N, 2]. What these give now is part of the bias.
    """

    rate: float
    weights: Tensor
    mask: Tensor
    size_scale: Tensor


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
        stand_ins: for unrecorded cells, whose synapses learn too.
        draw_paces: returns so many factors [count, N, N] on each synapse's predicted change, as far from 1
            as the truth may be. None if the wiring is known.
    """

    network: Network
    rule: PlasticityRule
    observation: Observation
    currents: Callable[[Tensor], Tensor]
    draw: Callable[[int], list[Tensor]]
    pace: float = 1.0
    highest_rate: float = math.inf
    stand_ins: StandIns | None = None
    draw_paces: Callable[[int], Tensor] | None = None
