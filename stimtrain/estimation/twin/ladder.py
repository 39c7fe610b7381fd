"""Finds how strong a probe may be before it rewrites the tissue."""

import logging
import math

import numpy as np
import torch
from torch import Tensor, nn

from stimtrain.estimation import probes
from stimtrain.estimation.bench import Bench

log = logging.getLogger(__name__)

DOSES = (0, 4, 8, 16)  # probes at the amplitude on trial, before each look at the reference
REPEATS = 8  # of the reference at each look
LEAST_CHANGE, ERRORS = (
    0.08,
    3.0,
)  # of the mean rate, and in standard errors; it must show in two looks running
BURST = 1.5  # times the median, from which a probe is left out


class Ladder(nn.Module):
    """Doubles the probes' amplitude, from a quarter of the task's, while the tissue stays as it was.

    The reference has all electrodes at the last harmless amplitude. The cells' mean response to it includes
    what their synapses carry, so it is repeated between growing doses of probes at the next amplitude.

    Attributes:
        harmless: the highest amplitude that has passed.
        harmful: the lowest that has not, or infinity.
        looks: the reference's mean rates since `harmless` last rose, [REPEATS] each.
    """

    def __init__(self, bench: Bench) -> None:
        super().__init__()
        self._bench, self._high = bench, bench.electrodes.high
        self.harmless, self.harmful = min(bench.task.amplitude or self._high, self._high) / 4, math.inf
        self.looks: list[list[float]] = []
        self._doses, self._is_suspect = 0, False

    @property
    def is_climbing(self) -> bool:
        return self.harmless < self._high and self.harmful == math.inf

    def probes(self) -> Tensor:
        """Return the next dose, followed by the reference."""
        count = 0 if self._is_suspect else DOSES[self._doses]
        return torch.cat([probes.calibrating(self._bench.up_to(self._next), count), self._reference()])

    def forward(self, stimulation: Tensor, rates: Tensor) -> bool:
        """Take in a trial of probes, and return whether it was one of those that `probes` gives."""
        reference = self._reference()
        if len(rates) < REPEATS or not torch.allclose(stimulation[-REPEATS:].to(reference), reference):
            return False
        self.looks.append(rates[-REPEATS:].nanmean(1).tolist())
        # The task's inputs must be borne in any case. Beyond them, the tissue gets the benefit of the doubt.
        errors = ERRORS * (self._next <= self._bench.task.amplitude)
        has_changed = len(self.looks) > 1 and _differ(self.looks[0], self.looks[-1], errors)
        if has_changed and self._is_suspect:
            self.harmful = self._next
            log.warning(
                "Probes at %g changed the tissue, so no more go above %g.", self.harmful, self.harmless
            )
        self._doses, self._is_suspect = self._doses + (not has_changed), has_changed
        if self._doses == len(DOSES):
            self.harmless, self.looks, self._doses = self._next, [], 0
        return True

    def objection(self) -> str | None:
        """Say that the task's own inputs are too strong, if they are."""
        if (amplitude := self._bench.task.amplitude) < self.harmful:
            return None
        return (
            f"probes at an amplitude of {self.harmful:g} rewrite the tissue, and the task's inputs reach "
            f"{amplitude:g}. Set task.amplitude={self.harmless:g}, which left it as it was"
        )

    def get_extra_state(self) -> list:
        return [self.harmless, self.harmful, self.looks, self._doses, self._is_suspect]

    def set_extra_state(self, state: list) -> None:
        self.harmless, self.harmful, self.looks, self._doses, self._is_suspect = state

    @property
    def _next(self) -> float:
        return min(2 * self.harmless, self._high)

    def _reference(self) -> Tensor:
        electrodes = self._bench.up_to(self.harmless).electrodes
        return electrodes.deliver(
            torch.full((REPEATS, electrodes.n_electrodes), math.inf, device=self._bench.device)
        )


def _differ(first: list[float], later: list[float], errors: float) -> bool:
    looks = [np.array([rate for rate in look if math.isfinite(rate)]) for look in (first, later)]
    if min(map(len, looks)) < REPEATS / 2:
        return False
    before, after = (look[look <= BURST * np.median(look)] for look in looks)
    error = math.sqrt(sum(look.var(ddof=1) / len(look) for look in (before, after)))
    return bool(abs(after.mean() - before.mean()) > max(LEAST_CHANGE * before.mean(), errors * error))
