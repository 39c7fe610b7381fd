"""What a rig can deliver: which neurons each electrode reaches, and at which amplitudes."""

import math
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from stimtrain.errors import InputError, refuse
from stimtrain.randomness import stream
from stimtrain.ranges import Positive, PositiveCount, Switch, checked

ROUNDING = 1e-6  # a sum that exceeds a limit by less than this share does so by rounding alone


@checked("electrodes")
class Electrodes(nn.Module):
    """Maps electrode amplitudes [..., E] to the stimulation [..., N] that the neurons receive.

    Args:
        reach: [N, E], the share of each electrode's amplitude that a neuron receives. Rows sum to at
            most 1, which keeps every neuron within the range. `None` is one electrode for each neuron.
        stimulation_range: the paper's (f_min, f_max), in units of r_max.
        positive_only: no amplitude below 0.
        levels: how many evenly spaced amplitudes there are; 2 with `positive_only` is on/off.
        count: so many electrodes that are not the recorded channels, and whose reach is not known, as on a
            multi-electrode array. A stimulation is then their amplitudes [..., count], and not [..., N].
        known_reach: [N, count], what is known of that reach beforehand, where 1 passes the whole amplitude
            on. The twin starts from it, and corrects it by the recordings.

    Attributes:
        total: the most that a stimulation's absolute values may sum to; see `Limits.total`.
    """

    reach: Tensor | None
    known_reach: Tensor | None

    def __init__(
        self,
        n_neurons: int,
        stimulation_range: tuple[float, float],
        *,
        reach: Tensor | None = None,
        positive_only: Switch = False,
        levels: Annotated[int, Field(description="a whole number of at least 2", ge=2)] | None = None,
        count: PositiveCount | None = None,
        known_reach: Tensor | None = None,
    ) -> None:
        super().__init__()
        low, high = stimulation_range
        problems = []
        if not -math.inf < low < high < math.inf:
            problems.append(f"the stimulation range {low} to {high} is empty or not finite")
        elif not low <= 0 < high:
            problems.append(f"the stimulation range {low} to {high} must hold 0 and some positive amplitude")
        if reach is not None and (
            len(reach) != n_neurons or not (reach.min() >= 0 and reach.sum(1).max() <= 1 + 1e-9)
        ):
            problems.append(f"reach needs {n_neurons} rows of shares of at least 0 that sum to at most 1")
        if count and reach is not None:
            problems.append("electrodes.count is for a reach that is not known, so it excludes a reach")
        if known_reach is not None and not (
            known_reach.shape == (n_neurons, count) and known_reach.min() >= 0
        ):
            problems.append("known_reach needs a count, and [n_neurons, count] numbers of at least 0")
        refuse(problems)
        self.n_neurons = n_neurons
        self.count, self.total = count, math.inf
        self.n_electrodes = (count or n_neurons) if reach is None else reach.shape[1]
        self.low, self.high = 0.0 if positive_only else float(low), float(high)
        self.levels = levels
        self.register_buffer("reach", reach)
        self.register_buffer("known_reach", known_reach)

    @property
    def width(self) -> int:
        """How many numbers a stimulation has, as it is sent to the tissue."""
        return self.count or self.n_neurons

    @property
    def one_per_neuron(self) -> bool:
        """Whether electrode i is meant for neuron i alone."""
        return self.reach is None and self.count is None

    def forward(self, amplitudes: Tensor) -> Tensor:
        return amplitudes if self.reach is None else amplitudes @ self.reach.to(amplitudes).T

    @property
    def least_dose(self) -> float:
        """The smallest `total` that can be kept: 0, unless none of the levels is."""
        return 0.0 if self.levels is None else self.n_electrodes * self._spread * abs(self._weakest_level)

    def limit(self, amplitudes: Tensor) -> Tensor:
        """The nearest amplitudes that the rig can produce, scaled down where a row exceeds `total`."""
        amplitudes = amplitudes.clamp(self.low, self.high)
        if self.levels is not None:
            amplitudes = self.low + self._spacing * ((amplitudes - self.low) / self._spacing).round()
        if self.total == math.inf:
            return amplitudes
        dose = self(amplitudes).abs().sum(-1, keepdim=True)
        if self.levels is None:
            return amplitudes * (self.total / dose.clamp_min(self.total))
        return amplitudes.where(dose <= self.total * (1 + ROUNDING), self._fewer_steps(amplitudes))

    def deliver(self, amplitudes: Tensor) -> Tensor:
        """The float64 stimulation for the nearest feasible amplitudes, with no rounding out of range."""
        stimulation = self(self.limit(amplitudes.detach().double())).clamp(self.low, self.high)
        return within_total(stimulation, self.total)

    @property
    def _spacing(self) -> float:
        assert self.levels
        return (self.high - self.low) / (self.levels - 1)

    @property
    def _weakest_level(self) -> float:
        return self.low + self._spacing * round(-self.low / self._spacing)

    @property
    def _spread(self) -> float:
        """The most that a unit of one electrode's amplitude adds to a stimulation's sum."""
        return 1.0 if self.reach is None else float(self.reach.sum(0).max())

    def _fewer_steps(self, amplitudes: Tensor) -> Tensor:
        """Scale amplitudes that are on the levels down to `total`, and keep them on the levels.

        Rounding each one down could switch them all off, so the running sum of their steps is rounded.
        """
        steps = ((amplitudes.detach().double() - self._weakest_level) / self._spacing).round()
        allowed = math.floor((self.total - self.least_dose) / (self._spread * self._spacing) + ROUNDING)
        running = steps.abs().cumsum(-1)
        # An offset that differs from row to row, so that no electrode is always the one left out.
        offset = (running.sum(-1, keepdim=True) * math.sqrt(2)).frac()
        kept = (running * allowed / running[..., -1:].clamp_min(max(allowed, 1)) + offset).floor()
        steps = steps.sign() * kept.diff(dim=-1, prepend=torch.zeros_like(offset))
        level = (steps + round(-self.low / self._spacing)).to(amplitudes)
        return self.low + self._spacing * level


