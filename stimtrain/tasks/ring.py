"""The paper's second task: a ring attractor, whose bump remembers a cue's angle (Eqs. 24 and 25)."""

import math
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.fixed_point import Solver, count_unconverged
from stimtrain.ranges import Positive, checked
from stimtrain.tasks.base import Assessment, Physics, Task
from stimtrain.tasks.bumps import BumpCost, BumpDrift
from stimtrain.tasks.criterion import Objective
from stimtrain.tasks.structure import LEARNED_COST, Structure

CUE = (0.06, 0.028, 0.012, 0.004)  # by distance from the cued neuron, at the paper's amplitude
WIDTHS = ((0.08, 0.15), (0.05, 0.1))  # in turns, indexed [post][pre] with E first
STRENGTH = 0.1
CUED_ERROR, HELD_ERROR, HELD_PEAK = 5.0, 10.0, 0.1  # the pass marks; errors in degrees
DRIFT_WEIGHT = 30.0
FEWEST_NEURONS = 10


class Ring(Structure):
    """Learned when every cued bump points to its cue and stays there, and the weights match the target.

    Args:
        goal: `structure` descends the distance to the paper's weights. `function` trains the bumps
            themselves, and asks nothing of the weights.
        amplitude: of a cue, at its centre.
    """

    name = "ring"
    cycles = 1000
    horizon = 44

    @checked("task")
    def __init__(
        self,
        n_neurons: int | None = None,
        physics: Physics | None = None,
        goal: Literal["structure", "function"] = "structure",
        amplitude: Positive = CUE[0],
    ) -> None:
        n = 100 if n_neurons is None else n_neurons
        if n < FEWEST_NEURONS:
            raise InputError(f"n_neurons={n} is too few: the ring needs at least {FEWEST_NEURONS}")
        self.goal = goal
        if goal == "function":
            self.horizon = 24
        self.n_excitatory = excitatory = n - n // 5
        inhibitory = (torch.arange(n) >= excitatory).long()
        turns = [torch.arange(size, dtype=torch.float64) / size for size in (excitatory, n - excitatory)]
        self.angles = 2 * math.pi * torch.cat(turns)
        gap = self.angles[:, None] - self.angles - math.pi * inhibitory[:, None].double()
        widths = torch.tensor(WIDTHS, dtype=torch.float64)[inhibitory[:, None], inhibitory]
        profile = ((gap.cos() - 1) / (2 * math.pi * widths) ** 2).exp()
        super().__init__(STRENGTH * profile.mul(1 - 2 * inhibitory).numpy(), physics=physics)
        self.inputs = torch.zeros(excitatory, n, dtype=torch.float64)
        self.amplitude, cued = float(amplitude), torch.arange(excitatory)
        for distance, level in enumerate(CUE):
            for side in (-distance, distance):
                self.inputs[cued, (cued + side) % excitatory] = level * (amplitude / CUE[0])

    @property
    def persistent_rates(self) -> Tensor:
        return self._bumps(self.target, self.inputs[:1])[1][0]

    def cost(self, weights: Tensor) -> Tensor:
        return self._bump_cost(weights) if self.goal == "function" else super().cost(weights)

    def assess(self, weights: Tensor) -> Assessment:
        shape = super().assess(weights) if self.goal == "structure" else Assessment(True, {})
        cued, held = self._bumps(weights.detach(), self.inputs)
        errors = {"cued_error": self._mean_error(cued), "held_error": self._mean_error(held)}
        points = errors["cued_error"] <= CUED_ERROR and errors["held_error"] <= HELD_ERROR
        peak = self._lowest_peak(held)
        # A ring that is lit all round has a peak and, by its rounding errors, an angle, but is no bump.
        dimmest, brightest = held[:, : self.n_excitatory].aminmax(dim=1)
        learned = shape.learned and points and peak >= HELD_PEAK and bool((dimmest < brightest / 2).all())
        return Assessment(learned, shape.metrics | errors | {"held_peak": peak})

    def is_learned(self, weights: Tensor) -> bool:
        if self.goal == "structure":
            return bool(self.cost(weights) <= LEARNED_COST) and self.assess(weights).learned
        holds_one = self._lowest_peak(self._bumps(weights.detach(), self.inputs[:1])[1]) >= HELD_PEAK
        return holds_one and self.assess(weights).learned

    def tolerates(self, weights: Tensor, error: float) -> bool:
        """Random errors push a bump sideways, which an error straight away from the target may not."""
        holds = Task.tolerates(self, weights, error)
        return holds and (self.goal == "function" or super().tolerates(weights, error))

    def objective(self) -> Objective:
        if self.goal == "function":
            return self.cost
        drift = BumpDrift(self.target, self._target_bumps, self.n_excitatory, self.physics.activation)

        def cost_with_drift(weights: Tensor) -> Tensor:
            cost = self.cost(weights)
            # Weights beyond the mark may hold no bump. Within it, the drift is all that is left to mend.
            room = LEARNED_COST / max(cost.item(), LEARNED_COST / 4)
            return cost + DRIFT_WEIGHT * max(1, room**2) * drift(weights, min(1, room)).square().mean()

        return cost_with_drift

    def describe(self) -> dict[str, Any]:
        extra = {"kind": "ring", "angles": self.angles.numpy(), "n_excitatory": self.n_excitatory}
        description = super().describe() | extra | {"goal": self.goal}
        if self.goal == "function":
            del description["target"]
        return description

    def _bumps(self, weights: Tensor, cues: Tensor) -> tuple[Tensor, Tensor]:
        """The rates after 300 tau_n of each cue, and 300 tau_n after it ends."""
        wait = Solver(tolerance=1e-8, max_steps=600, step=0.5, strict=False)
        cues, activation = cues.to(weights), self.physics.activation
        with count_unconverged():  # a bump that is still sliding is a result, not a failed solve
            cued = wait(weights, cues, activation).rates
            return cued, wait(weights, torch.zeros_like(cues), activation, start=cued).rates

    def _offsets(self, rates: Tensor) -> Tensor:
        """The angle, in radians, from each cue to its population vector."""
        angles = self.angles[: self.n_excitatory].to(rates)
        gap, ring = angles - angles[:, None], rates[:, : self.n_excitatory]
        return torch.atan2((ring * gap.sin()).sum(1), (ring * gap.cos()).sum(1))

    def _mean_error(self, rates: Tensor) -> float:
        return math.degrees(self._offsets(rates).abs().mean())

    def _lowest_peak(self, rates: Tensor) -> float:
        return float(rates[:, : self.n_excitatory].amax(1).min())

    @cached_property
    def _bump_cost(self) -> BumpCost:
        return BumpCost(self.inputs, self.physics.activation)

    @cached_property
    def _target_bumps(self) -> Tensor:
        return self.responses(self.target)
