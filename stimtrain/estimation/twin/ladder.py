"""Finds how strong a probe may be before it rewrites the tissue."""

import logging
import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from stimtrain.estimation import probes
from stimtrain.estimation.bench import Bench

log = logging.getLogger(__name__)

DOSES = (0, 4, 8, 16)  # probes at the amplitude on trial, before each look at the reference
REPEATS = 8  # of the reference at each look
LEAST_CHANGE, ERRORS = 0.08, 3.0  # of the mean rate, and in standard errors; two looks running must show it
BURST = 1.5  # times the median, from which a probe is left out
MOST_LOST = 3  # looks without a recording, after which the ladder gives up


@dataclass
class Climb:
    """How far a ladder has come.

    Attributes:
        rung: the highest that has passed, and `harmful` the amplitude that has not.
        first: the reference's mean rates at its first look.
        doses: how many have passed on this rung. `is_suspect` says that the last look showed a change.
    """

    rung: int = 0
    harmful: float = math.inf
    first: list[float] = field(default_factory=list)
    doses: int = 0
    is_suspect: bool = False
    lost: int = 0


class Ladder(nn.Module):
    """Doubles the probes' amplitude, from a quarter of the task's up to it, while the tissue stays as it was.

    The reference has all electrodes at the last harmless amplitude. The cells' mean response to it includes
    what their synapses carry, so it is repeated between growing doses of probes at the next amplitude.
    A change shows only once it has done some harm, so nothing stronger than the task's inputs is tried.
    """

    def __init__(self, bench: Bench) -> None:
        super().__init__()
        high = bench.electrodes.high
        self._bench, self.climb, top = bench, Climb(), min(bench.task.amplitude or high, high)
        self._rungs = sorted({bench.up_to(top / parts).electrodes.high for parts in (4, 2, 1)})
        if self._rungs[0] > top / 2:  # electrodes with a few levels have no gentle reference
            self._rungs = self._rungs[-1:]

    @property
    def harmless(self) -> float:
        """The amplitude for probes."""
        return self._rungs[self.climb.rung]

    @property
    def is_climbing(self) -> bool:
        return self.harmless < self._rungs[-1] and self.climb.harmful == math.inf

    def probes(self) -> Tensor:
        """Return the next dose, followed by the reference."""
        count = 0 if self.climb.is_suspect else DOSES[self.climb.doses]
        return torch.cat([probes.calibrating(self._bench.up_to(self._next), count), self._reference()])

    def forward(self, stimulation: Tensor, rates: Tensor) -> bool:
        """Take in a trial of probes, and return whether it was one of those that `probes` gives."""
        climb, reference = self.climb, self._reference()
        if len(rates) < REPEATS or not torch.allclose(stimulation[-REPEATS:].to(reference), reference):
            return False
        look = [rate for rate in rates[-REPEATS:].nanmean(1).tolist() if math.isfinite(rate)]
        if len(look) >= REPEATS / 2:
            climb.first = climb.first or look
            self._note(_differ(climb.first, look))
        elif (lost := climb.lost + 1) < MOST_LOST:
            climb.lost = lost
        else:  # the rig cannot record the reference, and the task's inputs must be borne in any case
            self.climb = Climb(len(self._rungs) - 1)
        return True

    def objection(self) -> str | None:
        """Say that the task's own inputs are too strong, if they are."""
        if self.climb.harmful == math.inf:
            return None
        return (
            f"probes at an amplitude of {self.climb.harmful:g} rewrite the tissue, and the task's inputs "
            f"reach {self._bench.task.amplitude:g}. Try task.amplitude={self.harmless:g}"
        )

    def get_extra_state(self) -> dict[str, Any]:
        return asdict(self.climb)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.climb = Climb(**state)

    @property
    def _next(self) -> float:
        return self._rungs[self.climb.rung + 1]

    def _note(self, has_changed: bool) -> None:
        climb = self.climb
        if has_changed and climb.is_suspect:
            climb.harmful = self._next
            log.warning("Stronger probes changed the tissue, so the survey stays at %g.", self.harmless)
            return
        climb.doses, climb.is_suspect = climb.doses + (not has_changed), has_changed
        if climb.doses == len(DOSES):
            self.climb = Climb(climb.rung + 1)

    def _reference(self) -> Tensor:
        electrodes = self._bench.up_to(self.harmless).electrodes
        shape = REPEATS, electrodes.n_electrodes
        return electrodes.deliver(torch.full(shape, math.inf, device=self._bench.device))


def _differ(first: list[float], later: list[float]) -> bool:
    before, after = (look[look <= BURST * np.median(look)] for look in map(np.array, (first, later)))
    error = math.sqrt(sum(look.var(ddof=1) / len(look) for look in (before, after)))
    return bool(abs(after.mean() - before.mean()) > max(LEAST_CHANGE * before.mean(), ERRORS * error))
