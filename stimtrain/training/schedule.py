"""What each cycle is for, and when a run is over."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from stimtrain.rig.gate import Gate
from stimtrain.training.setup import Setup


class Phase(NamedTuple):
    """The purpose of the next cycle, and how many more the budgets allow for it, that one included."""

    name: Literal["priming", "training", "upkeep", "resting"]
    cycles_left: int
    priming: Tensor | None = None  # a stimulus to hold in place of the controller's

    @property
    def is_planned(self) -> bool:
        """Whether the controller chooses the stimulus."""
        return self.name in ("training", "upkeep") and self.priming is None


@dataclass
class Milestones:
    """The cycles at which things happened, and the surveys' probes. See docs/reference/run-folder.md.

    The milestones that steer a run rest on recordings alone. Those of separation and loss may come from the
    true weights, and are only reported.
    """

    learned_at: int | None = None
    upkeep_from: int | None = None
    separated_at: int | None = None
    separated_seconds: float | None = None
    learned_lost_at: int | None = None
    separated_lost_at: int | None = None
    first_probes: int = 0
    survey_probes: int = 0  # with those of the surveys on resuming
    confirmation_seconds: float = 0.0  # that the test which passed took
    resting_rate: float | None = None  # the cells' estimated mean with no stimulation, as training began
    endings: int = 0  # how often the run has come to its end, where held-out rows are sent


class Schedule:
    """Trains until the task is learned or the cycles are spent, then keeps it up. The minutes cap both."""

    def __init__(self, setup: Setup, gate: Gate, milestones: Milestones) -> None:
        self._setup, self._gate, self._milestones = setup, gate, milestones

    @property
    def probes_per_cycle(self) -> float:
        """The mean so far, without the surveys and the experiment on the rule."""
        gate = self._gate
        experiment = gate.seconds_by_phase.get("experiment", 0.0) / self._setup.clock.seconds(probes=1)
        return (
            (gate.probes - self._milestones.survey_probes - experiment) / gate.cycles if gate.cycles else 0.0
        )

    @property
    def seconds_per_cycle(self) -> float:
        """The tissue time that a cycle is expected to take, with its probes."""
        return self._setup.clock.seconds(1, self.probes_per_cycle)

    def next_phase(self, priming: Tensor | None = None) -> Phase | None:
        """Return the phase of the next cycle, which holds `priming` if given, or None if the run is over."""
        setup, marks, cycle = self._setup, self._milestones, self._gate.cycles
        if marks.upkeep_from is None:
            if cycle < setup.cycles and (marks.learned_at is None or not setup.stop_when_learned):
                return self._within_minutes(
                    Phase("training" if priming is None else "priming", setup.cycles - cycle, priming)
                )
            if marks.learned_at is None or not setup.upkeep:
                return None
        start = cycle if marks.upkeep_from is None else marks.upkeep_from
        phase = self._within_minutes(
            Phase("upkeep" if setup.upkeep_stimulation else "resting", start + setup.upkeep - cycle, priming)
        )
        if phase:
            marks.upkeep_from = start
        return phase

    def spent_budget(self) -> str:
        """Say which budget ended a run that did not learn its task."""
        if self._gate.cycles < self._setup.cycles and self._setup.minutes is not None:
            return f"the budget of {self._setup.minutes:g} minutes ran out"
        return f"the budget of {self._setup.cycles} cycles ran out"

    def _within_minutes(self, phase: Phase) -> Phase | None:
        affordable = self._gate.seconds_left / self.seconds_per_cycle
        if self._milestones.learned_at is not None:
            # Kept for the probes that confirm the task at the end, whose number varies from test to test.
            affordable -= max(1, 2 * self._milestones.confirmation_seconds / self.seconds_per_cycle)
        cycles_left = int(min(phase.cycles_left, affordable))
        return phase._replace(cycles_left=cycles_left) if cycles_left > 0 else None