def within_total(stimulation: Tensor, total: float) -> Tensor:
    """Scale down each row of a float64 `stimulation` whose absolute values, in any order, sum to more."""
    if total == math.inf:
        return stimulation
    dose = stimulation.abs().sum(-1, keepdim=True)
    return stimulation.where(dose <= total * (1 - 1e-13), stimulation * (total * (1 - 1e-12) / dose))


def by_electrode(values: Tensor, electrodes: Electrodes) -> Tensor:
    """Sums `values` [..., N] over each electrode's reach: the transpose of the map to the neurons."""
    return values if electrodes.reach is None else values @ electrodes.reach.to(values)


def groups(n_neurons: int, size: int = 2) -> Tensor:
    """The reach of electrodes that each drive `size` consecutive neurons alike."""
    if not (isinstance(size, int) and 1 <= size <= n_neurons):
        raise InputError(f"electrodes.size must be a whole number from 1 to {n_neurons}, got {size}")
    return nn.functional.one_hot(torch.arange(n_neurons) // size).double()


@checked("electrodes")
def array(n_neurons: int, side: PositiveCount = 8, spread: Positive = 0.5, seed: int = 0) -> Tensor:
    """The reach of a `side` x `side` grid over scattered neurons.

    An electrode's effect falls off as a Gaussian of width `spread`, in units of the grid's pitch. The
    shares are scaled so that the best-covered neuron receives the full range when all electrodes agree.
    """
    neurons = stream(seed, "positions").uniform(0, side, (n_neurons, 1, 2))
    sites = np.indices((side, side)).reshape(2, -1).T + 0.5
    effect = np.exp(-((neurons - sites) ** 2).sum(-1) / (2 * spread**2))
    if not effect.any():
        raise InputError(f"electrodes.spread={spread} is too narrow to reach any neuron")
    return torch.as_tensor(effect / effect.sum(1).max())
